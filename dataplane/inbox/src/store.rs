//! The directories. A file is written in a shelf's `.partial`, and moved up when it is whole.

use std::fs::{self, DirBuilder, File};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use jiff::Timestamp;
use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;
use tempfile::NamedTempFile;

use crate::limits::{PAGE_LEN, PARTIAL_LIFETIME};
use crate::quota::{Quota, cost, each_file};
use crate::refusal::Refusal;

const PARTIAL: &str = ".partial";

#[derive(Clone, Copy)]
pub enum Shelf {
    Inbox,
    Received,
}

impl Shelf {
    pub const ALL: [Self; 2] = [Self::Inbox, Self::Received];

    pub fn under(self, root: &Path) -> PathBuf {
        root.join(match self {
            Self::Inbox => "inbox",
            Self::Received => "received",
        })
    }
}

pub struct Store {
    root: PathBuf,
    pub quota: Quota,
    sequence: u64,
}

impl Store {
    pub fn new(root: &Path, quota_bytes: u64) -> Self {
        let shelves = Shelf::ALL.map(|shelf| shelf.under(root));
        let directories = shelves.into_iter().flat_map(|shelf| [shelf.join(PARTIAL), shelf]);
        let quota = Quota::new(quota_bytes, directories.collect());
        Self { root: root.into(), quota, sequence: 0 }
    }

    pub fn partials(&self, shelf: Shelf) -> PathBuf {
        shelf.under(&self.root).join(PARTIAL)
    }

    /// Keeps the `len` bytes that `write` gives, as [`Self::publish`] does.
    pub fn keep(
        &mut self,
        shelf: Shelf,
        name: &str,
        at: Timestamp,
        len: u64,
        write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<PathBuf, Refusal> {
        self.quota.check(cost(len))?;
        let partials = self.partials(shelf);
        make_directory(&partials)?;
        let mut file = NamedTempFile::new_in(partials)?;
        let mut out = BufWriter::with_capacity(PAGE_LEN, file.as_file());
        write(&mut out)?;
        out.into_inner().map_err(io::IntoInnerError::into_error)?;
        let path = self.publish(file.as_file(), file.path(), shelf, name, at)?;
        file.disable_cleanup(true);
        self.quota.add(cost(len));
        Ok(path)
    }

    /// Moves `file`, which is at `from`, durably to `name` with the time and a number before its
    /// extension. `name` must be safe.
    pub fn publish(
        &mut self,
        file: &File,
        from: &Path,
        shelf: Shelf,
        name: &str,
        at: Timestamp,
    ) -> io::Result<PathBuf> {
        file.sync_all()?;
        let (stem, extension) = name.split_at(name.rfind('.').unwrap_or(name.len()));
        let (shelf, time) = (shelf.under(&self.root), at.strftime("%Y%m%d-%H%M%S%.3f"));
        let path = loop {
            self.sequence += 1;
            let path = shelf.join(format!("{stem}-{time}-{:06}{extension}", self.sequence));
            match rename_new(from, &path) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                result => break result.map(|()| path)?,
            }
        };
        // The sender hears of a failure and sends again, so a file left here would be there twice.
        sync_directory(&shelf).inspect_err(|_| _ = fs::remove_file(&path))?;
        Ok(path)
    }

    /// Removes the partial files that have been given up, or that a crash left.
    pub fn sweep(&mut self) -> io::Result<()> {
        Shelf::ALL.into_iter().try_for_each(|shelf| {
            each_file(&self.partials(shelf), |entry, file| {
                let age = file.modified().ok().and_then(|time| time.elapsed().ok());
                if age > Some(PARTIAL_LIFETIME) && fs::remove_file(entry.path()).is_ok() {
                    self.quota.remove(cost(file.len()));
                }
            })
        })
    }
}

/// Unlike [`Timestamp::now`], it does not panic at an absurd clock.
pub fn now() -> Timestamp {
    SystemTime::now().try_into().unwrap_or(Timestamp::UNIX_EPOCH)
}

/// With its parents, each private and on disk.
pub fn make_directory(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else { return Ok(()) };
    make_directory(parent)?;
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    sync_directory(&path.join(".."))
}

fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Never replaces `to`.
fn rename_new(from: &Path, to: &Path) -> io::Result<()> {
    match renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
        // NFS, for one, lacks the flag.
        Err(Errno::INVAL | Errno::NOSYS) => {
            fs::hard_link(from, to).map(|()| _ = fs::remove_file(from))
        }
        result => Ok(result?),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_is_taken_is_passed_over() {
        let root = tempfile::tempdir().unwrap();
        let at = "2026-12-21T18:23:54.5079Z".parse().unwrap();
        let paths = [b"1", b"2"].map(|bytes| {
            let mut store = Store::new(root.path(), 1 << 20);
            store.keep(Shelf::Received, "gift.bin", at, 1, |out| out.write_all(bytes)).unwrap()
        });
        for (path, number) in paths.iter().zip(["1", "2"]) {
            assert!(path.ends_with(format!("gift-20261221-182354.507-00000{number}.bin")));
            assert_eq!(fs::read_to_string(path).unwrap(), number);
        }
    }
}
