//! System calls that a seccomp filter traps: each is counted, and fails with `EPERM`.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicU64};

use crate::sys::check;

const NONE: i32 = -1;
/// The `si_code` of a filter's signal.
const SYS_SECCOMP: i32 = 1;

static COUNT: AtomicU64 = AtomicU64::new(0);
static LATEST: AtomicI32 = AtomicI32::new(NONE);
static TAKEN: AtomicI32 = AtomicI32::new(NONE);

/// The start of a `siginfo_t` for `SIGSYS`.
#[repr(C)]
struct Trap {
    signal: i32,
    error: i32,
    code: i32,
    address: usize,
    call: i32,
}

/// Without this, a trapped call ends the process.
pub fn catch() -> io::Result<()> {
    // SAFETY: all zeros is a valid `sigaction`, with an empty mask.
    let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
    action.sa_sigaction = refuse as *const () as usize;
    action.sa_flags = libc::SA_SIGINFO;
    // SAFETY: the handler has the form that `SA_SIGINFO` needs, and touches only atomics and its
    // own arguments.
    check(unsafe { libc::sigaction(libc::SIGSYS, &action, std::ptr::null_mut()) }).map(drop)
}

extern "C" fn refuse(_: i32, trap: &Trap, context: &mut libc::ucontext_t) {
    // Anyone's `kill` can send this signal too, at any instruction.
    if trap.code != SYS_SECCOMP {
        return;
    }
    LATEST.store(trap.call, Relaxed);
    COUNT.fetch_add(1, Relaxed);
    let result = -i64::from(libc::EPERM);
    #[cfg(target_arch = "x86_64")]
    {
        context.uc_mcontext.gregs[libc::REG_RAX as usize] = result;
    }
    #[cfg(target_arch = "aarch64")]
    {
        context.uc_mcontext.regs[0] = result.cast_unsigned();
    }
}

pub fn count() -> u64 {
    COUNT.load(Relaxed)
}

/// The number of the latest, if this did not give the same last time.
pub fn take_news() -> Option<i32> {
    let latest = LATEST.load(Relaxed);
    (TAKEN.swap(latest, Relaxed) != latest).then_some(latest)
}
