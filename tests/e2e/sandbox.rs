//! The sandbox, seen from outside. `dataplane/sandbox/tests` tries it from inside.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use penstock_lab::{Host, PATIENCE};

use crate::support::*;

const ALL: [&str; 3] = ["penstock-data", "penstock-names", "penstock-inbox"];
const NONE: &str = "0000000000000000";

fn field(status: &str, name: &str) -> String {
    let value = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    value.unwrap().trim().to_owned()
}

fn filters(status: &str) -> u32 {
    field(status, "Seccomp_filters").parse().unwrap()
}

/// Every thread of the processes with these names.
pub fn assert_confined(host: &Host, names: &[&str]) {
    let ours = filters(&fs::read_to_string("/proc/self/status").unwrap());
    for name in names {
        let sealed = || {
            let pid = find_process(host, name)?;
            let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
            (filters(&status) >= ours + 2).then_some(pid)
        };
        let pid = penstock_lab::wait_for(name, sealed).unwrap();
        // Those of a process that cannot dump core are root's, whoever runs it.
        let memory = fs::metadata(format!("/proc/{pid}/mem")).unwrap();
        assert_eq!(std::os::unix::fs::MetadataExt::uid(&memory), 0);
        let tasks = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
        let threads = tasks.filter_map(|task| fs::read_to_string(task.path().join("status")).ok());
        let threads = Vec::from_iter(threads);
        assert!(!threads.is_empty());
        for status in threads {
            let is_root = field(&status, "Uid").starts_with("0\t");
            let sets = ["CapInh", "CapPrm", "CapEff", "CapAmb"].into_iter();
            for set in sets.chain(is_root.then_some("CapBnd")) {
                assert_eq!(field(&status, set), NONE, "{set} of {name}:\n{status}");
            }
            assert_eq!(field(&status, "NoNewPrivs"), "1", "{status}");
            assert!(filters(&status) >= ours + 2, "{status}");
        }
    }
}

/// Every role that has a part in the data plane, but BiBeam's, whose part is WireGuard's.
fn config(inbox: &str) -> String {
    format!(
        "shards = 2\nstate_dir = 'state'\n[egress]\nallow = ['127.0.0.0/8']\nresolvers = '127.0.0.1:5300'
         [wireguard]\nendpoint = '192.0.2.1'
         [pilot.registry]\nlisten = '127.0.0.1:9000'\n[pilot.beacon]\nlisten = '127.0.0.1:9001'
         [pilot.node]\nlisten = '127.0.0.1:4000'\nregistry = '127.0.0.1:9000'\nbeacon = '127.0.0.1:9001'
         socket = 'pilot.sock'\ninbox_dir = '{inbox}'
         [netbore]\nlisten = 'https://127.0.0.1:8443'\ndomain = 'tunnel.test'\nanonymous = true
         [aero]\nlisten = 'ws://127.0.0.1:8090'\napi_key = 'k'\n{HALF_TUNNEL}"
    )
}

/// Both ends, and a forward from port 7000 to a name.
const HALF_TUNNEL: &str = "[half_tunnel.server]\nsecret = 's'
    upstream = 'ws://127.0.0.1:8444/up'\ndownstream = 'ws://127.0.0.1:8444/down'
    [half_tunnel.client]\nsecret = 's'
    upstream = 'ws://127.0.0.1:8444/up'\ndownstream = 'ws://127.0.0.1:8444/down'
    [[half_tunnel.client.forward]]\nlisten = 7000\nto = 'target.test:7001'\n";

#[test]
fn with_every_role_no_thread_has_a_capability_or_anything_that_control_inherited() {
    let mut exit = Exit::new();
    exit.write_config(config("state"));
    let mut up = exit.host.command("sh");
    let script = format!("echo key > inherited; exec 7< inherited '{PENSTOCK}' up -c exit.toml");
    up.args(["-c", &script]).env("API_TOKEN", "hunter2");
    let control = exit.control.insert(exit.host.spawn(&mut up).unwrap().serving().unwrap()).pid();
    assert_confined(&exit.host, &ALL);
    let holdings =
        |pid| sh(&exit.host, format!("ls -l /proc/{pid}/fd || true; cat /proc/{pid}/environ"));
    for secret in ["inherited", "store.redb", "hunter2"] {
        assert_contains(&holdings(control), secret);
        for name in ALL {
            assert!(
                !holdings(find_process(&exit.host, name).unwrap()).contains(secret),
                "{name}: {secret}"
            );
        }
    }

    // The API is control's, and is reached through the data plane.
    let keys = "curl -sf --cacert state/ca.pem https://127.0.0.1:8443/.well-known/jwks.json";
    assert_contains(&sh(&exit.host, keys), "RS256");
    assert_contains(
        &exit.run("status"),
        "sandbox: capabilities on, seccomp on, landlock on, ring on; 0 calls refused",
    );
    assert_contains(&exit.metrics(), "penstock_sandbox{layer=\"landlock\"} 1");

    // The inbox follows its directory.
    sh(&exit.host, "rm -r state/received");
    eventually("a new shelf", || exit.host.path("state/received").exists());
    exit.write_config(config("elsewhere"));
    exit.run("reload");
    eventually("a new inbox", || exit.host.path("elsewhere/received").exists());
    assert!(!exit.log().contains("sandbox"), "{}", exit.log());
    exit.run("down");
    eventually("all to end", || ALL.iter().all(|name| find_process(&exit.host, name).is_none()));
}

#[test]
fn names_follow_a_replaced_resolv_conf_and_outlast_the_resolver() {
    let mut exit = Exit::new();
    // A private /etc, in which `resolv.conf` is a link to a directory that is yet to be made.
    sh(
        &exit.host,
        "mkdir /run/upper /run/work
         mount -t overlay -o lowerdir=/etc,upperdir=/run/upper,workdir=/run/work etc /etc
         ln -sf /run/manager/resolv.conf /etc/resolv.conf",
    );
    let options = "-z --listen-address=127.0.0.2 --address=/target.test/127.0.0.3 --local=/test/";
    let _resolver = resolver::with(&exit.host, options);
    exit.write_config(format!("shards = 1\n[egress]\nallow = ['127.0.0.0/8']\n{HALF_TUNNEL}"));
    exit.up();
    let target = exit.host.enter(|| TcpListener::bind("0.0.0.0:7001")).unwrap();
    target.set_nonblocking(true).unwrap();
    // The address at which a connection through the forward arrives.
    let reached = || {
        let mut stream = exit.host.enter(|| TcpStream::connect("127.0.0.1:7000")).ok()?;
        stream.set_nonblocking(true).and_then(|()| stream.write_all(b"x")).ok()?;
        let deadline = std::time::Instant::now() + PATIENCE;
        while stream.read(&mut [0]).is_err_and(|e| e.kind() == std::io::ErrorKind::WouldBlock) {
            if let Ok((accepted, _)) = target.accept() {
                return Some(accepted.local_addr().unwrap().ip());
            }
            assert!(std::time::Instant::now() < deadline, "{}", exit.log());
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        None
    };
    eventually("a session", || exit.status()["half_tunnel_client"]["connected"] == true);
    assert_eq!(reached(), None);
    sh(&exit.host, "mkdir /run/manager; echo nameserver 127.0.0.2 > /run/manager/resolv.conf");
    assert_eq!(reached(), Some(ip("127.0.0.3")));
    sh(&exit.host, "echo 127.0.0.4 target.test > /etc/new; mv /etc/new /etc/hosts");
    assert_eq!(reached(), Some(ip("127.0.0.4")));

    kill_9(find_process(&exit.host, "penstock-names").unwrap());
    eventually("a new resolver", || reached().is_some());
    assert_eq!(exit.status()["data_plane_restarts"], 1);
    assert!(!exit.log().contains("sandbox"), "{}", exit.log());
}

#[test]
fn a_kernel_without_landlock_is_reported() {
    let mut exit = Exit::new();
    exit.write_config("shards = 1\n[pilot.beacon]\nlisten = '127.0.0.1:9001'");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            forbid_call(libc::SYS_landlock_create_ruleset, libc::EOPNOTSUPP);
            exit.up();
        });
    });
    assert_contains(&exit.log(), "Landlock is off");
    assert_contains(&exit.run("status"), "seccomp on, landlock OFF");
    assert_contains(&exit.metrics(), "penstock_sandbox{layer=\"landlock\"} 0");
}

#[test]
fn a_plain_interface_is_confined_too() {
    let host = Host::new().unwrap();
    sh(&host, format!("{PENSTOCK} wg wg0 > log 2>&1"));
    assert_confined(&host, &["penstock-data", "penstock-names"]);
}
