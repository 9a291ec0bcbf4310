//! Limits on what a config, or a file to import, may hold.

use penstock_lab::Host;

use super::Trial;
use super::rig::*;
use crate::support::*;

const CLIENT: &str = "[half_tunnel.client]\nupstream = 'ws://a/u'\ndownstream = 'ws://a/d'\nsecret = 's'\nsocks5 = 'off'\n";

pub const TRIALS: &[Trial] = &[
    ("config: shards", || bound(64, |n| format!("shards = {n}"))),
    ("config: a peer's name", || bound(64, |n| format!("{}name = '{}'", peers(1), "a".repeat(n)))),
    ("config: cohort floor", || {
        bound(1000, |n| format!("[bibeam.coordinator]\ncohort_floor = {n}"))
    }),
    ("config: coordinators", || {
        bound(8, |n| {
            format!("[bibeam.node]\ncoordinator = {}", list(n, |at| format!("https://c{at}.test")))
        })
    }),
    ("config: a beacon's peers", || {
        bound(16, |n| {
            format!("[pilot.beacon]\npeers = {}", list(n, |at| format!("192.0.2.{at}:9001")))
        })
    }),
    ("config: forwarded ports", || {
        bound(16_384, |n| {
            format!(
                "{CLIENT}[[half_tunnel.client.forward]]\nlisten = '127.0.0.1:10001-{}'\nto = 'a'",
                10_000 + n
            )
        })
    }),
    ("config: legs", || {
        bound(8, |n| {
            format!("{CLIENT}legs = {n}\n[[half_tunnel.client.forward]]\nlisten = 1\nto = 'a'")
        })
    }),
    ("config: a tunnel's streams", || bound(16_384, |n| format!("{NETBORE}max_streams = {n}"))),
    ("config: ACME names", || {
        let acme = "[http]\necho = 'wss://n1.test/'\n[tls.acme]\ndirectory = 'https://127.0.0.1:1/'\naccept_terms = true";
        bound(100, |n| format!("{acme}\nnames = {}", list(n, |at| format!("n{at}.test"))))
    }),
    ("config: size", size),
    ("config: peers", most_peers),
    ("import: YAML's depth and aliases", yaml),
];

fn list(count: usize, item: impl Fn(usize) -> String) -> String {
    format!("{:?}", Vec::from_iter((1..=count).map(item)))
}

fn first_line(error: &str) -> String {
    error.lines().next().unwrap().chars().take(110).collect()
}

/// The config is taken at `most`, and refused at one more.
fn bound(most: usize, config: impl Fn(usize) -> String) -> String {
    let host = Host::new().unwrap();
    let check = |count| {
        std::fs::write(host.path("c.toml"), config(count)).unwrap();
        capped(&host, CAP_MIB, "", "check -c c.toml")
    };
    host.run(&mut check(most)).unwrap();
    let error = quickly(|| failure(&host, &mut check(most + 1)));
    assert_contains(&error, &most.to_string());
    first_line(&error)
}

fn size() -> String {
    let host = Host::new().unwrap();
    std::fs::File::create(host.path("c.toml")).unwrap().set_len((1 << 30) + 1).unwrap();
    let error = quickly(|| failure(&host, &mut capped(&host, CAP_MIB, "", "check -c c.toml")));
    assert_contains(&error, "1 GiB");
    first_line(&error)
}

fn most_peers() -> String {
    let host = Host::new().unwrap();
    std::fs::write(host.path("c.toml"), peers((1 << 20) + 1)).unwrap();
    let error = failure(&host, &mut capped(&host, 4 * CAP_MIB, "", "check -c c.toml"));
    assert_contains(&error, "1048576");
    first_line(&error)
}

fn yaml() -> String {
    let host = Host::new().unwrap();
    let deep = format!("server: {}{}", "[".repeat(33), "]".repeat(33));
    let doubling = (1..40).map(|at| format!("a{at}: &a{at} [*a{0}, *a{0}]\n", at - 1));
    let wide = format!("server: &a0 x\n{}", String::from_iter(doubling));
    let errors = [deep, wide].map(|text| {
        std::fs::write(host.path("server.yml"), text).unwrap();
        let error =
            quickly(|| failure(&host, &mut capped(&host, CAP_MIB, "", "import server.yml")));
        assert_contains(&error, "32");
        first_line(&error)
    });
    errors.join("; ")
}
