//! Three machines, each with a member of etcd, a coordinator and an exit, failing under traffic.

use std::time::{Duration, Instant};

use super::*;
use crate::support::traffic::Pulse;

const ALL: [u8; 3] = [3, 4, 5];

fn start_coordinator(machine: &Exit) -> Option<Daemon> {
    machine.host.spawn(machine.host.command(PENSTOCK).args(["up", "-c", "coordinator.toml"])).ok()
}

fn coordinator_status(machine: &Exit) -> Value {
    let status = machine.host.sh(format!("{PENSTOCK} status --json -c coordinator.toml"));
    status.map_or(Value::Null, |text| text.parse().unwrap())
}

/// Returns once so many exits have their sockets at the leader, with its position.
#[track_caller]
fn settled(machines: &[Exit; 3], exits: usize) -> usize {
    let count = || {
        let lead = leader("coordinator", || machines.iter().map(coordinator_status).collect());
        let status = coordinator_status(&machines[lead]);
        let alive =
            status["coordinator"]["nodes"].as_array()?.iter().filter(|node| node["alive"] == true);
        (alive.count() == exits).then_some(lead)
    };
    penstock_lab::wait_for("the exits to be at the leader", count).unwrap()
}

#[test]
fn a_fleet_outlives_a_coordinator_the_leader_of_etcd_a_partition_and_an_exit() {
    let mut site = Site::new();
    let mut machines = site.machines::<3>();
    let places = [
        (&machines[0].host, "192.0.2.3"),
        (&machines[1].host, "192.0.2.4"),
        (&machines[2].host, "192.0.2.5"),
    ];
    let mut etcd = Etcd::start(&places).unwrap();
    let config = format!(
        "state_dir = 'coordinator'\n[admin]\nlisten = 'off'\n{}{COORDINATOR}development = true\ncohort_floor = 1",
        etcd.table()
    );
    machines.iter().for_each(|machine| {
        std::fs::write(machine.host.path("coordinator.toml"), &config).unwrap()
    });
    let invite = |machine: &Exit, arguments| {
        machine.host.sh(format!("{PENSTOCK} invite -c coordinator.toml {arguments}"))
    };
    let [for_nodes, for_clients] =
        ["--node --uses 3", "--uses 9"].map(|it| invite(&machines[0], it).unwrap());
    let mut coordinators = machines.each_ref().map(start_coordinator);
    for machine in &mut machines {
        let node = format!("[bibeam.node]\ncoordinator = '{}'", for_nodes.trim());
        up(machine, format!("{}{ALLOW_TARGET}{node}\n[wireguard]", etcd.table()));
    }
    let lead = settled(&machines, 3);

    // Each exit gets one member.
    let mut members = Vec::new();
    for _ in ALL {
        let exit = members.push_mut((site.member(&ALL, &for_clients), 0)).0.exit(&site);
        members.last_mut().unwrap().1 = exit - 3;
    }
    members.sort_by_key(|(_, exit)| *exit);
    assert_eq!(Vec::from_iter(members.iter().map(|(_, exit)| *exit)), [0, 1, 2]);
    let mut pulses = Vec::from_iter(
        members.iter().map(|(own, _)| Some(Pulse::start(&own.host, &site.target, TARGET))),
    );

    coordinators[lead] = None;
    let next = settled(&machines, 3);
    assert_ne!(next, lead);
    site.member(&ALL, &for_clients).exit(&site);
    coordinators[lead] = start_coordinator(&machines[lead]);

    let first = (0..3).find(|at| etcd.0[*at].is_leader(&machines[*at].host)).unwrap();
    etcd.0[first].daemon = None;
    eventually("a change", || invite(&machines[first], "").is_ok());
    etcd.0[first].start(&machines[first].host).unwrap();
    eventually("it to be back", || {
        etcd.0[first].call(&site.hub, "kv/range", serde_json::json!({ "key": "AA==" }), "").is_ok()
    });

    // The leader's machine loses the other two. Its own clients still reach it.
    let cut = settled(&machines, 3);
    let others = Vec::from_iter((0..3).filter(|at| *at != cut));
    let peers = format!("{{ 192.0.2.{}, 192.0.2.{} }}", others[0] + 3, others[1] + 3);
    sh(
        &machines[cut].host,
        format!(
            "nft 'table inet wall {{ chain in {{ type filter hook input priority 0; ip saddr {peers} drop; }}; }}'"
        ),
    );
    eventually("it to step down", || {
        coordinator_status(&machines[cut])["fleet"]["leaders"]["coordinator"].is_null()
    });
    assert_ne!(settled(&machines, 2), cut);
    assert_contains(&machines[cut].refusal("peer add alone"), "etcd cannot be reached");
    machines[others[0]].run("peer add meanwhile");
    sh(&machines[cut].host, "nft delete table inet wall");
    eventually("it to catch up", || machines[cut].peer("meanwhile")["name"] == "meanwhile");
    settled(&machines, 3);

    // An exit falls silent, with no word to anyone.
    let (dead, (member, _)) = (&mut machines[0], &members[0]);
    pulses[0].take().unwrap().assert_nothing_lost();
    let (began, pid, before) = (Instant::now(), dead.data_plane_pid(), member.connections());
    drop(dead.control.take());
    kill_9(pid);
    eventually("its member to move", || member.connections() > before);
    assert_ne!(member.exit(&site), 3);
    println!("the dead exit's member had traffic again after {:.1?}", began.elapsed());
    assert!(began.elapsed() < Duration::from_secs(30), "{:?}", began.elapsed());
    pulses.into_iter().flatten().for_each(Pulse::assert_nothing_lost);
}
