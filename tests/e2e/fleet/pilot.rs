//! Registries and beacons, under Pilot's own daemons.

use penstock_lab::pilot;

use super::*;

#[test]
fn daemons_on_two_registries_meet_through_two_beacons_and_outlast_the_leader() {
    let mut site = Site::new();
    let etcd = site.etcd();
    let mut machines = site.machines::<2>();
    for machine in &mut machines {
        up(machine, format!("{}[pilot.registry]\n[pilot.beacon]", etcd.table()));
    }
    for (machine, other) in machines.iter().zip(["192.0.2.4:9001", "192.0.2.3:9001"]) {
        eventually("the other beacon", || {
            machine.status()["beacon"]["peers"] == serde_json::json!([other])
        });
    }
    let lead = leader("registry", || machines.iter().map(Exit::status).collect());
    let hosts = [site.host(&[]), site.host(&[])];
    sh(
        &hosts[0],
        "nft 'table inet wall { chain in { type filter hook input priority 0; ip saddr 192.0.2.6 drop; }; }'",
    );
    sh(
        &hosts[1],
        "nft 'table inet wall { chain in { type filter hook input priority 0; ip saddr 192.0.2.5 drop; }; }'",
    );
    // The second is at the deputy.
    let _daemons = [(1, 3 + lead), (2, 4 - lead)].map(|(number, machine)| {
        let at = format!("192.0.2.{machine}");
        let flags = format!(
            "-registry {at}:9000 -beacon {at}:9001 -listen 0.0.0.0:4000 -public -hostname n{number}"
        );
        pilot::start_daemon(&hosts[usize::from(number) - 1], number, &flags).unwrap()
    });
    let ask = |words: &str| {
        let mut command = pilot::command(&hosts[1], 2, "pilotctl").unwrap();
        command.env("PILOT_REGISTRY", format!("192.0.2.{}:9000", 4 - lead)).arg("--json");
        let answer = hosts[1].run(command.args(words.split(' '))).unwrap_or_default();
        answer.parse::<Value>().unwrap_or_default()["data"].take()
    };
    eventually("an echo", || ask("send n1 7 --data hello --timeout 15s")["response"] == "hello");
    // The leader was told where a daemon at its deputy really is.
    machines[lead].run("store export backup");
    assert_contains(&sh(&machines[lead].host, "grep n2 backup"), "192.0.2.6:4000");

    machines[lead].run("down");
    eventually("the other to know both", || ask("find n1")["node_id"] == 1);
    eventually("the beacon to be alone", || {
        machines[1 - lead].status()["beacon"]["peers"] == serde_json::json!([])
    });
}
