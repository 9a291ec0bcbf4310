//! Data exchange, on port 1001: keeps the messages and files that peers send, where `pilotctl
//! inbox` and `pilotctl received` look for them. It waits for the disk, so it has its own process
//! and is a driver to the node.
#![forbid(unsafe_code)]

mod assembler;
mod limits;
mod message;
mod outbox;
mod process;
mod quota;
mod refusal;
mod service;
mod spool;
mod store;
mod transfer;
mod transfers;

use std::io::BufReader;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use penstock_pilot::driver;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::limits::SWEEP_INTERVAL;
use crate::outbox::Outbox;
pub use crate::process::run;
use crate::service::Service;
use crate::store::Store;

/// Is the driver of port 1001 on `socket`, until that is closed. What it stores and spools under
/// `directory` stays within `quota_bytes`.
pub fn serve(socket: UnixStream, directory: &Path, quota_bytes: u64) {
    // The other end is a shard's, and the pair may have been made non-blocking for its sake.
    _ = socket.set_nonblocking(false);
    let mut service = Service::new(Outbox::new(&socket), Store::new(directory, quota_bytes));
    let (mut input, mut payload) = (BufReader::new(&socket), Vec::new());
    let mut next_sweep = Instant::now();
    while !service.outbox.is_broken {
        let now = Instant::now();
        if now >= next_sweep {
            service.sweep();
            next_sweep = now + SWEEP_INTERVAL;
        }
        let patience = if service.work() { Duration::ZERO } else { next_sweep - now };
        if !input.buffer().is_empty() || is_readable(&socket, patience) {
            let Ok(code) = driver::read(&mut input, &mut payload) else { return };
            service.handle_message(code, &payload);
        }
    }
}

/// True too if `poll` itself fails, as a blocking read is better than a spin.
fn is_readable(socket: &UnixStream, patience: Duration) -> bool {
    let timeout = Timespec::try_from(patience).ok();
    let ready = poll(&mut [PollFd::new(socket, PollFlags::IN)], timeout.as_ref());
    !matches!(ready, Ok(0) | Err(rustix::io::Errno::INTR))
}
