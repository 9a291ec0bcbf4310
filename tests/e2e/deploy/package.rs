//! The package is installed on overlays, in the host's own mount namespace.

use std::time::Duration;

use penstock_lab::Daemon;
use serde_json::Value;

use super::*;

const PAUSE: Duration = Duration::from_millis(10);
/// A Penstock that this machine has itself is hidden.
const OVERLAYS: &str = r#"
    for name in etc usr var; do
        mkdir -p /run/layers/$name/upper /run/layers/$name/work
        mount -t overlay overlay -o lowerdir=/$name,upperdir=/run/layers/$name/upper,workdir=/run/layers/$name/work /$name
    done
    rm -rf /etc/penstock /var/lib/penstock /etc/dpkg/dpkg.cfg.d/*"#;

/// The output of dpkg and of the package's scripts.
#[track_caller]
fn dpkg(host: &Host, arguments: &str) -> String {
    sh(host, format!("dpkg --no-triggers --force-unsafe-io {arguments} 2>&1"))
}

/// With the unit's command, user and capabilities.
fn start_service(host: &Host) -> Daemon {
    let script = r#"
        key() { sed -n "s/^$1=//p" /usr/lib/systemd/system/penstock.service; }
        caps=$(key AmbientCapabilities | sed 's/CAP_/+/g; y/ /,/' | tr A-Z a-z)
        export STATE_DIRECTORY=/var/lib/$(key StateDirectory)
        cd /
        exec setpriv --reuid "$(key User)" --regid "$(key Group)" --clear-groups --no-new-privs \
            --inh-caps "$caps" --ambient-caps "$caps" --bounding-set "-all,$caps" $(key ExecStart)"#;
    host.spawn(host.command("sh").args(["-ec", script])).unwrap()
}

fn status(host: &Host) -> Value {
    sh(host, "/usr/bin/penstock status --json").parse().unwrap()
}

#[test]
fn the_package_runs_an_exit_upgrades_it_live_and_keeps_its_keys() {
    let mut world = world();
    let host = &world.exit.host;
    sh(host, format!("{DEPLOY}/package --quick --program {PENSTOCK} --output ."));
    sh(host, OVERLAYS);

    assert_contains(&dpkg(host, "--install *.deb"), "Penstock is not running");
    assert_eq!(
        sh(host, "dpkg --verify penstock; ss -Hltun; find /etc/systemd -name 'penstock*'"),
        ""
    );
    let mut service = start_service(host);
    assert_eq!(service.wait().unwrap().code(), Some(1));
    assert_contains(&service.stderr(), "/etc/penstock/penstock.toml");
    assert_is_documented(host, "/usr");

    sh(host, "cp /usr/share/penstock/examples/exit.toml /etc/penstock/penstock.toml");
    let mut service = start_service(host).serving().unwrap();
    assert_eq!(status(host)["wireguard"]["egress"], "kernel");
    let file = sh(host, "/usr/bin/penstock peer add phone");
    let client = assert_carries(&mut world, &file);

    let host = &world.exit.host;
    let stream = traffic::Stream::start(&client, &world.target, PUBLIC_TARGET, PAUSE);
    let (first, config) = (status(host)["control_pid"].take(), "/etc/penstock/penstock.toml");
    sh(host, format!("echo 'unknown = 1' >> {config}"));
    assert_contains(&dpkg(host, "--install *.deb"), "the old program is still serving");
    assert_eq!(status(host)["control_pid"], first);
    sh(host, format!("sed -i '$d' {config}"));
    assert_contains(&dpkg(host, "--install *.deb"), "Upgraded");
    let program = format!("readlink /proc/{}/exe", status(host)["control_pid"]);
    assert_eq!(sh(host, program), "/usr/bin/penstock\n");
    stream.carry(1 << 20);
    stream.finish();

    assert!(service.terminate().unwrap().success());
    assert_contains(&dpkg(host, "--purge penstock"), "/var/lib/penstock is kept");
    sh(host, "test ! -e /usr/bin/penstock");

    // The tarball's program takes over where the package's left off.
    sh(host, "tar -xf *.tar -C /usr/local --strip-components 1 --no-overwrite-dir");
    assert_contains(&sh(host, "/usr/local/bin/penstock peer list"), "phone");
    assert_contains(
        &sh(host, "cat /usr/local/lib/systemd/system/penstock.service"),
        "ExecStart=/usr/local/bin/penstock up",
    );
    assert_is_documented(host, "/usr/local");
}

#[track_caller]
fn assert_is_documented(host: &Host, prefix: &str) {
    assert_contains(
        &sh(host, format!("zcat {prefix}/share/man/man1/penstock-peer-add.1.gz")),
        "quota",
    );
    sh(
        host,
        format!(
            "cd {prefix}/share; ls zsh/*/_penstock fish/*/penstock.fish doc/penstock/docs/operations.md"
        ),
    );
    let complete = format!(
        "source {prefix}/share/bash-completion/completions/penstock
         COMP_WORDS=(penstock do) COMP_CWORD=1; _penstock penstock do penstock; echo ${{COMPREPLY[*]}}"
    );
    assert_eq!(host.run(host.command("bash").args(["-c", &complete])).unwrap(), "down\n");
}

#[test]
fn root_keeps_its_own_state_until_the_service_has_one() {
    let host = Host::new().unwrap();
    sh(&host, OVERLAYS);
    let peers = |arguments: &str| sh(&host, format!("{PENSTOCK} peer list {arguments}"));
    sh(
        &host,
        "mkdir /etc/penstock; echo \"wireguard.endpoint = '192.0.2.1'\" | tee other.toml > /etc/penstock/penstock.toml",
    );
    sh(&host, format!("{PENSTOCK} peer add earlier; mkdir /var/lib/penstock"));
    assert_contains(&peers(""), "earlier");

    sh(&host, format!("STATE_DIRECTORY=/var/lib/penstock {PENSTOCK} peer add served"));
    assert_contains(&peers(""), "served");
    assert_contains(&peers("-c /etc/penstock/../penstock/penstock.toml"), "served");
    assert_contains(&peers("-c other.toml"), "earlier");
}
