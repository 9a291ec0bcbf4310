use std::io;

use io_uring::{IoUring, Probe, opcode};

use crate::outbox::MAX_OPERATIONS;
use crate::ring::{LISTENERS_PER_TURN, MAX_FILES, STREAMS_PER_TURN};

/// More than a usual turn produces: one for each buffer and each failed operation.
pub(crate) const COMPLETIONS: u32 = 2048;

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error(
        "io_uring is forbidden here by kernel.io_uring_disabled = {0}; \
         allow it with `sysctl kernel.io_uring_disabled=0`"
    )]
    Disabled(String),
    #[error(
        "io_uring is forbidden here ({0}), most likely by a seccomp filter; in Docker, use a \
         profile that allows io_uring_setup, io_uring_enter and io_uring_register, or \
         `--security-opt seccomp=unconfined`"
    )]
    Filtered(io::Error),
    #[error(
        "there is not enough locked memory for io_uring; raise the limit with `ulimit -l 8192`, \
         or LimitMEMLOCK=8M in a systemd unit"
    )]
    LockedMemory,
    #[error("this kernel's io_uring lacks multishot reads; Penstock needs Linux 6.7 or later")]
    OldKernel,
    #[error("io_uring could not be set up: {0}")]
    Other(io::Error),
}

impl From<io::Error> for SetupError {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::EPERM | libc::EACCES | libc::ENOSYS) => {
                match std::fs::read_to_string("/proc/sys/kernel/io_uring_disabled") {
                    Ok(value) if value.trim() != "0" => Self::Disabled(value.trim().to_owned()),
                    _ => Self::Filtered(error),
                }
            }
            Some(libc::ENOMEM) => Self::LockedMemory,
            Some(libc::EINVAL) => Self::OldKernel,
            _ => Self::Other(error),
        }
    }
}

/// Says whether a shard could run here, before anything on the host is changed.
pub fn check_support() -> Result<(), SetupError> {
    create().map(drop)
}

pub(crate) fn create() -> Result<IoUring, SetupError> {
    let uring = IoUring::builder()
        .setup_single_issuer()
        .setup_defer_taskrun()
        .setup_submit_all()
        .setup_r_disabled()
        .setup_cqsize(COMPLETIONS)
        .build((MAX_OPERATIONS + MAX_FILES + LISTENERS_PER_TURN + 3 * STREAMS_PER_TURN) as u32)?;
    let mut probe = Probe::new();
    uring.submitter().register_probe(&mut probe)?;
    crate::restrictions::enable(&uring)?;
    if probe.is_supported(opcode::ReadMulti::CODE) { Ok(uring) } else { Err(SetupError::OldKernel) }
}
