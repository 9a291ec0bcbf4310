//! Three machines, each with a member of etcd, a coordinator and an exit, failing under traffic.

use std::collections::BTreeMap;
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

/// Each exit has one member, in the order of the machines, with a pulse going.
struct Stage {
    pulses: Vec<Option<Pulse>>,
    members: Vec<Member>,
    coordinators: [Option<Daemon>; 3],
    etcd: Etcd,
    machines: [Exit; 3],
    for_clients: String,
    site: Site,
}

fn invite(machine: &Exit, arguments: &str) -> anyhow::Result<String> {
    machine.host.sh(format!("{PENSTOCK} invite -c coordinator.toml {arguments}"))
}

impl Stage {
    fn new() -> Self {
        let mut site = Site::new();
        let mut machines = site.machines::<3>();
        let hosts = machines.iter().map(|machine| &machine.host);
        let places = Vec::from_iter(hosts.zip(["192.0.2.3", "192.0.2.4", "192.0.2.5"]));
        let etcd = Etcd::start(&places).unwrap();
        let config = format!(
            "state_dir = 'coordinator'\n[admin]\nlisten = 'off'\n{}{COORDINATOR}development = true\ncohort_floor = 1",
            etcd.table()
        );
        machines.iter().for_each(|machine| {
            std::fs::write(machine.host.path("coordinator.toml"), &config).unwrap()
        });
        let [for_nodes, for_clients] =
            ["--node --uses 3", "--uses 9"].map(|it| invite(&machines[0], it).unwrap());
        let coordinators = machines.each_ref().map(start_coordinator);
        for machine in &mut machines {
            let node = format!("[bibeam.node]\ncoordinator = '{}'", for_nodes.trim());
            up(machine, format!("{}{ALLOW_TARGET}{node}\n[wireguard]", etcd.table()));
        }
        settled(&machines, 3);

        let mut members = BTreeMap::new();
        for _ in ALL {
            let member = site.member(&ALL, &for_clients);
            members.insert(member.exit(&site), member);
        }
        assert_eq!(Vec::from_iter(members.keys().copied()), [3, 4, 5]);
        let members = Vec::from_iter(members.into_values());
        let pulses = members.iter().map(|own| Some(Pulse::start(&own.host, &site.target, TARGET)));
        Self { pulses: pulses.collect(), members, coordinators, etcd, machines, for_clients, site }
    }

    /// After `kill`, that machine's member has another exit in time, and the others lose nothing.
    fn outlive(mut self, dead: usize, kill: impl FnOnce(&mut Self)) {
        self.pulses[dead].take().unwrap().assert_nothing_lost();
        let member = &self.members[dead];
        // A client that sends nothing cannot know that its exit has gone.
        let _busy = member.host.spawn(member.host.command("ping").args(["-i0.2", "-c300", TARGET]));
        let (began, before) = (Instant::now(), member.connections());
        kill(&mut self);
        let member = &self.members[dead];
        eventually("its member to move", || member.connections() > before);
        assert_ne!(member.exit(&self.site), dead + 3);
        println!("the dead exit's member had traffic again after {:.1?}", began.elapsed());
        assert!(began.elapsed() < Duration::from_secs(30), "{:?}", began.elapsed());
        self.pulses.drain(..).flatten().for_each(Pulse::assert_nothing_lost);
    }
}

#[test]
fn a_fleet_outlives_the_whole_machine_that_leads_it() {
    let stage = Stage::new();
    let lead = settled(&stage.machines, 3);
    // It refuses nothing and closes nothing, as in a power cut.
    stage.outlive(lead, |stage| _ = sh(&stage.machines[lead].host, "ip link set lan down"));
}

#[test]
fn a_fleet_outlives_a_coordinator_the_leader_of_etcd_a_partition_and_an_exit() {
    let mut stage = Stage::new();
    let Stage { coordinators, etcd, machines, for_clients, site, .. } = &mut stage;
    let lead = settled(machines, 3);
    coordinators[lead] = None;
    let next = settled(machines, 3);
    assert_ne!(next, lead);
    site.member(&ALL, for_clients).exit(site);
    coordinators[lead] = start_coordinator(&machines[lead]);

    let first = (0..3).find(|at| etcd.0[*at].is_leader(&machines[*at].host)).unwrap();
    etcd.0[first].daemon = None;
    eventually("a change", || invite(&machines[first], "").is_ok());
    etcd.0[first].start(&machines[first].host).unwrap();
    eventually("it to be back", || {
        etcd.0[first].call(&site.hub, "kv/range", serde_json::json!({ "key": "AA==" }), "").is_ok()
    });

    // The leader's machine loses the other two. Its own clients still reach it.
    let cut = settled(machines, 3);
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
    assert_ne!(settled(machines, 2), cut);
    assert_contains(&machines[cut].refusal("peer add alone"), "etcd cannot be reached");
    machines[others[0]].run("peer add meanwhile");
    sh(&machines[cut].host, "nft delete table inet wall");
    eventually("it to catch up", || machines[cut].peer("meanwhile")["name"] == "meanwhile");
    settled(machines, 3);

    // An exit falls silent, with no word to anyone.
    stage.outlive(0, |Stage { machines: [dead, ..], .. }| {
        let pid = dead.data_plane_pid();
        drop(dead.control.take());
        kill_9(pid);
    });
}
