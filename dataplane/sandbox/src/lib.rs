//! Takes from a process all that its job does not need.
//!
//! Call [`enter`] while there is one thread, make the rings, have each thread that made one call
//! [`drop_capabilities`], and then call [`Entered::seal`]. [`confine`] is both steps at once.
#![forbid(unsafe_code)]

mod calls;
mod capabilities;
mod files;
pub mod hatch;
mod inheritance;
mod report;

use std::path::PathBuf;

use anyhow::{Context, Result};
use capabilities::Threads;
pub use capabilities::{drop_capabilities, without_capabilities};
pub use inheritance::{environment, own_program};
pub use report::{Report, log_refusals};

/// The job of a process, which decides what it keeps.
#[derive(Clone, Debug, PartialEq)]
pub enum Profile {
    /// Internet sockets and its rings. It opens no file, so seccomp holds it without Landlock.
    DataPlane,
    /// Internet sockets, and reading the system's directories.
    Resolver,
    /// The files under these directories, and no new socket.
    Inbox(Vec<PathBuf>),
}

#[must_use = "no system call is refused until it is sealed"]
pub struct Entered {
    profile: Profile,
    threads: Threads,
    landlock: bool,
}

/// A core would hold keys, and a limit on its size does not stop one that is piped to a program.
pub fn forbid_dumps() -> std::io::Result<()> {
    Ok(rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)?)
}

/// Closes inherited files, applies Landlock, and gives up every capability but the one that
/// exempts a new ring from the limit on locked memory. Threads made later inherit all this.
pub fn enter(profile: Profile) -> Result<Entered> {
    let enter = || {
        penstock_ring::close_inherited_files()?;
        let threads = Threads::open()?;
        forbid_dumps()?;
        rustix::thread::set_no_new_privs(true)?;
        capabilities::keep_only_memory_lock()?;
        let landlock = files::restrict(&profile)?;
        anyhow::Ok(Entered { profile, threads, landlock })
    };
    enter().context("the sandbox could not be entered")
}

impl Entered {
    /// Puts every thread under seccomp. It fails if another thread still has a capability.
    pub fn seal(self) -> Result<Report> {
        drop_capabilities()?;
        self.threads.check_powerless()?;
        let seccomp = calls::restrict(&self.profile).context("the sandbox could not be sealed")?;
        let report = Report { seccomp, landlock: self.landlock, refused_calls: 0 };
        if self.profile == Profile::DataPlane {
            report.warn_of_gaps();
        }
        Ok(report)
    }
}

pub fn confine(profile: Profile) -> Result<Report> {
    enter(profile)?.seal()
}
