//! Coordinators that serve one network.

use std::collections::BTreeSet;

use super::*;
use crate::support::traffic::Pulse;

/// Each machine is a coordinator and an exit, in one process.
fn network<const N: usize>(site: &mut Site, etcd: &Etcd, settings: &str) -> [Exit; N] {
    let (mut machines, config) =
        (site.machines::<N>(), format!("{}{ALLOW_TARGET}{COORDINATOR}{settings}", etcd.table()));
    machines[0].write_config(&config);
    let link = machines[0].run(&format!("invite --node --uses {N}"));
    for machine in &mut machines {
        up(machine, format!("{config}\n[bibeam.node]\ncoordinator = '{}'", link.trim()));
    }
    machines.iter().for_each(Exit::wait_until_ready);
    machines
}

#[test]
fn a_cohort_fills_through_three_coordinators_and_rotates_once() {
    let mut site = Site::new();
    let etcd = site.etcd();
    let machines =
        network::<3>(&mut site, &etcd, "development = true\ncohort_floor = 3\nrotation = '10s'");
    let link = machines[1].run("invite --uses 3");
    let members = [3, 4, 5, 3, 4, 5].map(|number| site.member(&[number], &link));
    let is_refused = |member: &&Member| member.daemon.stderr().contains("invite.exhausted");
    eventually("each to be in or out", || {
        members.iter().all(|it| it.connections() > 0 || is_refused(&it))
    });
    let (refused, members): (Vec<_>, Vec<_>) = members.iter().partition(is_refused);
    assert_eq!((refused.len(), members.len()), (3, 3));

    let places = members
        .iter()
        .map(|member| (member.exit(&site), sh(&member.host, "ip -4 -br address show bibeam0")));
    assert_eq!(BTreeSet::from_iter(places).len(), 3);
    let pulse = Pulse::start(&members[0].host, &site.target, TARGET);
    eventually("a rotation", || {
        members.iter().all(|member| member.daemon.stderr().contains("Renewed"))
    });
    pulse.assert_nothing_lost();
    let rotating = machines.iter().filter(|machine| machine.log().contains("go back to the gate"));
    assert_eq!(rotating.count(), 1);
    assert_contains(&machines[0].metrics(), "penstock_fleet_leader{role=\"coordinator\"}");
}

#[test]
fn a_key_rolls_over_an_invite_is_revoked_and_a_machine_drains_from_any_member() {
    let mut site = Site::new();
    let etcd = site.etcd();
    let machines = network::<2>(&mut site, &etcd, "development = true\ncohort_floor = 1");
    let lead = leader("coordinator", || machines.iter().map(Exit::status).collect());
    let (deputy, key) =
        (&machines[1 - lead], || machines[lead].status()["coordinator"]["key"].clone());
    let (old_key, old_link) = (key(), deputy.run("invite --uses 3"));
    let [first, other] = [(); 2].map(|()| site.member(&[3, 4], &old_link));
    assert_ne!(first.exit(&site), other.exit(&site));
    let pulse = Pulse::start(&first.host, &site.target, TARGET);
    deputy.run("store rotate-key");
    eventually("the new key", || key().is_string() && key() != old_key);
    eventually("both exits", || {
        machines[lead].status()["coordinator"]["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .all(|node| node["alive"] == true)
    });
    let second = site.member(&[4 - lead as u8], &old_link);
    second.exit(&site);
    pulse.assert_nothing_lost();

    // The leader's clients and its office both move.
    assert_contains(&machines[lead].run("drain"), "Drained");
    assert_eq!(sh(&machines[lead].host, "curl -s 127.0.0.1:9586/readyz"), "not ready\n");
    assert_eq!(deputy.status()["fleet"]["leaders"]["coordinator"], "here");
    for member in [&first, &other, &second] {
        eventually("a move", || member.exit(&site) == 4 - lead);
    }
    machines[lead].run("drain --undo");
    eventually("it to be back", || {
        sh(&machines[lead].host, "curl -s 127.0.0.1:9586/readyz") == "ready\n"
    });

    let invites: Vec<Value> = serde_json::from_str(&deputy.run("invite --list --json")).unwrap();
    let id = invites.iter().find(|invite| invite["node"] == false).unwrap()["id"].as_str().unwrap();
    machines[lead].run(&format!("invite --revoke {id}"));
    eventually("its members to be put out", || deputy.status()["node"]["sessions"] == 0);
}

#[test]
fn forgetting_the_earlier_keys_voids_unused_invites_and_keeps_the_members() {
    let mut site = Site::new();
    let etcd = site.etcd();
    let [machine] = network::<1>(&mut site, &etcd, "development = true\ncohort_floor = 1");
    let link = machine.run("invite --uses 2");
    let member = site.member(&[3], &link);
    member.exit(&site);
    machine.run("store rotate-key --forget");
    assert_eq!(machine.run("invite --list").matches(" void ").count(), 2);
    let late = site.member(&[3], &link);
    eventually("the refusal", || late.daemon.stderr().contains("invite.invalid"));
    site.member(&[3], &machine.run("invite")).exit(&site);
    member.exit(&site);
}

#[test]
fn a_member_with_nowhere_to_go_keeps_its_tunnel_through_a_drain_and_an_upgrade() {
    let mut site = Site::new();
    let etcd = site.etcd();
    let [machine] = network::<1>(&mut site, &etcd, "development = true\ncohort_floor = 1");
    let member = site.member(&[3], &machine.run("invite"));
    member.exit(&site);
    let pulse = Pulse::start(&member.host, &site.target, TARGET);
    assert_contains(&machine.refusal("drain --wait 1s"), "traffic still comes");
    machine.upgrade("");
    assert_eq!(machine.status()["node"]["sessions"], 1);
    pulse.assert_nothing_lost();
}
