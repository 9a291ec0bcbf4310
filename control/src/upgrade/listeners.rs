//! Control's own listeners during an upgrade. While a copy is kept here a listener stays open with
//! nobody serving it, so callers wait in its queue and none is refused.

use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::path::Path;
use std::sync::{Mutex, MutexGuard};

use socket2::{SockAddr, SockRef};

static KEPT: Mutex<Vec<OwnedFd>> = Mutex::new(Vec::new());

pub(super) fn kept() -> MutexGuard<'static, Vec<OwnedFd>> {
    KEPT.lock().expect("no holder panics")
}

/// Keeps every listener that this process has open, but for `others`, and the `hatch` of Netbore's API.
pub fn keep_all<'a>(
    others: impl Iterator<Item = &'a OwnedFd>,
    hatch: Option<&OwnedFd>,
) -> std::io::Result<()> {
    let hatch = hatch.map(OwnedFd::try_clone).transpose()?;
    let others = Vec::from_iter(others.map(AsRawFd::as_raw_fd));
    let names = std::fs::read_dir("/proc/self/fd")?.flatten().map(|entry| entry.file_name());
    let numbers = Vec::from_iter(names.filter_map(|name| name.to_str()?.parse::<RawFd>().ok()));
    let copies = numbers.into_iter().filter(|number| !others.contains(number));
    let copies = copies.filter_map(|number| penstock_ring::inherited_fd(number).ok());
    *kept() = copies
        .filter(|file| rustix::net::sockopt::socket_acceptconn(file) == Ok(true))
        .chain(hatch)
        .collect();
    Ok(())
}

pub fn release() {
    kept().clear();
}

fn find(is_wanted: impl Fn(SockAddr) -> bool) -> Option<OwnedFd> {
    let kept = kept();
    let has_address =
        |file: &&OwnedFd| SockRef::from(&file.as_fd()).local_addr().is_ok_and(&is_wanted);
    kept.iter().find(has_address)?.try_clone().ok()
}

pub fn on_port(address: SocketAddr) -> Option<OwnedFd> {
    find(|own| own.as_socket() == Some(address))
}

pub fn hatch() -> Option<OwnedFd> {
    find(|own| own.is_unnamed())
}

/// Only names are compared, since a long path is bound by a shorter one. No two of ours have the same.
pub fn at_path(path: &Path) -> Option<OwnedFd> {
    find(|own| own.as_pathname().is_some_and(|own| own.file_name() == path.file_name()))
        .filter(|_| path.exists())
}
