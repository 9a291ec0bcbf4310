//! An exit that an ordinary user runs, with a stock client.

use std::process::Command;
use std::time::Duration;

use crate::support::traffic::{self, Stream};
use crate::support::*;

fn as_nobody(world: &World, arguments: &str) -> Command {
    let mut command = world.exit.host.command("setpriv");
    command.args(["--reuid=65534", "--regid=65534", "--clear-groups", "/run/penstock"]);
    command.args(arguments.split(' ')).current_dir("/run/nobody").env("HOME", "/run/nobody");
    command
}

#[test]
fn an_ordinary_user_runs_an_exit_that_changes_nothing_on_the_host() {
    let mut world = World::without_exit();
    let _resolver = resolver::start(&world.exit.host);
    sh(
        &world.exit.host,
        format!(
            "install -d -o 65534 /run/nobody; touch /run/penstock; mount --bind '{PENSTOCK}' /run/penstock
             echo 65534 65534 > /proc/sys/net/ipv4/ping_group_range"
        ),
    );
    let up = |world: &World, arguments| {
        world.exit.host.spawn(&mut as_nobody(world, arguments)).unwrap().serving().unwrap()
    };
    let run =
        |world: &World, arguments| world.exit.host.run(&mut as_nobody(world, arguments)).unwrap();
    let mut control = up(&world, "up");
    assert_contains(&run(&world, "status"), "egress      user-space");
    crate::sandbox::assert_confined(&world.exit.host, &["penstock-data", "penstock-names"]);
    assert!(!control.stderr().contains("WARN"), "{}", control.stderr());

    let egress = format!(
        "[egress]\nallow = ['{TARGET}', '{TARGET_V6}', '10.77.0.0/16']\n{}",
        resolver::SETTING
    );
    let config = format!("{egress}[wireguard]\nendpoint = '192.0.2.1'");
    world.exit.host.enter(|| std::fs::write("/run/nobody/exit.toml", config)).unwrap();
    run(&world, "reload -c exit.toml");
    let files = ["peer add a", "peer add b"].map(|arguments| run(&world, arguments));
    let [client, other] = files.map(|file| world.client_from(&file));
    let (host, target) = (&world.exit.host, &world.target);
    for address in [TARGET, TARGET_V6] {
        traffic::tcp(&client, target, address, 16 << 20);
        traffic::udp(&client, target, address);
        sh(&client, format!("ping -c 1 {address}"));
    }
    for server in ["@10.77.0.1", "@10.77.0.1 +tcp"] {
        assert_eq!(sh(&client, format!("dig +short {server} target.test")), format!("{TARGET}\n"));
    }
    assert_eq!(traffic::tcp(&other, &client, "10.77.0.3", 1 << 20), ip("10.77.0.4"));
    assert!(traffic::connect(&client, host, "198.51.100.1:0".parse().unwrap()).is_err());
    assert_eq!(
        sh(
            host,
            "nft list ruleset; ip link | grep penstock || true; cat /proc/sys/net/ipv4/ip_forward"
        ),
        "0\n"
    );

    // Its flows are the data plane's, and outlive control.
    let stream = Stream::start(&client, target, TARGET, Duration::from_millis(1));
    kill_9(control.pid());
    control.wait().unwrap();
    stream.carry(1 << 20);
    let control = up(&world, "up -c exit.toml");
    assert_contains(&control.stderr(), "re-attached");
    stream.carry(1 << 20);
    run(&world, "peer remove b");
    stream.finish();
    eventually("the flows to end", || run(&world, "status").contains("flows: 0 TCP"));
}
