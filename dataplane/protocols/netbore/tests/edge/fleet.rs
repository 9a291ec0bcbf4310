//! One edge, and what it is told of others.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use penstock_netbore::frame::Kind;
use penstock_netbore::*;
use penstock_websocket::http::Request;
use penstock_websocket::proxy::Visitor;
use serde_json::json;

use crate::simulator::*;
use crate::tunnels::agent;

const OTHER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 9)), 443);
const START_MS: u64 = START * 1000;

fn fleet() -> hop::Fleet {
    hop::Fleet { token: "ours".into(), certificate: Vec::new(), edges: vec![OTHER] }
}

fn in_a_fleet(test: impl Fn(&mut Sim)) {
    simulate(4, |sim| {
        sim.configure(|own| own.fleet = Some(fleet()));
        test(sim);
    });
}

/// `app` has an agent at the other edge, with this tunnel id and time.
fn locate(sim: &mut Sim, at: Option<(&str, u64)>) {
    let at = at.map(|(id, since_ms)| Whereabouts {
        presence: Presence { id: id.into(), since_ms },
        edge: OTHER,
    });
    sim.each_edge(|edge, net| edge.locate("app", at.as_ref(), net));
}

fn hops(sim: &Sim) -> bool {
    sim.edges.iter().find_map(|edge| edge.hop_for("App.T.example")) == Some(OTHER)
}

fn presences(sim: &mut Sim, reset: bool) -> Vec<Option<u64>> {
    let all = sim.edges.iter_mut().flat_map(|edge| edge.take_presences(reset, 10));
    all.map(|(_, presence)| presence.map(|own| own.since_ms)).collect()
}

fn mobile_agent(sim: &mut Sim) -> EndId {
    let mut greeting = handshake("app", &token(json!({})));
    greeting["meta"] = json!({"penstock": {"extensions": ["move"]}});
    sim.arrive(Ticket::default(), &greeting.to_string())
}

fn respond(sim: &mut Sim, agent: EndId) {
    sim.say(agent, Kind::ResponseHead, 1, br#"{"status":204,"headers":{}}"#);
    sim.say(agent, Kind::ResponseEnd, 1, &[]);
}

#[test]
fn a_name_that_is_active_elsewhere_is_held_and_followed_until_its_grace_ends() {
    in_a_fleet(|sim| {
        let rival = token(json!({"sub": "rival", "name": "app"}));
        locate(sim, Some(("x_1", START_MS)));
        assert_eq!((sim.standing("app"), hops(sim)), (Some((State::Active, true)), true));
        locate(sim, None);
        sim.pass(29_999);
        assert_eq!((sim.standing("app"), hops(sim)), (Some((State::Down, true)), true));
        let early = sim.agent("app", &rival);
        assert!(sim.verdict(early).starts_with("hostname-conflict"));
        sim.pass(1);
        assert_eq!((sim.standing("app"), hops(sim)), (None, false));
        let late = sim.agent("app", &rival);
        assert_eq!(sim.verdict(late), "ok");
    });
}

#[test]
fn an_agent_of_a_tunnel_that_does_not_have_the_name_gets_no_viewer() {
    in_a_fleet(|sim| {
        locate(sim, Some(("t_1", START_MS)));
        for (id, is_followed) in [(None, false), (Some("t_1"), true), (Some("t_2"), false)] {
            sim.reserve("app", id, false);
            assert_eq!(hops(sim), is_followed, "{id:?}");
        }
    });
}

#[test]
fn a_newer_agent_elsewhere_takes_the_viewers_and_the_older_finishes_its_requests() {
    in_a_fleet(|sim| {
        sim.reserve("app", Some("app"), false);
        let (old, viewer) = (agent(sim), sim.get());
        locate(sim, Some(("app", START_MS - 1)));
        assert!(!hops(sim));
        locate(sim, Some(("app", START_MS + 1)));
        sim.pass(5000);
        assert!(hops(sim) && sim[old].ending.is_none());
        respond(sim, old);
        sim.pass(200);
        assert_eq!(sim.status(viewer), Some(204));
        assert_eq!(sim.faults(old), ["0 tunnel-deleted"]);
    });
}

#[test]
fn an_agent_is_announced_as_newer_than_one_whose_edge_has_a_fast_clock() {
    in_a_fleet(|sim| {
        sim.reserve("app", Some("app"), true);
        locate(sim, Some(("app", START_MS + 60_000)));
        let (ours, later) = (agent(sim), Some(START_MS + 60_001));
        sim.pass(5000);
        assert!(!hops(sim) && sim[ours].ending.is_none());
        assert_eq!(presences(sim, false), [later]);
        assert_eq!((presences(sim, false), presences(sim, true)), (vec![], vec![later]));
        sim.tell(ours, Event::Closed);
        assert_eq!(presences(sim, false), [None]);
    });
}

#[test]
fn of_two_tunnels_that_took_one_name_at_once_the_first_keeps_it() {
    in_a_fleet(|sim| {
        let ours = agent(sim);
        locate(sim, Some(("x_1", START_MS + 1)));
        assert!(!hops(sim) && sim[ours].ending.is_none());
        locate(sim, Some(("x_1", START_MS - 1)));
        assert_eq!((sim.faults(ours), hops(sim)), (vec!["0 hostname-conflict".into()], true));
    });
}

#[test]
fn a_new_token_of_a_tunnel_that_is_not_known_yet_is_to_be_tried_again() {
    in_a_fleet(|sim| {
        let own = token(json!({"iss": "penstock", "sub": "t_1", "name": "app"}));
        let early = sim.agent("app", &own);
        assert!(sim.verdict(early).starts_with("unavailable"));
        sim.pass(10_000);
        let late = sim.agent("app", &own);
        assert!(sim.verdict(late).starts_with("bad-auth"));
    });
}

#[test]
fn a_viewer_that_waits_here_is_told_when_the_agent_has_gone_elsewhere() {
    in_a_fleet(|sim| {
        sim.configure(|own| own.agent_wait = std::time::Duration::from_secs(10));
        sim.reserve("app", Some("app"), false);
        let viewer = sim.get();
        locate(sim, Some(("app", START_MS)));
        assert_eq!(sim.status(viewer), Some(503));
    });
}

#[test]
fn a_draining_edge_takes_no_agent_and_sends_one_with_a_single_link_away_when_it_is_idle() {
    in_a_fleet(|sim| {
        let (old, viewer) = (agent(sim), sim.get());
        sim.configure(|own| own.is_draining = true);
        sim.pass(5000);
        let new = agent(sim);
        assert!(sim.verdict(new).starts_with("unavailable") && sim[old].ending.is_none());
        respond(sim, old);
        sim.pass(200);
        assert_eq!(sim.status(viewer), Some(204));
        assert_eq!(sim.faults(old), ["0 unavailable"]);
    });
}

#[test]
fn an_agent_that_is_told_to_move_serves_until_it_has_and_may_come_back() {
    in_a_fleet(|sim| {
        let old = mobile_agent(sim);
        sim.configure(|own| own.is_draining = true);
        sim.pass(20_000);
        assert!(matches!(sim.frames(old, 100)[..], [(Kind::Move, 0, _)]));
        assert_eq!(sim[old].ending, None);
        sim.configure(|own| own.is_draining = false);
        let new = mobile_agent(sim);
        sim.pass(1);
        assert!(sim.verdict(new) == "ok" && sim[old].ending.is_some());
    });
}

#[test]
fn a_preface_names_its_viewer_only_with_the_fleets_token() {
    let check = |text: &str| fleet().check(&Request::parse(text.as_bytes()).unwrap().unwrap().0);
    for proxy in [None, Some(OTHER.ip())] {
        let visitor = Visitor { address: "2001:db8::7".parse().unwrap(), proxy };
        let good = fleet().preface(visitor);
        assert_eq!(check(&good), Some(visitor));
        for (from, to) in [("ours", "our"), ("ours", "ourz"), ("Bearer", "Basic"), ("::7", "::z")] {
            assert_eq!(check(&good.replace(from, to)), None, "{to}");
        }
    }
    assert!(!format!("{:?}", fleet()).contains("ours"));
}
