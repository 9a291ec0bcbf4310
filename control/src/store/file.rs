//! The database's file. After an I/O error, such as a full disk, redb refuses everything until it
//! has been opened again, so that is done here, and the store works again once the disk does.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{PoisonError, RwLock};
use std::time::Instant;

use anyhow::{Result, bail};
use redb::{Database, DatabaseError, ReadTransaction, ReadableDatabase, WriteTransaction};

/// Nearly everything is read once, at start.
const CACHE_BYTES: usize = 256 << 10;
/// Opening it after a failure reads all of it, so the next time waits this many times as long.
const REST_FACTOR: u32 = 4;

pub struct File {
    path: PathBuf,
    has_failed: AtomicBool,
    state: RwLock<State>,
}

struct State {
    database: Option<Database>,
    next_open: Instant,
}

fn open(path: &Path) -> Result<Database, DatabaseError> {
    Database::builder().set_cache_size(CACHE_BYTES).open(path)
}

impl File {
    pub fn open(path: &Path) -> Result<Self, DatabaseError> {
        let state = State { database: Some(open(path)?), next_open: Instant::now() };
        Ok(Self { path: path.to_owned(), has_failed: false.into(), state: state.into() })
    }

    pub fn read<T>(&self, read: impl FnOnce(&ReadTransaction) -> Result<T>) -> Result<T> {
        self.with(|database| read(&database.begin_read()?))
    }

    pub fn write(&self, change: impl FnOnce(&WriteTransaction) -> Result<()>) -> Result<()> {
        self.with(|database| {
            let transaction = database.begin_write()?;
            change(&transaction)?;
            Ok(transaction.commit()?)
        })
    }

    fn with<T>(&self, work: impl FnOnce(&Database) -> Result<T>) -> Result<T> {
        if self.has_failed.load(Relaxed) {
            self.reopen()?;
        }
        let state = self.state.read().unwrap_or_else(PoisonError::into_inner);
        let Some(database) = &state.database else { bail!("the store is closed; check the disk") };
        // A row that cannot be decoded is no fault of the file's.
        work(database).inspect_err(|error| {
            self.has_failed.fetch_or(!error.is::<serde_json::Error>(), Relaxed);
        })
    }

    /// It waits for the transactions of other threads, which keep the file locked.
    fn reopen(&self) -> Result<()> {
        let mut state = self.state.write().unwrap_or_else(PoisonError::into_inner);
        let start = Instant::now();
        if !self.has_failed.load(Relaxed) || start < state.next_open {
            return Ok(());
        }
        state.database = None;
        let opened = open(&self.path);
        state.next_open = Instant::now() + start.elapsed() * REST_FACTOR;
        match opened {
            Ok(database) => state.database = Some(database),
            Err(error) => bail!("the store cannot be opened again; check the disk: {error}"),
        }
        self.has_failed.store(false, Relaxed);
        Ok(())
    }
}
