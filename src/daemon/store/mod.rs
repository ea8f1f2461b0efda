//! What survives a power cut: each asset's record and history, the alerts not yet delivered, and the daemon's clocks.
//!
//! One commit is one transaction, synced before it returns. The folder holds `format`, `lock`, the redb file and the
//! cache of solved policies. docs/durability.md gives the format.

mod backup;
mod tables;

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
pub(super) use backup::{Draft, verify_backup};
use parking_lot::RwLock;
use redb::Database;
use serde::{Deserialize, Serialize};
pub(super) use tables::View;

use super::clock::SavedClocks;
use crate::file::{create_folder, sync_folder, write_atomically};

/// Format 1 lacks two tables and the assets' ledgers, which read as empty. So only its mark has to change.
const FORMAT: u32 = 2;
/// redb's default is 1 GiB. Every asset is in memory anyway, so the cache only has to serve a commit.
const CACHE_BYTES: usize = 4 << 20;
/// The broker's name among the receivers of alerts.
pub(super) const BROKER: &str = "mqtt";

/// An alert that waits for a receiver to accept it.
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
    /// (key, JSON).
    pub(super) meta: Vec<(String, Vec<u8>)>,
    /// `None` removes the entry.
    pub(super) history: Vec<(u64, Option<Vec<u8>>)>,
    /// (receiver, number, letter). `None` removes the letter.
    pub(super) letters: Vec<(Arc<str>, u64, Option<Letter>)>,
    pub(super) clocks: SavedClocks,
}

/// What the engine needs of a store once it runs.
pub(super) trait Storage {
    /// After an error, the batch may or may not be stored, and committing it again is harmless.
    fn commit(&mut self, batch: &Batch) -> Result<()>;

    /// Up to `most` of a receiver's undelivered alerts, oldest first, from number `from` on.
    fn letters(&self, receiver: &str, from: u64, most: usize) -> Result<Vec<(u64, Letter)>>;

    /// Up to `most` entries of history, from key `from` on.
    fn history(&self, from: u64, most: usize) -> Result<Vec<(u64, Vec<u8>)>>;
}

/// Reads what has been committed, from any thread. It is empty after an I/O error, since redb must then be reopened.
#[derive(Clone, Default)]
pub(super) struct Archive(Arc<RwLock<Option<Database>>>);

impl Archive {
    fn with<T>(&self, work: impl FnOnce(&Database) -> Result<T>) -> Result<T> {
        work(self.0.read().as_ref().context("the store is closed after an error")?)
    }

    pub(super) fn view(&self) -> Result<View> {
        self.with(View::of)
    }
}

pub(super) struct Store {
    folder: PathBuf,
    archive: Archive,
    /// As its mark says.
    format: u32,
    /// Held for as long as the store is open, through any reopening.
    _lock: File,
}

impl Store {
    pub(super) fn open(folder: &Path) -> Result<Self> {
        let mut store = Self::claim(folder)?;
        backup::remove_drafts(folder);
        let opened = if store.file().exists() { store.reopen() } else { store.create() };
        opened.with_context(|| format!("cannot open the store in {}", folder.display()))?;
        Ok(store)
    }

    /// Takes the folder without opening what is in it, which may be damaged.
    pub(super) fn claim(folder: &Path) -> Result<Self> {
        Self::try_claim(folder)
            .with_context(|| format!("cannot open the store in {}", folder.display()))
    }

    fn try_claim(folder: &Path) -> Result<Self> {
        let format = read_format(folder)?;
        create_folder(folder)?;
        let lock = File::create(folder.join("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                anyhow!("another wearwatch is using it; stop that one, or set another [store] path")
            }
            TryLockError::Error(error) => error.into(),
        })?;
        let (folder, archive) = (folder.to_owned(), Archive::default());
        let mut store = Self { folder, archive, format: format.unwrap_or(0), _lock: lock };
        if format.is_none() {
            store.give_to_owner(&store.folder.join("lock"));
            store.mark()?;
        }
        Ok(store)
    }

    /// Whether a daemon holds the store, or it is not ours to look at.
    pub(super) fn is_taken(folder: &Path) -> bool {
        match File::options().write(true).open(folder.join("lock")) {
            Ok(lock) => lock.try_lock().is_err(),
            Err(error) => error.kind() != std::io::ErrorKind::NotFound,
        }
    }

    pub(super) fn exists(folder: &Path) -> bool {
        folder.join("wearwatch.redb").exists()
    }

    fn mark(&mut self) -> Result<()> {
        if self.format != FORMAT {
            let path = self.folder.join("format");
            write_atomically(&path, format!("{FORMAT}\n").as_bytes())?;
            self.give_to_owner(&path);
            self.format = FORMAT;
        }
        Ok(())
    }

    /// A file that root makes in the daemon's folder must stay the daemon's.
    fn give_to_owner(&self, path: &Path) {
        #[cfg(unix)]
        if let Ok(folder) = fs::metadata(&self.folder) {
            use std::os::unix::fs::{MetadataExt, lchown};
            // Anyone but root is refused, and has made a file that they can use.
            let _ = lchown(path, Some(folder.uid()), Some(folder.gid()));
        }
    }

    /// Builds the file under another name, so that a cut during the first start leaves no half-made store.
    fn create(&mut self) -> Result<()> {
        let draft = self.file().with_extension("new");
        File::create(&draft)?;
        tables::write(&Database::create(&draft)?, &Batch::default())?;
        fs::rename(&draft, self.file())?;
        sync_folder(&self.folder)?;
        self.reopen()
    }

    /// Puts a restored store in this one's place, and keeps this one beside it.
    pub(super) fn replace_with(&mut self, draft: Draft) -> Result<()> {
        self.mark()?;
        let (path, aside) = (draft.close(), self.file().with_extension("before-restore"));
        self.give_to_owner(&path);
        if self.file().exists() {
            let _ = fs::remove_file(&aside);
            // With a link, there is no moment at which a cut would leave no store.
            fs::hard_link(self.file(), &aside)
                .or_else(|_| fs::copy(self.file(), &aside).map(drop))?;
        }
        path.persist(self.file())?;
        // It is in place now. If either of these fails, so does the next commit, which tries again.
        *self.archive.0.write() = None;
        let _ = (sync_folder(&self.folder), self.reopen());
        Ok(())
    }

    fn file(&self) -> PathBuf {
        self.folder.join("wearwatch.redb")
    }

    fn reopen(&mut self) -> Result<()> {
        let database = Database::builder().set_cache_size(CACHE_BYTES).open(self.file())?;
        *self.archive.0.write() = Some(database);
        Ok(())
    }

    pub(super) fn archive(&self) -> &Archive {
        &self.archive
    }
}

impl Storage for Store {
    fn commit(&mut self, batch: &Batch) -> Result<()> {
        if self.archive.0.read().is_none() {
            self.reopen()?;
        }
        self.mark()?;
        let written = self.archive.with(|database| tables::write(database, batch));
        written.inspect_err(|_| *self.archive.0.write() = None)
    }

    fn letters(&self, receiver: &str, from: u64, most: usize) -> Result<Vec<(u64, Letter)>> {
        self.archive.view()?.letters(receiver, from, most)
    }

    fn history(&self, from: u64, most: usize) -> Result<Vec<(u64, Vec<u8>)>> {
        self.archive.view()?.history(from, most)
    }
}

/// Where the policy of the model with this fingerprint is kept once it is solved.
pub(super) fn policy_cache(store: &Path, fingerprint: &str) -> PathBuf {
    store.join("policies").join(format!("{fingerprint}.json"))
}

/// The folder's format mark. It is a file of its own so that a newer store is refused untouched.
fn read_format(folder: &Path) -> Result<Option<u32>> {
    match fs::read_to_string(folder.join("format")) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        read => match read?.trim().parse::<u32>() {
            Ok(known @ 1..=FORMAT) => Ok(Some(known)),
            Ok(other) => bail!(
                "it has format {other}, which needs a newer wearwatch; this one reads up to format {FORMAT}"
            ),
            Err(_) => {
                bail!("its `format` file is damaged, or the folder belongs to something else")
            }
        },
    }
}
