//! The state directory's disk fills, and is then given room again.

use penstock_lab::pilot::Registry;
use serde_json::Value;

use crate::support::*;

#[test]
fn a_full_disk_refuses_changes_stops_no_traffic_and_needs_no_restart() {
    let mut world = World::without_exit();
    let roles = "[bibeam.coordinator]\n[pilot.registry]\n[netbore]\ndomain = 'tunnel.test'";
    world.exit.write_config(format!("state_dir = 'state'\n{}", World::config(ALLOW_TARGET, roles)));
    sh(&world.exit.host, "mkdir state; mount -t tmpfs -o size=8m tmpfs state");
    world.exit.up();
    let (client, exit) = (world.client("a"), &world.exit);
    let attempt = |arguments: &str| exit.host.run(&mut exit.command(arguments));
    let names = || {
        let peers: Vec<Value> = serde_json::from_str(&exit.run("peer list --json")).unwrap();
        Vec::from_iter(peers.iter().map(|peer| peer["name"].as_str().unwrap().to_owned()))
    };

    sh(&exit.host, "! cat /dev/zero > state/filler");
    // The store has some room inside its file.
    let refusal = (0..5000).find_map(|number| attempt(&format!("peer add p{number}")).err());
    assert_contains(&refusal.unwrap().to_string(), "check the disk");
    let acknowledged = names();
    traffic::tcp(&client, &world.target, TARGET, 1 << 20);

    sh(&exit.host, "rm state/filler");
    for command in ["peer set a --quota 1TB", "invite", "credential add ada"] {
        eventually(command, || attempt(command).is_ok());
    }
    Registry::connect(&exit.host).unwrap().register(&[1; 32]).unwrap();
    eventually("readiness", || exit.host.sh("curl -sf 127.0.0.1:9586/readyz").is_ok());
    exit.run("down");
    assert_eq!(names(), acknowledged);
}
