//! Static peers and the policy, on exits that share them.

use std::collections::BTreeSet;

use serde_json::json;

use super::*;
use crate::support::traffic::Pulse;

fn exits(site: &mut Site, etcd: &Etcd) -> [Exit; 2] {
    let mut exits = site.machines();
    for exit in &mut exits {
        up(exit, format!("{}{ALLOW_TARGET}[wireguard]\nendpoint = '192.0.2.3'", etcd.table()));
    }
    exits
}

fn keys_served(exit: &Exit) -> BTreeSet<String> {
    sh(&exit.host, "wg show penstock0 peers").lines().map(String::from).collect()
}

#[test]
fn a_peer_and_a_policy_made_at_one_exit_hold_at_the_other() {
    let mut site = Site::new();
    let etcd = site.etcd();
    let [one, other] = exits(&mut site, &etcd);
    let client = site.stock_client(&one.run("peer add phone").replace("192.0.2.3:", "192.0.2.4:"));
    assert_eq!(traffic::tcp(&client, &site.target, TARGET, 1 << 20), ip("198.51.100.4"));

    std::fs::write(one.host.path("policy.toml"), format!("{ALLOW_TARGET}deny_ports = [7]"))
        .unwrap();
    let is_open = || traffic::connect(&client, &site.target, (ip(TARGET), 7).into()).is_ok();
    one.run("policy set policy.toml");
    eventually("the port to close", || !is_open());
    other.run("reload");
    other.upgrade("");
    assert!(!is_open());
    assert_contains(&other.run("policy show"), "deny_ports = [7]");
    assert_contains(&one.refusal("policy set exit.toml"), "exit.toml:1: shards");
    one.run("policy clear");
    eventually("the port to open", is_open);

    std::thread::scope(|scope| {
        for (exit, letter) in [(&one, 'a'), (&other, 'b')] {
            scope.spawn(move || {
                (0..15).for_each(|number| _ = exit.run(&format!("peer add {letter}{number}")))
            });
        }
    });
    assert_contains(&other.refusal("peer add a3"), "another peer has that name");
    let peers: Vec<Value> = serde_json::from_str(&other.run("peer list --json")).unwrap();
    assert_eq!(
        BTreeSet::from_iter(peers.iter().map(|peer| peer["addresses"][0].to_string())).len(),
        31
    );
    one.run("peer set phone --quota 1KiB");
    eventually("the quota", || other.peer("phone")["state"] == "over_quota");
    one.run("peer remove phone");
    eventually("both to have the same", || {
        keys_served(&other).len() == 30 && keys_served(&one) == keys_served(&other)
    });
    let metrics = one.metrics();
    assert_contains(&metrics, "\npenstock_fleet_etcd_up 1\n");
    eventually("two members", || one.metrics().contains("\npenstock_fleet_members 2\n"));
}

#[test]
fn without_etcd_traffic_goes_on_and_changes_are_refused_and_a_compaction_is_caught_up_with() {
    let mut site = Site::new();
    let mut etcd = site.etcd();
    let [one, mut other] = exits(&mut site, &etcd);
    let client = site.stock_client(&one.run("peer add phone").replace("192.0.2.3:", "192.0.2.4:"));
    one.run("peer add old");
    let pulse = Pulse::start(&client, &site.target, TARGET);

    etcd.0[0].daemon = None;
    eventually("the loss to be noticed", || one.run("status").contains("etcd cannot be reached"));
    assert_contains(
        &one.refusal("peer add late"),
        "nothing can be changed now: etcd cannot be reached",
    );
    assert_contains(&other.refusal("upgrade"), "etcd cannot be reached");
    assert_eq!(sh(&one.host, "curl -s 127.0.0.1:9586/readyz"), "ready\n");
    assert_eq!(one.peer("old")["name"], "old");

    // The other is kept from etcd until what it has missed has been compacted away.
    sh(
        &other.host,
        "nft 'table inet wall { chain out { type filter hook output priority 0; tcp dport 2379 reject; }; }'",
    );
    etcd.0[0].start(&site.hub).unwrap();
    eventually("a change", || one.host.run(&mut one.command("peer remove old")).is_ok());
    one.run("peer add new");
    one.run("peer add newer");
    let revision = etcd.0[0].call(&site.hub, "maintenance/status", json!({}), "").unwrap()["header"]["revision"].take();
    etcd.0[0].call(&site.hub, "kv/compaction", json!({ "revision": revision }), "").unwrap();
    sh(&other.host, "nft delete table inet wall");
    eventually("the other to catch up", || keys_served(&other) == keys_served(&one));
    assert_contains(&other.log(), "etcd has compacted changes");
    eventually("a change there", || other.host.run(&mut other.command("peer add last")).is_ok());

    // A control that cannot read the store leaves its data plane as it is.
    etcd.0[0].daemon = None;
    drop(other.control.take());
    assert_contains(&other.refusal("up"), "the store cannot be opened: etcd cannot be reached");
    pulse.assert_nothing_lost();
    other.run("down");
}

#[test]
fn a_stock_client_follows_an_address_that_moves_from_a_dead_exit_to_another() {
    let mut site = Site::new();
    let etcd = site.etcd();
    let [mut one, other] = exits(&mut site, &etcd);
    sh(&one.host, "ip address add 192.0.2.100/24 dev lan");
    let file = one.run("peer add phone").replace("192.0.2.3:", "192.0.2.100:");
    let client = site.stock_client(&file);
    assert_eq!(traffic::tcp(&client, &site.target, TARGET, 1 << 16), ip("198.51.100.3"));

    let pid = one.data_plane_pid();
    drop(one.control.take());
    kill_9(pid);
    sh(&one.host, "ip address delete 192.0.2.100/24 dev lan");
    sh(&other.host, "ip address add 192.0.2.100/24 dev lan");
    sh(&client, "ip neighbour flush all");
    // 15 s of that are the client's own wait before a new handshake.
    sh(&client, format!("ping -c 1 -w 30 {TARGET}"));
    assert_eq!(traffic::tcp(&client, &site.target, TARGET, 1 << 16), ip("198.51.100.4"));
}

#[test]
fn an_etcd_that_has_gone_back_is_followed_and_a_peer_in_a_file_displaces_the_fleets() {
    let mut site = Site::new();
    let mut etcd = site.etcd();
    let [one, other] = exits(&mut site, &etcd);
    one.run("peer add kept");
    let mut restart = |between: &str| {
        etcd.0[0].daemon = None;
        sh(&site.hub, between);
        etcd.0[0].start(&site.hub).unwrap();
    };
    restart("cp -a etcd-192.0.2.1 snapshot");
    eventually("a change", || one.host.run(&mut one.command("peer add lost")).is_ok());
    eventually("it to spread", || keys_served(&other).len() == 2);
    restart("rm -r etcd-192.0.2.1; mv snapshot etcd-192.0.2.1");
    eventually("both to go back", || [&one, &other].map(|it| keys_served(it).len()) == [1, 1]);

    let key = "xTIBA5rboUvnH4htodjb6e697QjLERt1NAB4mZqp8Dg=";
    let peer = format!("name = 'kept'\npublic_key = '{key}'\nallowed_ips = '10.77.9.9'");
    other.write_config(format!("shards = 1\n{}[[wireguard.peer]]\n{peer}", etcd.table()));
    eventually("a reload", || other.host.run(&mut other.command("reload")).is_ok());
    assert_eq!(keys_served(&other), [key.to_owned()].into());
    assert_contains(&other.log(), "the fleet's peer is left out");
}

#[test]
fn members_that_give_one_address_are_told_so_and_do_not_fight_to_lead() {
    let mut site = Site::new();
    let etcd = site.etcd();
    let mut machines = site.machines::<2>();
    for machine in &mut machines {
        up(machine, format!("{}address = '127.0.0.1'\n[pilot.registry]", etcd.table()));
    }
    eventually("the cause", || machines[0].log().contains("another member listens on 127.0.0.1"));
    assert_eq!(leader("registry", || machines.iter().map(Exit::status).collect()), 1);
}
