//! seccomp: which system calls may be made. The kernel remembers those that are allowed whatever
//! their arguments, and runs no filter for them; all that a packet needs are of that kind.

use std::collections::BTreeMap;

use anyhow::Result;
use libc::*;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

use crate::Profile;

/// Memory, threads, time, and files that are already open.
#[rustfmt::skip]
const BASIC: &[c_long] = &[
    SYS_brk, SYS_munmap, SYS_mremap, SYS_madvise,
    SYS_futex, SYS_set_robust_list, SYS_rseq, SYS_sched_yield, SYS_sched_getaffinity,
    SYS_getpid, SYS_gettid, SYS_getuid, SYS_geteuid, SYS_exit, SYS_exit_group,
    SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_sigaltstack, SYS_restart_syscall,
    SYS_clock_gettime, SYS_gettimeofday, SYS_clock_nanosleep, SYS_nanosleep, SYS_getrandom,
    SYS_read, SYS_readv, SYS_write, SYS_writev, SYS_close, SYS_fstat, SYS_ppoll,
    SYS_sendto, SYS_sendmsg, SYS_recvfrom, SYS_recvmsg, SYS_shutdown,
    #[cfg(target_arch = "x86_64")] SYS_poll,
    #[cfg(target_arch = "x86_64")] SYS_time,
];
#[rustfmt::skip]
const NETWORK: &[c_long] = &[
    SYS_bind, SYS_connect, SYS_getsockname, SYS_getpeername, SYS_getsockopt, SYS_setsockopt,
    SYS_sendmmsg,
];
/// `io_uring_setup` is not here: a new ring would have no restrictions.
#[rustfmt::skip]
const SHARDS: &[c_long] = &[
    SYS_io_uring_enter, SYS_io_uring_register, SYS_accept4, SYS_eventfd2, SYS_pipe2,
    SYS_epoll_create1, SYS_epoll_ctl, SYS_epoll_pwait, SYS_epoll_pwait2,
    #[cfg(target_arch = "x86_64")] SYS_epoll_wait,
];
#[rustfmt::skip]
const PATHS: &[c_long] = &[
    SYS_openat, SYS_newfstatat, SYS_statx, SYS_faccessat, SYS_readlinkat, SYS_getcwd,
    #[cfg(target_arch = "x86_64")] SYS_open,
    #[cfg(target_arch = "x86_64")] SYS_stat,
    #[cfg(target_arch = "x86_64")] SYS_access,
    #[cfg(target_arch = "x86_64")] SYS_readlink,
];
const READING: &[c_long] = &[SYS_lseek, SYS_pread64, SYS_getdents64];
#[rustfmt::skip]
const WRITING: &[c_long] = &[
    SYS_pwrite64, SYS_fsync, SYS_fdatasync, SYS_ftruncate, SYS_fallocate, SYS_utimensat,
    SYS_mkdirat, SYS_unlinkat, SYS_renameat2, SYS_linkat,
    #[cfg(target_arch = "x86_64")] SYS_mkdir,
    #[cfg(target_arch = "x86_64")] SYS_unlink,
];
/// The C library's, to load a look-up module and to learn the host's domain.
const LOOKUPS: &[c_long] = &[SYS_mmap, SYS_mprotect, SYS_uname];

const NAMESPACES: c_int = CLONE_NEWNS
    | CLONE_NEWCGROUP
    | CLONE_NEWUTS
    | CLONE_NEWIPC
    | CLONE_NEWUSER
    | CLONE_NEWPID
    | CLONE_NEWNET;
/// The bits of a socket's type that are not flags.
const TYPE: c_int = 0xf;

/// An argument, some of its bits, and the value that those must have.
type Test = (u8, c_int, c_int);

const fn is(argument: u8, value: c_int) -> Test {
    (argument, !0, value)
}

/// A call matches if it passes every test of one of its rules, or has no rules.
#[derive(Default)]
struct Calls(BTreeMap<c_long, Vec<SeccompRule>>);

impl Calls {
    fn any(&mut self, calls: &[c_long]) {
        self.0.extend(calls.iter().map(|&call| (call, Vec::new())));
    }

    fn when(&mut self, call: c_long, tests: &[Test]) -> Result<()> {
        let condition = |&(argument, bits, value): &Test| {
            let comparison = SeccompCmpOp::MaskedEq(bits.cast_unsigned().into());
            let value = value.cast_unsigned().into();
            SeccompCondition::new(argument, SeccompCmpArgLen::Dword, comparison, value)
        };
        let rule = SeccompRule::new(tests.iter().map(condition).collect::<Result<_, _>>()?)?;
        self.0.entry(call).or_default().push(rule);
        Ok(())
    }

    fn compile(self, matched: SeccompAction, others: SeccompAction) -> Result<BpfProgram> {
        let processor = std::env::consts::ARCH.try_into()?;
        Ok(SeccompFilter::new(self.0, others, matched, processor)?.try_into()?)
    }
}

/// For every thread. False if this kernel has no seccomp filters.
pub(crate) fn restrict(profile: &Profile) -> Result<bool> {
    let mut allowed = allowed(profile)?;
    let mut filters = Vec::new();
    // What libraries try and can do without fails uncounted. Of several filters, the strictest wins.
    for (calls, error) in expected_refusals(profile)? {
        allowed.any(&Vec::from_iter(calls.0.keys().copied().filter(|call| *call != SYS_socket)));
        filters.push(calls.compile(SeccompAction::Errno(error as u32), SeccompAction::Allow)?);
    }
    filters.push(allowed.compile(SeccompAction::Allow, SeccompAction::Trap)?);
    penstock_ring::refusals::catch()?;
    for (position, filter) in filters.iter().enumerate() {
        match seccompiler::apply_filter_all_threads(filter) {
            Err(seccompiler::Error::Seccomp(error))
                if position == 0 && matches!(error.raw_os_error(), Some(ENOSYS | EINVAL)) =>
            {
                return Ok(false);
            }
            result => result?,
        }
    }
    Ok(true)
}

fn expected_refusals(profile: &Profile) -> Result<Vec<(Calls, c_int)>> {
    let (mut absent, mut denied) = (Calls::default(), Calls::default());
    // Its flags are out of a filter's sight. The C library then uses `clone`.
    absent.any(&[SYS_clone3]);
    match profile {
        // The allocator looks in /proc and /sys.
        Profile::DataPlane => denied.any(PATHS),
        // The C library tries a cache daemon, and asks for the host's addresses.
        Profile::Resolver => {
            denied.when(SYS_socket, &[is(0, AF_UNIX)])?;
            denied.when(SYS_socket, &[is(0, AF_NETLINK)])?;
        }
        Profile::Inbox(_) => return Ok(vec![(absent, ENOSYS)]),
    }
    Ok(vec![(absent, ENOSYS), (denied, EACCES)])
}

fn allowed(profile: &Profile) -> Result<Calls> {
    let mut calls = Calls::default();
    calls.any(BASIC);
    calls.when(SYS_mmap, &[(2, PROT_EXEC, 0)])?;
    calls.when(SYS_mprotect, &[(2, PROT_EXEC, 0)])?;
    calls.when(SYS_clone, &[(0, CLONE_THREAD | NAMESPACES, CLONE_THREAD)])?;
    calls.when(SYS_tgkill, &[is(0, std::process::id().cast_signed())])?;
    calls.when(SYS_sched_setaffinity, &[is(0, 0)])?;
    calls.when(SYS_prlimit64, &[is(0, 0)])?;
    for option in [PR_SET_NAME, PR_SET_VMA] {
        calls.when(SYS_prctl, &[is(0, option)])?;
    }
    // `F_SETOWN` and `O_ASYNC` would have the kernel signal other processes.
    for command in [F_GETFD, F_SETFD, F_GETFL, F_DUPFD_CLOEXEC] {
        calls.when(SYS_fcntl, &[is(1, command)])?;
    }
    calls.when(SYS_fcntl, &[is(1, F_SETFL), (2, O_ASYNC, 0)])?;
    for request in [FIONBIO, FIONREAD, TUNGETIFF] {
        calls.when(SYS_ioctl, &[is(1, request as c_int)])?;
    }
    match profile {
        Profile::DataPlane => {
            calls.any(SHARDS);
            allow_internet(&mut calls)?;
            // A ring's `connect` passes no filter, so there must be no Unix socket that could
            // connect. Those of a stream pair cannot; those of a datagram pair could.
            calls.when(SYS_socketpair, &[is(0, AF_UNIX), (1, TYPE, SOCK_STREAM)])?;
        }
        Profile::Resolver => {
            [PATHS, READING, LOOKUPS].into_iter().for_each(|group| calls.any(group));
            allow_internet(&mut calls)?;
            // For a name server such as `fe80::1%eth0`.
            calls.when(SYS_ioctl, &[is(1, SIOCGIFINDEX as c_int)])?;
            // `expected_refusals` turns these away.
            calls.when(SYS_socket, &[is(0, AF_UNIX)])?;
            calls.when(SYS_socket, &[is(0, AF_NETLINK)])?;
        }
        Profile::Inbox(_) => {
            [PATHS, READING, WRITING].into_iter().for_each(|group| calls.any(group));
        }
    }
    Ok(calls)
}

fn allow_internet(calls: &mut Calls) -> Result<()> {
    calls.any(NETWORK);
    for (family, echo) in [(AF_INET, IPPROTO_ICMP), (AF_INET6, IPPROTO_ICMPV6)] {
        for (kind, protocol) in [
            (SOCK_STREAM, 0),
            (SOCK_STREAM, IPPROTO_TCP),
            (SOCK_DGRAM, 0),
            (SOCK_DGRAM, IPPROTO_UDP),
            (SOCK_DGRAM, echo),
        ] {
            calls.when(SYS_socket, &[is(0, family), (1, TYPE, kind), is(2, protocol)])?;
        }
    }
    Ok(())
}
