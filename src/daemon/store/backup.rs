//! A backup: every row of the store at one moment, in one file that proves itself whole.
//!
//! After a line of text, each row is a table's number, then its key and its value, each after its length in four
//! bytes. A zero and the SHA-256 of all before it end the file. Numbers are big-endian.

use std::io::{self, BufReader, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use redb::{Database, Key, ReadableTable, TableDefinition, WriteTransaction};
use sha2::{Digest, Sha256};
use tempfile::TempPath;

use super::tables::{ASSETS, ByName, ByNumber, DELIVERIES, HISTORY, META, OUTBOX};
use super::{CACHE_BYTES, View};

const HEAD: &[u8] = b"wearwatch backup 1\n";
/// Numbered from 1, these first.
const BY_NAME: [ByName; 3] = [META, ASSETS, DELIVERIES];
const BY_NUMBER: [ByNumber; 2] = [OUTBOX, HISTORY];
const DRAFT_PREFIX: &str = "wearwatch.restoring-";
const MOST_ROW_BYTES: u32 = 256 << 20;

impl View {
    pub(in crate::daemon) fn back_up(&self, out: &mut impl Write) -> Result<()> {
        let mut digest = Sha256::new();
        let mut put = |bytes: &[u8]| {
            digest.update(bytes);
            out.write_all(bytes)
        };
        put(HEAD)?;
        let mut put_row = |table: u8, key: &[u8], value: &[u8]| -> io::Result<()> {
            put(&[table])?;
            [key, value].into_iter().try_for_each(|part| {
                put(&(part.len() as u32).to_be_bytes())?;
                put(part)
            })
        };
        let mut numbers = 1..;
        for (table, number) in BY_NAME.into_iter().zip(&mut numbers) {
            self.each_row(table, |key, value| Ok(put_row(number, key.as_bytes(), value)?))?;
        }
        for (table, number) in BY_NUMBER.into_iter().zip(&mut numbers) {
            self.each_row(table, |key, value| Ok(put_row(number, &key.to_be_bytes(), value)?))?;
        }
        put(&[0])?;
        Ok(out.write_all(&digest.finalize())?)
    }

    fn each_row<K: Key>(
        &self,
        table: TableDefinition<'_, K, &'static [u8]>,
        mut visit: impl FnMut(K::SelfType<'_>, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let Some(table) = self.table(table)? else { return Ok(()) };
        for row in table.iter()? {
            let (key, value) = row?;
            visit(key.value(), value.value())?;
        }
        Ok(())
    }

    fn copy_table<K: Key>(
        &self,
        table: TableDefinition<'_, K, &'static [u8]>,
        to: &WriteTransaction,
    ) -> Result<()> {
        to.delete_table(table)?;
        let mut copy = to.open_table(table)?;
        self.each_row(table, |key, value| Ok(copy.insert(key, value).map(drop)?))
    }
}

/// Visits (table, key, value). Only success at the end shows that the rows were true.
fn read_rows(
    from: impl Read,
    mut visit: impl FnMut(usize, &[u8], &[u8]) -> Result<()>,
) -> Result<()> {
    let (mut from, mut digest) = (BufReader::new(from), Sha256::new());
    let mut take = |count: u32, digest: &mut Sha256| {
        ensure!(count <= MOST_ROW_BYTES, "the backup is damaged");
        let mut bytes = Vec::new();
        (&mut from).take(count.into()).read_to_end(&mut bytes)?;
        ensure!(bytes.len() == count as usize, "the backup is cut short");
        digest.update(&bytes);
        Ok(bytes)
    };
    match take(HEAD.len() as u32, &mut digest) {
        Ok(head) if head == HEAD => {}
        Ok(head) if head.starts_with(b"wearwatch backup ") => {
            bail!("the backup needs a newer wearwatch")
        }
        Err(error) if error.is::<io::Error>() => return Err(error),
        _ => bail!("this is not a file that `wearwatch backup` wrote"),
    }
    while let [table @ 1..=u8::MAX] = take(1, &mut digest)?[..] {
        let mut part = || {
            let length =
                take(4, &mut digest)?.iter().fold(0, |sum, &byte| sum << 8 | u32::from(byte));
            take(length, &mut digest)
        };
        let (key, value) = (part()?, part()?);
        visit(usize::from(table) - 1, &key, &value)?;
    }
    let stated = take(32, &mut Sha256::new())?;
    ensure!(stated[..] == digest.finalize()[..], "the backup is damaged");
    Ok(())
}

pub(in crate::daemon) fn verify_backup(from: impl Read) -> Result<()> {
    read_rows(from, |_, _, _| Ok(()))
}

/// Those that a kill during a restore has left behind.
pub(super) fn remove_drafts(folder: &Path) {
    let files = std::fs::read_dir(folder).into_iter().flatten().flatten();
    for draft in files.filter(|file| file.file_name().to_string_lossy().starts_with(DRAFT_PREFIX)) {
        let _ = std::fs::remove_file(draft.path());
    }
}

/// A store made from a backup, beside the real one. It is deleted unless it takes that one's place.
pub(in crate::daemon) struct Draft {
    database: Database,
    path: TempPath,
}

impl Draft {
    pub(in crate::daemon) fn read(folder: &Path, backup: impl Read) -> Result<Self> {
        let file = tempfile::Builder::new().prefix(DRAFT_PREFIX).tempfile_in(folder);
        let path =
            file.with_context(|| format!("cannot write in {}", folder.display()))?.into_temp_path();
        let database = Database::builder().set_cache_size(CACHE_BYTES).create(&path)?;
        let transaction = database.begin_write()?;
        {
            let by_name = BY_NAME.iter().map(|&table| transaction.open_table(table));
            let by_number = BY_NUMBER.iter().map(|&table| transaction.open_table(table));
            let mut by_name = by_name.collect::<Result<Vec<_>, _>>()?;
            let mut by_number = by_number.collect::<Result<Vec<_>, _>>()?;
            read_rows(backup, |table, key, value| {
                let damaged = "the backup is damaged";
                if let Some(table) = by_name.get_mut(table) {
                    table.insert(str::from_utf8(key).ok().context(damaged)?, value)?;
                } else {
                    let number = u64::from_be_bytes(key.try_into().ok().context(damaged)?);
                    by_number
                        .get_mut(table - BY_NAME.len())
                        .context(damaged)?
                        .insert(number, value)?;
                }
                Ok(())
            })?;
        }
        transaction.commit()?;
        Ok(Self { database, path })
    }

    /// Takes the running daemon's undelivered alerts. The backup's own have been delivered since, or are among them.
    pub(in crate::daemon) fn take_letters(&self, running: &View) -> Result<()> {
        let transaction = self.database.begin_write()?;
        running.copy_table(OUTBOX, &transaction)?;
        running.copy_table(DELIVERIES, &transaction)?;
        Ok(transaction.commit()?)
    }

    pub(in crate::daemon) fn view(&self) -> Result<View> {
        View::of(&self.database)
    }

    pub(super) fn close(self) -> TempPath {
        self.path
    }
}
