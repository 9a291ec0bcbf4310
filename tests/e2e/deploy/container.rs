//! The seccomp profile, under an OCI runtime. The container's files are this machine's own,
//! read-only, and its network is the exit's namespace.

use penstock_lab::Daemon;
use serde_json::{Value, json};

use super::*;

const CRUN: &str = "crun --cgroup-manager disabled --root /run/crun";

fn profile() -> Value {
    include_str!("../../../deploy/container/seccomp.json").parse().unwrap()
}

fn run(host: &Host, user: u32, capabilities: &[&str], seccomp: Value) -> Daemon {
    let bind = |from: &str, to: &str, access: &str| json!({"source": from, "destination": to, "options": ["bind", access]});
    let mut mounts = vec![
        json!({"destination": "/proc", "type": "proc", "source": "proc"}),
        json!({"destination": "/dev", "type": "tmpfs", "source": "tmpfs"}),
        bind("/dev/net/tun", "/dev/net/tun", "rw"),
        bind(PENSTOCK, "/penstock", "ro"),
        bind(&format!("{DEPLOY}/examples/exit.toml"), "/etc/penstock/penstock.toml", "ro"),
        bind("/run/state", "/var/lib/penstock", "rw"),
    ];
    let libraries =
        ["/usr", "/lib", "/lib64"].into_iter().filter(|path| std::path::Path::new(path).exists());
    mounts.extend(libraries.map(|path| bind(path, path, "ro")));
    let config = json!({
        "ociVersion": "1.0.2",
        "root": {"path": "/run/root", "readonly": true},
        "process": {
            "args": ["/penstock", "up", "-c", "/etc/penstock/penstock.toml"],
            "env": ["STATE_DIRECTORY=/var/lib/penstock"],
            "cwd": "/",
            "user": {"uid": user, "gid": user},
            "capabilities": {"bounding": capabilities, "effective": capabilities, "permitted": capabilities},
            "noNewPrivileges": true,
        },
        "mounts": mounts,
        "linux": {
            "namespaces": [{"type": "pid"}, {"type": "mount"}, {"type": "ipc"}],
            "readonlyPaths": ["/proc/sys"],
            "seccomp": seccomp,
        },
    });
    std::fs::write(host.path("config.json"), config.to_string()).unwrap();
    // crun refuses a mix of cgroup versions, even when it is to use none.
    sh(
        host,
        format!(
            "mkdir /run/root; install -d -o {user} -m 700 /run/state; mount -t cgroup2 -o ro none /sys/fs/cgroup"
        ),
    );
    host.spawn(host.command("sh").args(["-c", &format!("exec {CRUN} run exit")])).unwrap()
}

fn carry_and_stop(mut world: World, user: u32, capabilities: &[&str], egress: &str) {
    let mut container = run(&world.exit.host, user, capabilities, profile()).serving().unwrap();
    let inside = |arguments: &str| {
        sh(&world.exit.host, format!("{CRUN} exec --user {user} exit /penstock {arguments}"))
    };
    assert_eq!(inside("status --json").parse::<Value>().unwrap()["wireguard"]["egress"], egress);
    let file = inside("peer add phone");
    assert_contains(&inside("upgrade"), "Upgraded");
    assert_carries(&mut world, &file);
    sh(&world.exit.host, format!("{CRUN} kill exit TERM"));
    assert!(container.wait().unwrap().success(), "{}", container.stderr());
}

#[test]
fn an_exit_with_no_privilege_runs_under_the_profile() {
    carry_and_stop(world(), 10001, &[], "user-space");
}

#[test]
fn an_exit_with_an_interface_runs_under_the_profile() {
    let world = world();
    // As `--sysctl` does.
    sh(&world.exit.host, "sysctl net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1");
    carry_and_stop(world, 0, &["CAP_NET_ADMIN"], "kernel");
}

#[test]
fn a_profile_without_the_ring_is_named_as_the_cause() {
    let (host, mut seccomp) = (Host::new().unwrap(), profile());
    let rules = seccomp["syscalls"].as_array_mut().unwrap();
    rules.retain(|rule| !rule.to_string().contains("io_uring"));
    let mut container = run(&host, 10001, &[], seccomp);
    assert_eq!(container.wait().unwrap().code(), Some(1));
    assert_contains(&container.stderr(), "seccomp");
}
