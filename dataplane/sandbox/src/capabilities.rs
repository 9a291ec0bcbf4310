//! Capabilities, which each thread holds and gives up for itself.

use std::fs::{self, ReadDir};
use std::io;

use anyhow::{Result, ensure};
use rustix::io::Errno;
use rustix::process::Pid;
use rustix::thread::{
    CapabilitySet, CapabilitySets, capabilities, remove_capability_from_bounding_set,
    set_capabilities,
};

/// The bounding set can be emptied only with `CAP_SETPCAP`. Under `no_new_privs` it grants nothing.
pub(crate) fn keep_only_memory_lock() -> io::Result<()> {
    if capabilities(None)?.effective.contains(CapabilitySet::SETPCAP) {
        for number in 0..u64::BITS {
            match remove_capability_from_bounding_set(CapabilitySet::from_bits_retain(1 << number))
            {
                // Past the last that this kernel knows.
                Err(Errno::INVAL) => break,
                result => result?,
            }
        }
    }
    keep(CapabilitySet::IPC_LOCK)
}

/// For the calling thread.
pub fn drop_capabilities() -> io::Result<()> {
    keep(CapabilitySet::empty())
}

/// For work that starts a thread between `enter` and `seal`, which then inherits none.
pub fn without_capabilities<T: Send>(work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
    std::thread::scope(|scope| {
        let work = || drop_capabilities().and_then(|()| work());
        let thread = std::thread::Builder::new().spawn_scoped(scope, work)?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// The ambient set goes with the inheritable one.
fn keep(wanted: CapabilitySet) -> io::Result<()> {
    let held = capabilities(None)?;
    let kept = held.permitted & wanted;
    let sets =
        CapabilitySets { effective: kept, permitted: kept, inheritable: CapabilitySet::empty() };
    // A service manager's filter may forbid the call to a process that has nothing to give up.
    Ok(if sets == held { Ok(()) } else { set_capabilities(None, sets) }?)
}

/// Our threads: the directory is opened before Landlock forbids that, and read afterwards.
pub(crate) struct Threads(ReadDir);

impl Threads {
    pub fn open() -> Result<Self> {
        let count = fs::read_dir("/proc/self/task")?.count();
        ensure!(count == 1, "there are {count} threads, and Landlock would hold only one");
        Ok(Self(fs::read_dir("/proc/self/task")?))
    }

    pub fn check_powerless(self) -> Result<()> {
        for entry in self.0 {
            let id = entry?.file_name().to_string_lossy().parse()?;
            match capabilities(Pid::from_raw(id)) {
                Err(Errno::SRCH) => {}
                sets => ensure!(sets?.permitted.is_empty(), "thread {id} still has a capability"),
            }
        }
        Ok(())
    }
}
