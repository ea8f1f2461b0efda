//! What survives a power cut: each asset's record, the alerts not yet delivered, and the daemon's clocks.
//!
//! One commit is one transaction, synced before it returns. The folder holds `format`, `lock`, the redb file and the
//! cache of solved policies. docs/durability.md gives the format.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use redb::{Database, ReadableDatabase, ReadableTable, ReadableTableMetadata, TableDefinition};
use serde::{Deserialize, Serialize};

use super::clock::SavedClocks;
use crate::file::{create_folder, sync_folder, write_atomically};
use crate::monitor::Layout;

const FORMAT: u32 = 1;
/// redb's default is 1 GiB. Every asset is in memory anyway, so the cache only has to serve a commit.
const CACHE_BYTES: usize = 4 << 20;

/// "clocks", "filters", and "layout/FLEET" for each fleet, as JSON.
const META: TableDefinition<'_, &str, &[u8]> = TableDefinition::new("meta");
/// "FLEET/ASSET" to a versioned record.
const ASSETS: TableDefinition<'_, &str, &[u8]> = TableDefinition::new("assets");
/// A rising number to a `Letter`, as JSON.
const OUTBOX: TableDefinition<'_, u64, &[u8]> = TableDefinition::new("outbox");

/// An alert that waits for the broker to accept it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Letter {
    pub(super) topic: String,
    pub(super) payload: String,
}

/// Changes that become durable together or not at all.
#[derive(Debug, Default)]
pub(super) struct Batch {
    /// (fleet/asset, record).
    pub(super) assets: Vec<(String, Vec<u8>)>,
    pub(super) layouts: Vec<(String, Layout)>,
    /// Every topic filter that we have ever subscribed to, if that has changed.
    pub(super) filters: Option<Vec<String>>,
    pub(super) letters: Vec<(u64, Letter)>,
    pub(super) delivered: Vec<u64>,
    pub(super) clocks: SavedClocks,
}

/// What the engine needs of a store once it runs.
pub(super) trait Storage {
    /// After an error, the batch may or may not be stored, and committing it again is harmless.
    fn commit(&mut self, batch: &Batch) -> Result<()>;

    /// Up to `most` undelivered alerts, oldest first, from number `from` on.
    fn letters(&self, from: u64, most: usize) -> Result<Vec<(u64, Letter)>>;
}

pub(super) struct Store {
    folder: PathBuf,
    /// `None` after an I/O error, since redb must then be opened again.
    database: Option<Database>,
    /// Held for as long as the store is open, through any reopening.
    _lock: File,
}

impl Store {
    pub(super) fn open(folder: &Path) -> Result<Self> {
        Self::try_open(folder)
            .with_context(|| format!("cannot open the store in {}", folder.display()))
    }

    fn try_open(folder: &Path) -> Result<Self> {
        let is_marked = check_format(folder)?;
        create_folder(folder)?;
        let lock = File::create(folder.join("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                anyhow!("another wearwatch is using it; stop that one, or set another [store] path")
            }
            TryLockError::Error(error) => error.into(),
        })?;
        if !is_marked {
            write_atomically(&folder.join("format"), format!("{FORMAT}\n").as_bytes())?;
        }
        let mut store = Self { folder: folder.to_owned(), database: None, _lock: lock };
        if !store.file().exists() {
            store.create()?;
        }
        store.reopen()?;
        Ok(store)
    }

    /// Builds the file under another name, so that a cut during the first start leaves no half-made store.
    fn create(&self) -> Result<()> {
        let draft = self.file().with_extension("new");
        File::create(&draft)?;
        write(&Database::create(&draft)?, &Batch::default())?;
        fs::rename(&draft, self.file())?;
        Ok(sync_folder(&self.folder)?)
    }

    fn file(&self) -> PathBuf {
        self.folder.join("wearwatch.redb")
    }

    fn reopen(&mut self) -> Result<()> {
        self.database = Some(Database::builder().set_cache_size(CACHE_BYTES).open(self.file())?);
        Ok(())
    }

    fn database(&self) -> Result<&Database> {
        self.database.as_ref().context("the store is closed after an error")
    }

    pub(super) fn policy_cache(&self, fingerprint: &str) -> Result<PathBuf> {
        let folder = self.folder.join("policies");
        create_folder(&folder)?;
        Ok(folder.join(format!("{fingerprint}.json")))
    }

    fn meta<T: serde::de::DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        let table = self.database()?.begin_read()?.open_table(META)?;
        table
            .get(key)?
            .map(|value| {
                serde_json::from_slice(value.value()).with_context(|| format!("`{key}` is damaged"))
            })
            .transpose()
    }

    pub(super) fn clocks(&self) -> Result<SavedClocks> {
        Ok(self.meta("clocks")?.unwrap_or_default())
    }

    pub(super) fn filters(&self) -> Result<Vec<String>> {
        Ok(self.meta("filters")?.unwrap_or_default())
    }

    pub(super) fn layout(&self, fleet: &str) -> Result<Option<Layout>> {
        self.meta(&format!("layout/{fleet}"))
    }

    pub(super) fn each_asset(
        &self,
        fleet: &str,
        mut visit: impl FnMut(&str, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let table = self.database()?.begin_read()?.open_table(ASSETS)?;
        // '0' is the character after '/'.
        let (first, past) = (format!("{fleet}/"), format!("{fleet}0"));
        for entry in table.range(first.as_str()..past.as_str())? {
            let (key, record) = entry?;
            visit(&key.value()[first.len()..], record.value())?;
        }
        Ok(())
    }

    /// How many alerts wait, and the number for the next one.
    pub(super) fn outbox_size(&self) -> Result<(u64, u64)> {
        let table = self.database()?.begin_read()?.open_table(OUTBOX)?;
        Ok((table.len()?, table.last()?.map_or(0, |(number, _)| number.value() + 1)))
    }
}

impl Storage for Store {
    fn commit(&mut self, batch: &Batch) -> Result<()> {
        if self.database.is_none() {
            self.reopen()?;
        }
        write(self.database()?, batch).inspect_err(|_| self.database = None)
    }

    fn letters(&self, from: u64, most: usize) -> Result<Vec<(u64, Letter)>> {
        let table = self.database()?.begin_read()?.open_table(OUTBOX)?;
        let mut letters = Vec::new();
        for entry in table.range(from..)?.take(most) {
            let (number, letter) = entry?;
            letters.push((number.value(), serde_json::from_slice(letter.value())?));
        }
        Ok(letters)
    }
}

/// Whether the folder has a format mark. It is a file of its own so that a newer store is refused untouched.
fn check_format(folder: &Path) -> Result<bool> {
    match fs::read_to_string(folder.join("format")) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(false),
        read => match read?.trim().parse::<u32>() {
            Ok(FORMAT) => Ok(true),
            Ok(other) => bail!(
                "it has format {other}, which needs a newer wearwatch; this one reads format {FORMAT}"
            ),
            Err(_) => {
                bail!("its `format` file is damaged, or the folder belongs to something else")
            }
        },
    }
}

fn write(database: &Database, batch: &Batch) -> Result<()> {
    let transaction = database.begin_write()?;
    {
        let mut assets = transaction.open_table(ASSETS)?;
        for (key, record) in &batch.assets {
            assets.insert(key.as_str(), record.as_slice())?;
        }
        let mut outbox = transaction.open_table(OUTBOX)?;
        for (number, letter) in &batch.letters {
            outbox.insert(number, serde_json::to_vec(letter)?.as_slice())?;
        }
        for number in &batch.delivered {
            outbox.remove(number)?;
        }
        let mut meta = transaction.open_table(META)?;
        meta.insert("clocks", serde_json::to_vec(&batch.clocks)?.as_slice())?;
        if let Some(filters) = &batch.filters {
            meta.insert("filters", serde_json::to_vec(filters)?.as_slice())?;
        }
        for (fleet, layout) in &batch.layouts {
            meta.insert(
                format!("layout/{fleet}").as_str(),
                serde_json::to_vec(layout)?.as_slice(),
            )?;
        }
    }
    Ok(transaction.commit()?)
}
