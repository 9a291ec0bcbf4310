//! The inbox as a process, which can open nothing but its two shelves.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::signal::{SigSet, Signal};
use penstock_sandbox::Profile;

use crate::limits::LOG_INTERVAL;
use crate::store::{Shelf, make_directory};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

/// Serves `socket` until that is closed. Its rights go with the shelves' inodes, so it also ends
/// when a shelf is removed or replaced, and control starts another.
pub fn run(socket: OwnedFd, directory: &Path, quota_bytes: u64) -> Result<()> {
    SigSet::from_iter([Signal::SIGINT, Signal::SIGHUP]).thread_block()?;
    rustix::thread::set_name(c"penstock-inbox")?;
    // Not `directory` itself, which may hold the node's identity, or be the state directory.
    let shelves = Shelf::ALL.map(|shelf| shelf.under(directory));
    // While a shelf is open, no new directory can have its inode's number.
    let held = shelves.each_ref().map(|shelf| {
        let held = make_directory(shelf).and_then(|()| File::open(shelf));
        let path = shelf.display();
        held.inspect_err(|error| tracing::warn!(%error, %path, "the inbox cannot be made")).ok()
    });
    penstock_sandbox::confine(Profile::Inbox(shelves.to_vec()))?;
    let started = Instant::now();
    let is_stale = move |(shelf, held): (&Path, &Option<File>)| match held {
        Some(held) => identity(held.metadata()) != identity(shelf.metadata()),
        None => started.elapsed() >= LOG_INTERVAL,
    };
    std::thread::Builder::new().name("watcher".into()).spawn(move || {
        while !shelves.iter().map(AsRef::as_ref).zip(&held).any(is_stale) {
            std::thread::sleep(WATCH_INTERVAL);
            penstock_sandbox::log_refusals();
        }
        std::process::exit(0)
    })?;
    crate::serve(socket.into(), directory, quota_bytes);
    Ok(())
}

fn identity(metadata: std::io::Result<std::fs::Metadata>) -> Option<(u64, u64)> {
    metadata.ok().map(|metadata| (metadata.dev(), metadata.ino()))
}
