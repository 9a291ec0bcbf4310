use super::*;

#[test]
fn an_independent_peer_gets_the_answers_that_the_protocol_promises() {
    let host = Host::new().unwrap();
    let output = host.output(python(&host, "api").env("PENSTOCK", PENSTOCK)).unwrap();
    let report = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && !report.contains("Ran 0 tests"), "{report}");
}

#[test]
fn given_certificates_are_reloaded_and_a_broken_pair_changes_nothing() {
    let mut coordinator = Exit::new();
    ["old", "new"].into_iter().for_each(|name| make_certificate(&coordinator.host, name));
    sh(&coordinator.host, "cp old.pem live.pem; cp new.key live.key");
    coordinator
        .write_config("[tls]\ncert_file = 'live.pem'\nkey_file = 'live.key'\n[bibeam.coordinator]");
    assert_contains(
        &coordinator.refusal("check"),
        "live.key is not the key of the first certificate",
    );
    sh(&coordinator.host, "cp old.key live.key");
    coordinator.up();
    let shows = |name: &str| {
        coordinator
            .host
            .sh(format!("curl -sf --tls-max 1.2 --cacert {name}.pem https://127.0.0.1:8443/readyz"))
            .is_ok()
    };

    sh(&coordinator.host, "cp new.pem live.pem");
    eventually("the pair to be refused", || {
        coordinator.log().contains("keeping the old TLS certificate")
    });
    assert!(shows("old") && !shows("new"));
    sh(&coordinator.host, "cp new.key live.key");
    eventually("the new certificate", || shows("new"));
}

#[test]
fn one_process_can_have_every_role_and_lose_them_on_a_reload() {
    let mut world = World::without_exit();
    let coordinator = "[bibeam.coordinator]\nlisten = 'https://0.0.0.0:8443'\nurl = 'https://192.0.2.1:8443'\ndevelopment = true";
    let node =
        "[bibeam.node]\ncoordinator = 'https://127.0.0.1:8443'\nroles = ['exit', 'forwarder']";
    world.exit.write_config(World::config(
        ALLOW_TARGET,
        &format!("{coordinator}\ncohort_floor = 2\n{node}"),
    ));
    let link = world.exit.run("invite");
    world.exit.up();
    let mut client = Client::start(world.neighbour(), &link);
    client.expect("1 of 2", 1);

    let exit = &world.exit;
    exit.write_config(World::config(
        ALLOW_TARGET,
        &format!("{coordinator}\ncohort_floor = 1\n{node}\n[pilot.registry]\n[pilot.beacon]\n[pilot.node]\nregistry = '127.0.0.1'\nsocket = 's'\n[half_tunnel.server]\nopen = true\nupstream = 'ws://127.0.0.1:8080/up'\n[netbore]\ndomain = 'a.test'\n[aero]\napi_key = 'k'"),
    ));
    exit.run("reload");
    traffic::tcp(client.connected(), &world.target, TARGET, 1 << 20);
    let (metrics, status) = (exit.metrics(), exit.run("status"));
    assert_eq!(metric_names(&metrics), documented_metrics().collect());
    assert_contains(&metrics, "\npenstock_node_sessions 1\n");
    assert_contains(&status, "1 live, with 1 members");

    exit.write_config(World::config(ALLOW_TARGET, ""));
    exit.run("reload");
    assert_eq!(
        sh(
            &exit.host,
            "wg show penstock0 peers; ip route show 100.64.0.0/16; ss -Htuln sport = :8443 or sport = :9000 or sport = :9001"
        ),
        ""
    );
    assert_contains(&exit.refusal("invite"), "there is no coordinator here");
}

#[test]
fn a_node_that_is_not_allowed_is_told_how_to_be() {
    let mut network = Network::new("");
    let link = network.invite("");
    let mut node = Exit { control: None, host: network.host() };
    let authority = network.coordinator.host.path(CA);
    node.write_config(format!("[bibeam.node]\ncoordinator = '{link}'"));
    node.up();
    eventually("the refusal", || {
        node.run("status").contains("needs one from `penstock invite --node`")
    });

    network.coordinator.write_config(format!(
        "[bibeam.coordinator]\nnodes = {}",
        node.status()["node"]["identity"]
    ));
    network.coordinator.run("reload");
    node.write_config(format!(
        "[bibeam.node]\ncoordinator = 'https://192.0.2.1:8443'\nca_file = {authority:?}"
    ));
    node.run("reload");
    wait_until_joined(&node);
    assert_eq!(network.coordinator.status()["data_plane_pid"], serde_json::Value::Null);
}
