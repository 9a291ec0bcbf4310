//! Viewers and agents across an upgrade of the edge.

use super::*;

/// Its hash. In a pipe, a failure would give the hash of nothing.
fn whole_download(edge: &Edge, agent: &Agent) -> String {
    edge.fetch(format!("-f {}/noise/64 -o whole; sha256sum < whole; rm whole", agent.url))
}

/// A download that stops at its start until the file `go` is there, and then prints its hash.
fn held_download(edge: &Edge, agent: &Agent) -> Daemon {
    let script = format!(
        "rm -f go; {} -f {}/noise/64 | {{ dd bs=1 count=1 status=none; echo started >&2; \
         until [ -e go ]; do sleep 0.05; done; cat; }} | sha256sum",
        Edge::curl(),
        agent.url
    );
    let mut download = edge.host().spawn(edge.host().command("sh").args(["-c", &script])).unwrap();
    download.wait_until("its first byte", |own| own.stderr().contains("started")).unwrap();
    download
}

#[test]
fn no_viewer_fails_and_a_download_finishes_in_the_old_process() {
    let edge = Edge::start("anonymous = true");
    let (_origin, agent) = (origin(edge.host()), edge.expose("8080"));
    let whole = whole_download(&edge, &agent);
    let mut download = held_download(&edge, &agent);
    // Each run has a new connection, and uses it again.
    let script = format!(
        "until [ -e go ]; do {} -f --fail-early '{}/request/[1-10]' {CONTROL}/.well-known/jwks.json; done >/dev/null",
        Edge::curl(),
        agent.url
    );
    let mut viewer = edge.host().spawn(edge.host().command("sh").args(["-ec", &script])).unwrap();
    for moves in 1..=2 {
        edge.exit.upgrade("");
        eventually("the agent", || agent.daemon.stderr().matches("Reconnected").count() == moves);
    }
    assert_eq!(edge.exit.status()["draining"], true);
    sh(edge.host(), "touch go");
    assert!(viewer.wait().unwrap().success(), "{}", viewer.stderr());
    download.wait().unwrap();
    assert_eq!(download.stdout(), whole);
    edge.exit.wait_until_drained();
    assert!(!agent.daemon.stderr().contains("lost"), "{}", agent.daemon.stderr());
    assert_eq!(edge.status(&agent.url), "200");
}

#[test]
fn an_agent_with_one_link_keeps_it_for_a_download_and_a_viewer_waits_for_its_next() {
    let edge = Edge::start("anonymous = true");
    std::fs::write(edge.host().path("agent.toml"), "[netbore.agent]\nextensions = false").unwrap();
    let (_origin, agent) = (origin(edge.host()), edge.expose("8080 -c agent.toml"));
    let whole = whole_download(&edge, &agent);
    let mut download = held_download(&edge, &agent);
    edge.exit.upgrade("");
    sh(edge.host(), "touch go");
    download.wait().unwrap();
    assert_eq!(download.stdout(), whole);
    edge.seen(&agent);

    // A viewer that has waited long counts for more than a download that does not end.
    let _stuck = held_download(&edge, &agent);
    (0..2).for_each(|_| edge.exit.upgrade(""));
    edge.seen(&agent);
}
