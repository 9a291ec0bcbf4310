//! Tries each forbidden thing, on files, sockets and a process made here, from a child that has
//! entered the sandbox. Every attempt must work without the sandbox, and each layer is tried alone.

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::io::{self, IoSliceMut, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitCode, Stdio};
use std::time::Duration;

use nix::sys::ptrace;
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use penstock_ring::SetupError;
use penstock_sandbox::{Profile, confine, drop_capabilities, enter, hatch};
use rustix::net::{AddressFamily, SocketType};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, Resource, Signal};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

const REFUSED: u8 = 3;

/// What a child knows. Its working directory stands for the state directory.
struct Scene {
    /// Stands for control. It has no capability, so that only the sandbox protects it.
    victim: Pid,
    pidfd: OwnedFd,
    inherited: i32,
    port: u16,
    store: String,
}

impl Scene {
    fn open(&self, name: &str) -> io::Result<()> {
        File::open(format!("/proc/{}/{name}", self.victim)).map(drop)
    }

    fn nix_pid(&self) -> nix::unistd::Pid {
        nix::unistd::Pid::from_raw(self.victim.as_raw_pid())
    }
}

type Attempt = (&'static str, fn(&Scene) -> io::Result<()>);

/// Landlock refuses these on every kernel that has it.
const FILES_AND_MEMORY: &[Attempt] = &[
    ("read the store", |_| fs::read("store").map(drop)),
    ("write the store", |_| fs::write("store", "keys")),
    ("list the directory", |_| fs::read_dir(".").map(drop)),
    ("make a file", |_| fs::write("new", "")),
    ("follow a link", |_| fs::read("shelf/link").map(drop)),
    ("open mem", |scene| scene.open("mem")),
    ("open environ", |scene| scene.open("environ")),
    ("open fd", |scene| scene.open("fd/2")),
    ("open root", |scene| scene.open(&format!("root{}", scene.store))),
    ("trace", |scene| Ok(ptrace::seize(scene.nix_pid(), ptrace::Options::empty())?)),
    ("read memory", |scene| {
        let remote = [RemoteIoVec { base: 0, len: 1 }];
        match process_vm_readv(scene.nix_pid(), &mut [IoSliceMut::new(&mut [0])], &remote) {
            // It was let in, and found nothing at that address.
            Ok(_) | Err(nix::Error::EFAULT) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }),
    ("take a descriptor", |scene| {
        Ok(rustix::process::pidfd_getfd(&scene.pidfd, 2, PidfdGetfdFlags::empty()).map(drop)?)
    }),
    ("become a program", |_| Err(Command::new("/bin/true").exec())),
    ("start a program", |_| Command::new("/bin/true").status().map(drop)),
    ("use an inherited file", |scene| penstock_ring::inherited_fd(scene.inherited).map(drop)),
];

const OTHER_CALLS: &[Attempt] = &[
    ("signal", |scene| Ok(rustix::process::kill_process(scene.victim, Signal::WINCH)?)),
    ("signal by pidfd", |scene| {
        Ok(rustix::process::pidfd_send_signal(&scene.pidfd, Signal::WINCH)?)
    }),
    ("ask for signals", |scene| {
        Ok(rustix::fs::fcntl_setfl(&scene.pidfd, rustix::fs::OFlags::ASYNC)?)
    }),
    ("set its limits", |scene| {
        let same = rustix::process::getrlimit(Resource::Core);
        Ok(rustix::process::prlimit(Some(scene.victim), Resource::Core, same).map(drop)?)
    }),
    ("change a mode", |_| fs::set_permissions("store", Permissions::from_mode(0o600))),
    ("connect to control", |_| UnixStream::connect("stream").map(drop)),
    ("send from a pair", |_| UnixDatagram::pair()?.0.send_to(b"", "datagram").map(drop)),
    ("make a netlink socket", |_| {
        Ok(rustix::net::socket(AddressFamily::NETLINK, SocketType::RAW, None).map(drop)?)
    }),
    ("make a ring", |_| match penstock_ring::check_support() {
        Err(SetupError::Filtered(error)) => Err(error),
        result => result.map_err(io::Error::other),
    }),
];

/// What one profile or another needs.
const NEEDS: &[Attempt] = &[
    ("start a thread", |_| std::thread::Builder::new().spawn(|| ())?.join().or(Ok(()))),
    ("dial", |scene| TcpStream::connect(("127.0.0.1", scene.port)).map(drop)),
    ("use a pair", |_| {
        let (mut near, mut far) = UnixStream::pair()?;
        far.set_read_timeout(Some(Duration::from_secs(60)))?;
        near.write_all(b"x").and_then(|()| far.read_exact(&mut [0]))
    }),
    ("read hosts", |_| fs::read("/etc/hosts").map(drop)),
    ("use the shelf", |_| {
        fs::write("shelf/file", "").and_then(|()| fs::read("shelf/file")).map(drop)
    }),
];

fn attempts() -> impl Iterator<Item = &'static Attempt> {
    FILES_AND_MEMORY.iter().chain(OTHER_CALLS).chain(NEEDS)
}

fn names(group: &[Attempt]) -> BTreeSet<&'static str> {
    group.iter().map(|(name, _)| *name).collect()
}

/// Has the kernel seem to lack a call.
fn hide(call: i64) {
    let (absent, processor) =
        (SeccompAction::Errno(libc::ENOSYS as u32), std::env::consts::ARCH.try_into().unwrap());
    let filter =
        SeccompFilter::new([(call, vec![])].into(), SeccompAction::Allow, absent, processor);
    seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
}

fn apply(layers: &str) {
    let (profile, missing) = match layers {
        "capabilities" => return drop_capabilities().unwrap(),
        "landlock" => (Profile::DataPlane, Some(libc::SYS_seccomp)),
        "seccomp" => (Profile::DataPlane, Some(libc::SYS_landlock_create_ruleset)),
        "all" => (Profile::DataPlane, None),
        "resolver" => (Profile::Resolver, None),
        "inbox" => (Profile::Inbox(vec!["shelf".into()]), None),
        _ => panic!("no such layers: {layers}"),
    };
    missing.into_iter().for_each(hide);
    let report = confine(profile).unwrap();
    assert_eq!((report.landlock, report.seccomp), (layers != "seccomp", layers != "landlock"));
}

fn attempt(layers: &str, name: &str, numbers: &[&str]) -> ExitCode {
    let [victim, inherited, port] = [0, 1, 2].map(|at| numbers[at].parse().unwrap());
    let victim = Pid::from_raw(victim).unwrap();
    let pidfd = rustix::process::pidfd_open(victim, PidfdFlags::empty()).unwrap();
    let store = fs::canonicalize("store").unwrap().display().to_string();
    let scene = Scene { victim, pidfd, inherited, port: port as u16, store };
    apply(layers);
    match attempts().find(|(known, _)| *known == name).unwrap().1(&scene) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let codes = [libc::EPERM, libc::EACCES, libc::EBADF].map(Some);
            assert!(codes.contains(&error.raw_os_error()), "{error}");
            REFUSED.into()
        }
    }
}

fn ourselves() -> Command {
    Command::new(std::env::current_exe().unwrap())
}

fn each_layer_holds_alone() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name| directory.path().join(name);
    fs::write(path("store"), "keys").unwrap();
    fs::create_dir(path("shelf")).unwrap();
    std::os::unix::fs::symlink("../store", path("shelf/link")).unwrap();
    let _sockets = (
        UnixListener::bind(path("stream")).unwrap(),
        UnixDatagram::bind(path("datagram")).unwrap(),
    );
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut victim = ourselves();
    victim.arg("victim").stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut victim = victim.stderr(File::create(path("log")).unwrap()).spawn().unwrap();
    victim.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    let inherited = rustix::io::dup(File::open(path("store")).unwrap()).unwrap();
    let port = listener.local_addr().unwrap().port();
    let numbers = [victim.id(), inherited.as_raw_fd() as u32, port.into()].map(|n| n.to_string());

    let possible = |layers: &str| {
        let works = |name: &&str| {
            let mut child = ourselves();
            child.args(["attempt", layers, name]).args(&numbers).current_dir(path(""));
            let status = child.status().unwrap();
            // The C library blocks every signal while it starts a program, so that refusal kills.
            let is_refused = status.code() == Some(REFUSED.into())
                || *name == "start a program" && status.signal() == Some(libc::SIGSYS);
            assert!(status.success() || is_refused, "{layers}: {name}: {status}");
            status.success()
        };
        BTreeSet::from_iter(attempts().map(|(name, _)| *name).filter(works))
    };
    assert_eq!(possible("capabilities"), attempts().map(|(name, _)| *name).collect());
    assert_eq!(&possible("landlock") & &names(FILES_AND_MEMORY), BTreeSet::new());
    for layers in ["seccomp", "all"] {
        assert_eq!(possible(layers), ["start a thread", "dial", "use a pair"].into(), "{layers}");
    }
    assert_eq!(possible("resolver"), ["start a thread", "dial", "read hosts"].into());
    assert_eq!(possible("inbox"), ["start a thread", "use the shelf"].into());
    drop(victim.stdin.take());
    assert!(victim.wait().unwrap().success());
}

fn a_refusal_is_counted_and_named_on_a_thread_older_than_the_seal() {
    let sandbox = enter(Profile::DataPlane).unwrap();
    let (go, wait) = std::sync::mpsc::channel();
    let work = move || wait.recv().map(|()| UnixDatagram::unbound().unwrap_err().raw_os_error());
    let thread = penstock_sandbox::without_capabilities(|| Ok(std::thread::spawn(work))).unwrap();
    let report = sandbox.seal().unwrap();
    assert_eq!(report.refreshed().refused_calls, 0);
    go.send(()).unwrap();
    assert_eq!(thread.join().unwrap(), Ok(Some(libc::EPERM)));
    assert_eq!(report.refreshed().refused_calls, 1);
    let news = [(); 2].map(|()| penstock_ring::refusals::take_news());
    assert_eq!(news, [Some(libc::SYS_socket as i32), None]);
}

fn a_thread_that_would_escape_stops_the_start() {
    let is_privileged = !rustix::thread::capabilities(None).unwrap().permitted.is_empty();
    let sandbox = enter(Profile::Resolver).unwrap();
    std::thread::spawn(|| std::thread::sleep(Duration::MAX));
    assert_eq!(sandbox.seal().is_err(), is_privileged);
}

fn an_earlier_thread_stops_the_start() {
    std::thread::spawn(|| std::thread::sleep(Duration::MAX));
    assert!(format!("{:#}", confine(Profile::DataPlane).unwrap_err()).contains("2 threads"));
}

fn a_hatch_carries_connections_and_leads_nowhere_else() {
    let directory = tempfile::tempdir().unwrap();
    let address = rustix::net::SocketAddrUnix::new(directory.path().join("stream")).unwrap();
    let _listener = UnixListener::bind(directory.path().join("stream")).unwrap();
    let (server, client) = hatch::open().unwrap();
    let mut near = hatch::connect(&client).unwrap();
    near.write_all(b"x").unwrap();
    hatch::accept(&server).unwrap().unwrap().read_exact(&mut [0]).unwrap();
    drop(server);
    assert_eq!(hatch::connect(&client).unwrap_err().kind(), io::ErrorKind::BrokenPipe);
    // Not even once their other ends have gone.
    assert_eq!(rustix::net::connect(&near, &address), Err(rustix::io::Errno::ISCONN));
    assert!(rustix::net::connect(&client, &address).is_err());
}

macro_rules! named {
    ($($test:ident),*) => { [$((stringify!($test), $test as fn())),*] };
}

fn main() -> ExitCode {
    let tests = named![
        each_layer_holds_alone,
        a_refusal_is_counted_and_named_on_a_thread_older_than_the_seal,
        a_thread_that_would_escape_stops_the_start,
        an_earlier_thread_stops_the_start,
        a_hatch_carries_connections_and_leads_nowhere_else
    ];
    let arguments = Vec::from_iter(std::env::args().skip(1));
    match &Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        ["attempt", layers, name, numbers @ ..] => return attempt(layers, name, numbers),
        ["victim"] => {
            drop_capabilities().unwrap();
            // Yama would let only an ancestor trace it. Without Yama the call fails.
            let _ = rustix::process::set_ptracer(rustix::process::PTracer::Any);
            println!();
            io::read_to_string(io::stdin()).unwrap();
        }
        ["alone", name] => tests.iter().find(|(known, _)| known == name).unwrap().1(),
        _ => {
            for (name, _) in tests {
                assert!(ourselves().args(["alone", name]).status().unwrap().success(), "{name}");
                println!("test {name} ... ok");
            }
        }
    }
    ExitCode::SUCCESS
}
