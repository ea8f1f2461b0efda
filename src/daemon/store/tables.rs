//! The tables of the redb file.

use std::cell::OnceCell;

use anyhow::{Context, Result};
use redb::{
    Database, Key, ReadOnlyTable, ReadTransaction, ReadableDatabase, ReadableTable,
    ReadableTableMetadata, TableDefinition, TableError,
};

use super::{BROKER, Batch, Letter};

pub(super) type ByName = TableDefinition<'static, &'static str, &'static [u8]>;
pub(super) type ByNumber = TableDefinition<'static, u64, &'static [u8]>;

/// "clocks", "filters", and "layout/FLEET" and "glossary/FLEET" for each fleet, as JSON.
pub(super) const META: ByName = TableDefinition::new("meta");
/// "FLEET/ASSET" to its ledger and its record.
pub(super) const ASSETS: ByName = TableDefinition::new("assets");
/// A rising number to a `Letter` for the broker, as JSON.
pub(super) const OUTBOX: ByNumber = TableDefinition::new("outbox");
/// "RECEIVER/NUMBER" to a `Letter` for any other receiver.
pub(super) const DELIVERIES: ByName = TableDefinition::new("deliveries");
/// A rising number to an entry of some asset's history.
pub(super) const HISTORY: ByNumber = TableDefinition::new("history");

/// The store as it was at one moment.
pub(in crate::daemon) struct View {
    transaction: ReadTransaction,
    history: OnceCell<Option<ReadOnlyTable<u64, &'static [u8]>>>,
}

impl View {
    pub(super) fn of(database: &Database) -> Result<Self> {
        Ok(Self { transaction: database.begin_read()?, history: OnceCell::new() })
    }

    /// `None` if the store is older than the table.
    pub(super) fn table<K: Key>(
        &self,
        table: TableDefinition<'_, K, &'static [u8]>,
    ) -> Result<Option<ReadOnlyTable<K, &'static [u8]>>> {
        match self.transaction.open_table(table) {
            Err(TableError::TableDoesNotExist(_)) => Ok(None),
            opened => Ok(Some(opened?)),
        }
    }

    pub(in crate::daemon) fn meta<T: serde::de::DeserializeOwned>(
        &self,
        key: &str,
    ) -> Result<Option<T>> {
        let table = self.transaction.open_table(META)?;
        let found = table.get(key)?;
        let parsed = found.map(|value| serde_json::from_slice(value.value())).transpose();
        parsed.with_context(|| format!("`{key}` is damaged"))
    }

    pub(in crate::daemon) fn asset(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.transaction.open_table(ASSETS)?.get(key)?.map(|row| row.value().to_vec()))
    }

    /// In order of name.
    pub(in crate::daemon) fn each_asset(
        &self,
        fleet: &str,
        visit: impl FnMut(&str, &[u8]) -> Result<()>,
    ) -> Result<()> {
        self.each_under(ASSETS, fleet, visit)
    }

    fn each_under(
        &self,
        table: ByName,
        prefix: &str,
        mut visit: impl FnMut(&str, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let Some(table) = self.table(table)? else { return Ok(()) };
        // '0' is the character after '/'.
        let (first, past) = (format!("{prefix}/"), format!("{prefix}0"));
        for entry in table.range(first.as_str()..past.as_str())? {
            let (key, value) = entry?;
            visit(&key.value()[first.len()..], value.value())?;
        }
        Ok(())
    }

    /// How many alerts wait for a receiver, and the number for the next one.
    pub(in crate::daemon) fn outbox_size(&self, receiver: &str) -> Result<(u64, u64)> {
        if receiver == BROKER {
            let table = self.transaction.open_table(OUTBOX)?;
            return Ok((table.len()?, table.last()?.map_or(0, |(number, _)| number.value() + 1)));
        }
        let mut size = (0, 0);
        self.each_under(DELIVERIES, receiver, |number, _| {
            size = (size.0 + 1, number.parse::<u64>()? + 1);
            Ok(())
        })?;
        Ok(size)
    }

    pub(super) fn letters(
        &self,
        receiver: &str,
        from: u64,
        most: usize,
    ) -> Result<Vec<(u64, Letter)>> {
        let mut letters = Vec::new();
        if receiver == BROKER {
            for entry in self.transaction.open_table(OUTBOX)?.range(from..)?.take(most) {
                let (number, letter) = entry?;
                letters.push((number.value(), serde_json::from_slice(letter.value())?));
            }
        } else if let Some(table) = self.table(DELIVERIES)? {
            let (first, last) = (delivery_key(receiver, from), delivery_key(receiver, u64::MAX));
            for entry in table.range(first.as_str()..last.as_str())?.take(most) {
                let (key, letter) = entry?;
                let number = key.value()[receiver.len() + 1..].parse()?;
                letters.push((number, serde_json::from_slice(letter.value())?));
            }
        }
        Ok(letters)
    }

    fn history_table(&self) -> Result<Option<&ReadOnlyTable<u64, &'static [u8]>>> {
        if self.history.get().is_none() {
            let _ = self.history.set(self.table(HISTORY)?);
        }
        Ok(self.history.get().and_then(Option::as_ref))
    }

    pub(in crate::daemon) fn entry(&self, key: u64) -> Result<Option<Vec<u8>>> {
        let Some(table) = self.history_table()? else { return Ok(None) };
        Ok(table.get(key)?.map(|entry| entry.value().to_vec()))
    }

    pub(super) fn history(&self, from: u64, most: usize) -> Result<Vec<(u64, Vec<u8>)>> {
        let Some(table) = self.history_table()? else { return Ok(Vec::new()) };
        let entries = table.range(from..)?.take(most);
        entries
            .map(|entry| Ok(entry.map(|(key, value)| (key.value(), value.value().to_vec()))?))
            .collect()
    }

    pub(in crate::daemon) fn next_history_key(&self) -> Result<u64> {
        let Some(table) = self.history_table()? else { return Ok(0) };
        Ok(table.last()?.map_or(0, |(key, _)| key.value() + 1))
    }
}

fn delivery_key(receiver: &str, number: u64) -> String {
    format!("{receiver}/{number:020}")
}

pub(super) fn write(database: &Database, batch: &Batch) -> Result<()> {
    let transaction = database.begin_write()?;
    {
        let mut assets = transaction.open_table(ASSETS)?;
        for (key, record) in &batch.assets {
            assets.insert(key.as_str(), record.as_slice())?;
        }
        let mut history = transaction.open_table(HISTORY)?;
        for (key, entry) in &batch.history {
            match entry {
                Some(entry) => history.insert(key, entry.as_slice())?,
                None => history.remove(key)?,
            };
        }
        let (mut outbox, mut deliveries) =
            (transaction.open_table(OUTBOX)?, transaction.open_table(DELIVERIES)?);
        for (receiver, number, letter) in &batch.letters {
            let key = delivery_key(receiver, *number);
            match (letter.as_ref().map(serde_json::to_vec).transpose()?, &**receiver) {
                (Some(letter), BROKER) => outbox.insert(number, letter.as_slice())?,
                (None, BROKER) => outbox.remove(number)?,
                (Some(letter), _) => deliveries.insert(key.as_str(), letter.as_slice())?,
                (None, _) => deliveries.remove(key.as_str())?,
            };
        }
        let mut meta = transaction.open_table(META)?;
        meta.insert("clocks", serde_json::to_vec(&batch.clocks)?.as_slice())?;
        for (key, value) in &batch.meta {
            meta.insert(key.as_str(), value.as_slice())?;
        }
    }
    Ok(transaction.commit()?)
}
