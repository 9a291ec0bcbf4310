//! Tells systemd how the service is doing, as sd_notify(3) describes. Without `NOTIFY_SOCKET` it
//! does nothing.
//!
//! The unit takes any of its processes' word for the whole service. So a control that fails to take
//! over, or that has handed over, must not call [`stopping`].

use std::ffi::OsStr;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Once;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// The longest that a manager which has stopped reading can hold up control, for each message.
const SEND_TIMEOUT: Duration = Duration::from_millis(500);

/// Every role is serving: at the start, and after a reload, whether or not that was refused.
pub fn ready() {
    notify("READY=1");
}

pub fn reloading() {
    let now = clock_gettime(ClockId::Monotonic);
    let microseconds = now.tv_sec * 1_000_000 + now.tv_nsec / 1000;
    notify(&format!("RELOADING=1\nMONOTONIC_USEC={microseconds}"));
}

pub fn stopping() {
    notify("STOPPING=1");
}

/// Another process is the service from now on. This one must still be running when it is sent.
pub fn hand_over(pid: u32) {
    notify(&format!("MAINPID={pid}"));
}

/// The main loop is turning. `WATCHDOG_PID` is not heeded: after an upgrade it names a control that
/// has gone.
pub fn alive() {
    if std::env::var_os("WATCHDOG_USEC").is_some() {
        notify("WATCHDOG=1");
    }
}

fn notify(message: &str) {
    static WARNING: Once = Once::new();
    if let Some(socket) = std::env::var_os("NOTIFY_SOCKET").filter(|socket| !socket.is_empty())
        && let Err(error) = send(&socket, message)
    {
        WARNING.call_once(|| tracing::warn!(%error, "the service manager cannot be notified"));
    }
}

fn send(socket: &OsStr, message: &str) -> io::Result<()> {
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(socket)?,
    };
    let sender = UnixDatagram::unbound()?;
    sender.set_write_timeout(Some(SEND_TIMEOUT))?;
    sender.send_to_addr(message.as_bytes(), &address).map(drop)
}
