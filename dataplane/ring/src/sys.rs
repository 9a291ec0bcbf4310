use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::ptr::NonNull;
use std::time::{Duration, SystemTime};

use penstock_primitives::{Instant, Now};
use rustix::time::{ClockId, clock_gettime};

/// The monotonic clock is the one that runs on through suspend, so that keys still expire.
pub fn now() -> Now {
    let boot = clock_gettime(ClockId::Boottime);
    Now {
        instant: Instant::from_nanos(boot.tv_sec as u64 * 1_000_000_000 + boot.tv_nsec as u64),
        unix: SystemTime::UNIX_EPOCH.elapsed().unwrap_or(Duration::ZERO),
    }
}

/// A copy of a descriptor that this process was started with.
pub fn inherited_fd(number: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: the call takes no pointer, and fails cleanly if `number` is not open.
    let copy = check(unsafe { libc::fcntl(number, libc::F_DUPFD_CLOEXEC, 3) })?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(copy) })
}

/// Closes what this process was started with, but for the three standard files.
pub fn close_inherited_files() -> io::Result<()> {
    for entry in std::fs::read_dir("/proc/self/fd")? {
        let Ok(number @ 3..) = entry?.file_name().to_string_lossy().parse() else { continue };
        // SAFETY: all that this program opens has `FD_CLOEXEC`, so nothing here owns one without.
        unsafe {
            if libc::fcntl(number, libc::F_GETFD) == 0 {
                libc::close(number);
            }
        }
    }
    Ok(())
}

pub(crate) fn check(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

pub(crate) fn set_option<T>(socket: impl AsFd, level: i32, name: i32, value: &T) -> io::Result<()> {
    let (fd, len) = (socket.as_fd().as_raw_fd(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel only reads, and no more than `len` bytes of `value`.
    check(unsafe { libc::setsockopt(fd, level, name, std::ptr::from_ref(value).cast(), len) })?;
    Ok(())
}

/// Zeroed, page-aligned memory that costs nothing until it is touched.
pub(crate) struct Mapping {
    start: NonNull<u8>,
    len: usize,
}

impl Mapping {
    pub fn new(len: usize) -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: an anonymous mapping at an address of the kernel's choice overlaps nothing.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), len, access, flags, -1, 0) };
        match NonNull::new(start.cast()) {
            Some(pointer) if start != libc::MAP_FAILED => Ok(Self { start: pointer, len }),
            _ => Err(io::Error::last_os_error()),
        }
    }

    pub fn start(&self) -> *mut u8 {
        self.start.as_ptr()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the mapping made in `new`, and its owner has let go of it.
        unsafe { libc::munmap(self.start().cast(), self.len) };
    }
}
