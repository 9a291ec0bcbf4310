//! dnsmasq, in each of its places.

use penstock_lab::{Daemon, Host};

use super::{TARGET, TARGET_V6, sh};

/// For `[egress]`, to use [`start`]'s.
pub const SETTING: &str = "resolvers = '127.0.0.1:5300'\n";

/// It knows only what `options` tell it.
#[track_caller]
pub fn with(host: &Host, options: &str) -> Daemon {
    let mut command = host.command("dnsmasq");
    command.args(["--no-daemon", "--no-resolv", "--no-hosts", "--conf-file=/dev/null"]);
    let mut daemon = host.spawn(command.args(options.split_whitespace())).unwrap();
    daemon.wait_until("it started", |daemon| daemon.stderr().contains("started")).unwrap();
    daemon
}

/// On the host's loopback. `target.test` and its subdomains have the target's addresses,
/// `ads.test` too, `inside.test` a private one and `public.test` 11.0.0.2.
pub fn start(host: &Host) -> Daemon {
    let options = format!(
        "--bind-interfaces --listen-address=127.0.0.1 --port=5300
         --address=/inside.test/10.1.1.1 --address=/public.test/11.0.0.2
         --address=/target.test/ads.test/{TARGET} --address=/target.test/ads.test/{TARGET_V6}"
    );
    with(host, &options)
}

/// The host's own, on its loopback as systemd-resolved is. It knows `target.test`.
pub fn start_for_host(host: &Host, address: &str) -> Daemon {
    sh(
        host,
        r#"echo 'nameserver 127.0.0.53' > resolv.conf; file=$(readlink -m /etc/resolv.conf)
           case $file in /run/*) mkdir -p "${file%/*}"; touch "$file";; esac; mount --bind resolv.conf "$file""#,
    );
    let place = "--bind-interfaces --listen-address=127.0.0.53";
    with(host, &format!("{place} --address=/target.test/{address}"))
}

/// Asks the server that the client's file named for `target.test`.
pub fn resolve(client: &Host, options: &str) -> String {
    sh(client, format!("dig +short {options} @$(cut -d ' ' -f 2 resolv.conf) target.test"))
        .trim()
        .to_owned()
}
