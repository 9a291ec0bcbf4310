//! The state directory's disk: full, lost and restored.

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
    exit.wait_until_ready();
    exit.run("down");
    assert_eq!(names(), acknowledged);
}

#[test]
fn a_backup_is_taken_while_traffic_flows_and_restored_after_the_disk_is_lost() {
    let mut world = World::without_exit();
    world.exit.write_config(format!("state_dir = 'state'\n{}", World::config(ALLOW_TARGET, "")));
    let control = world.exit.up().pid();
    let (early, late) = (world.client("early"), world.exit.run("peer add late"));
    sh(&world.exit.host, format!("kill -STOP {control}; tar -czf backup.tar.gz -C state ."));
    traffic::tcp(&early, &world.target, TARGET, 1 << 20);
    sh(&world.exit.host, format!("kill -CONT {control}"));
    world.exit.run("peer add unsaved");

    world.exit.run("down");
    sh(&world.exit.host, "rm -r state; mkdir state; tar -xzf backup.tar.gz -C state");
    world.exit.up();
    traffic::tcp(&world.client_from(&late), &world.target, TARGET, 1 << 20);
    assert!(world.exit.peer("early").is_object() && world.exit.peer("unsaved").is_null());
}
