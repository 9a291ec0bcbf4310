//! What our own agent's name outlives, and who may have it.

use nix::sys::signal::Signal;
use serde_json::json;

use super::*;

const API: &str = "https://control.tunnel.test:8443";

/// Saves it as `ID.credential` for an agent, and returns its secret.
fn add_credential(edge: &Edge, id: &str, arguments: &str) -> String {
    let added = edge.exit.run(format!("credential add {id} --json {arguments}").trim());
    let secret = added.parse::<Value>().unwrap()["client_secret"].as_str().unwrap().to_owned();
    let file = edge.host().path(&format!("{id}.credential"));
    std::fs::write(file, format!("{id}:{secret}\n")).unwrap();
    secret
}

/// The arguments with which curl calls the API for a credential.
fn authorization(edge: &Edge, id: &str, secret: &str) -> String {
    let body =
        json!({"grant_type": "client_credentials", "client_id": id, "client_secret": secret});
    let answer: Value = edge.fetch(format!("-f --json '{body}' {API}/auth/token")).parse().unwrap();
    format!("--oauth2-bearer {}", answer["token"])
}

fn list(edge: &Edge, authorization: &str) -> Value {
    edge.fetch(format!("-f {authorization} {API}/tunnels/list")).parse().unwrap()
}

/// The standard error of an agent that must give up.
#[track_caller]
fn refusal(edge: &Edge, arguments: &str) -> String {
    let mut agent = edge.host().spawn(&mut edge.expose_command(arguments)).unwrap();
    assert_eq!((agent.wait().unwrap().code(), agent.stdout().as_str()), (Some(1), ""));
    agent.stderr()
}

#[track_caller]
fn wait_for_status(edge: &Edge, agent: &Agent, status: &str) {
    eventually(&format!("status {status}"), || edge.status(&agent.url) == status);
}

#[test]
fn a_cut_link_comes_back_with_the_same_name_within_grace_and_after_it() {
    let (exit, laptop) = (Exit::new(), Host::new().unwrap());
    exit.host.connect(("lan", &["192.0.2.1/24"]), &laptop, ("eth0", &["192.0.2.2/24"])).unwrap();
    let edge = Edge::on(exit, "anonymous = true\nheartbeat_timeout = '3s'\ngrace = '3s'");
    let mut command = laptop.command(PENSTOCK);
    command.args(["expose", "8080", "--control", "https://192.0.2.1:8443", "--ca-file"]);
    let (_origin, agent) =
        (origin(&laptop), Agent::start(&laptop, command.arg(edge.host().path(CA))));
    for status_when_restored in ["502", "404"] {
        wait_for_status(&edge, &agent, "200");
        sh(edge.host(), "ip link set lan down");
        wait_for_status(&edge, &agent, status_when_restored);
        sh(edge.host(), "ip link set lan up");
    }
    wait_for_status(&edge, &agent, "200");
    edge.assert_logs_are_discreet(&agent, &["192.0.2.2"]);
}

#[test]
fn a_credential_creates_lists_and_deletes_its_tunnels() {
    let edge = Edge::start("");
    let (_origin, secret) = (origin(edge.host()), add_credential(&edge, "ada", ""));
    let credentials = edge.exit.run("credential list");
    assert!(credentials.contains("ada") && !credentials.contains(&secret), "{credentials}");
    assert_contains(&refusal(&edge, "8080"), "credential");
    sh(edge.host(), "echo ada:wrong > wrong.credential");
    assert_contains(&refusal(&edge, "8080 --credential-file wrong.credential"), "credential");

    let mut command = edge.expose_command("8080 --name app");
    let mut agent =
        Agent::start(edge.host(), command.env("PENSTOCK_CREDENTIAL", format!("ada:{secret}")));
    assert_eq!(edge.status(&agent.url), "200");
    let ada = authorization(&edge, "ada", &secret);
    eventually("the tunnel to be active", || list(&edge, &ada)[0]["state"] == "ACTIVE");
    let tunnel = list(&edge, &ada)[0].take();
    assert_eq!(tunnel["public_hostname"], "app.tunnel.test");

    let target = json!({"tunnel_id": tunnel["tunnel_id"]});
    assert_eq!(edge.status(format!("{ada} --json '{target}' {API}/tunnels/delete")), "204");
    agent.daemon.wait().unwrap();
    agent.expect("deleted");
    assert_eq!((edge.status(&agent.url).as_str(), list(&edge, &ada)), ("404", json!([])));
    edge.assert_logs_are_discreet(&agent, &[&secret]);

    edge.exit.run("credential remove ada");
    assert_contains(&refusal(&edge, "8080 --credential-file ada.credential"), "credential");
}

#[test]
fn a_name_is_taken_until_its_agent_is_interrupted() {
    let edge = Edge::start("anonymous = true");
    let (_origin, mut first) = (origin(edge.host()), edge.expose("8080 --name app"));
    assert_contains(&refusal(&edge, "8080 --name app"), "app");
    signal(first.daemon.pid(), Signal::SIGINT);
    first.daemon.wait().unwrap();
    assert_eq!(edge.status(&first.url), "404");

    let second = edge.expose("http://127.0.0.1:8080 --name app --host-header inside --json");
    assert_eq!(second.url.parse::<Value>().unwrap()["public_url"], first.url);
    assert_eq!(edge.seen(&first)["headers"]["host"], "inside");
}

#[test]
fn names_survive_a_restart_of_the_edge() {
    let mut edge = Edge::start("anonymous = true");
    add_credential(&edge, "ada", "--name kept");
    let (_origin, random) = (origin(edge.host()), edge.expose("8080"));
    let mut away = edge.expose("8080 --name away");
    kill_9(away.daemon.pid());
    away.daemon.wait().unwrap();

    assert!(edge.exit.control.take().unwrap().terminate().unwrap().success());
    edge.exit.up();
    // A stranger has not the token that the killed agent left.
    sh(edge.host(), "mv .local/state/penstock/expose remembered");
    for name in ["kept", "away"] {
        assert_contains(&refusal(&edge, &format!("8080 --name {name}")), name);
    }
    sh(edge.host(), "cp remembered/*.token .local/state/penstock/expose");
    wait_for_status(&edge, &edge.expose("8080 --name away"), "200");
    let kept = edge.expose("8080 --name kept --credential-file ada.credential");
    assert_eq!(edge.seen(&kept)["headers"]["host"], "kept.tunnel.test:8443");
    wait_for_status(&edge, &random, "200");
}

#[test]
fn traffic_goes_on_without_control_and_returns_after_a_crash_of_the_data_plane() {
    let mut edge = Edge::start("");
    let (_origin, secret) = (origin(edge.host()), add_credential(&edge, "ada", ""));
    let agent = edge.expose("8080 --credential-file ada.credential");
    let (ada, data_plane) = (authorization(&edge, "ada", &secret), edge.exit.data_plane_pid());
    let script = format!("{} -f {}/together/2", Edge::curl(), agent.url);
    let mut waiting = edge.host().spawn(edge.host().command("sh").args(["-c", &script])).unwrap();
    eventually("the request to reach the origin", || {
        sh(edge.host(), "curl -sSf 127.0.0.1:8080/waiting") == "1"
    });

    drop(edge.exit.control.take());
    assert_eq!(edge.status(&agent.url), "200");
    assert_eq!(edge.status(format!("{ada} {API}/tunnels/list")), "503");
    edge.exit.up();
    eventually("control to learn the state", || list(&edge, &ada)[0]["state"] == "ACTIVE");
    assert_eq!(edge.fetch(format!("{}/together/2", agent.url)), "met\n");
    assert!(waiting.wait().unwrap().success() && waiting.stdout() == "met\n");
    assert_eq!(edge.exit.data_plane_pid(), data_plane);

    kill_9(data_plane);
    eventually("a restart", || edge.exit.status()["data_plane_restarts"] == 1);
    wait_for_status(&edge, &agent, "200");
    edge.assert_logs_are_discreet(&agent, &[&secret]);
}
