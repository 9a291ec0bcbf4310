//! Has today's program write one of every kind of record.

use super::*;
use crate::acme::{Pebble, dnsmasq};
use crate::support::traffic;

/// The start of each kind's key in the store.
const KINDS: &str = "wireguard.private_key wireguard.next_host wireguard.peers wireguard.usage
    tls.ca_key tls.ca_certificate aero.session_secret aero.ticket_secret
    bibeam.signing_key bibeam.redaction_key bibeam.identity_key bibeam/invite/ bibeam/member/
    bibeam/owner/ bibeam/peer/ bibeam/cohort/ bibeam/seat/ bibeam/vacated/ bibeam/node/given
    bibeam/node/spent pilot/node/ pilot/key/ pilot/hostname/ pilot/tally pilot/trust/ pilot/trusted/
    pilot/asked/ pilot/inbox/ pilot/network/ pilot/network-name/ pilot/last-network pilot/member/
    pilot/invites/ pilot-node/keys pilot-node/profile pilot-node/trusted/ pilot-node/pending/
    pilot-node/asked/ pilot-node/managed/ netbore.root_key netbore.signing_key netbore/key-set
    netbore/credential/ netbore/kept/ netbore/tunnel/";

/// Fields of [`Scene::describe`] that tell of the present, and are not stored.
const FLEETING: [&str; 7] =
    ["state", "endpoint", "last_handshake", "received_bytes", "sent_bytes", "last_seen", "version"];

const CONFIG: &str = "state_dir = 'state'
shards = 1
[egress]
allow = '198.51.100.0/24'
[wireguard]
endpoint = '192.0.2.1'
[pilot.registry]
admin_token = 'test-only'
[pilot.beacon]
[pilot.node]
registry = '127.0.0.1'
beacon = '127.0.0.1'
socket = '1/s'
inbox_dir = '1/.pilot'
[netbore]
listen = 'https://0.0.0.0:9443'
domain = 'tunnel.test'
jwks_url = 'http://127.0.0.1:8081/keys.json'
[aero]
listen = 'ws://192.0.2.1:8090'
public_sessions = true
[aero.webrtc]
[http]
echo = 'wss://echo.test:9444/echo'
[tls.acme]
directory = 'https://127.0.0.1:14000/dir'
accept_terms = true
ca_file = 'pebble.pem'
names = 'echo.test'
[bibeam.coordinator]
url = 'https://192.0.2.1:8443'
development = true
cohort_floor = 1
rotation = '7d'
";

/// Leaves `state.tar.xz` in the scene's home.
pub fn make() -> Scene {
    let mut scene = Scene::new();
    let host = scene.host();
    let _servers = (dnsmasq(host), Pebble::start(host, 365 * 86_400, false));
    scene.world.exit.write_config(CONFIG);
    scene.sh(r#"mkdir 1; printf "[bibeam.node]\ncoordinator = '%s'\n" "$(penstock invite --node)" >> exit.toml"#);
    scene.world.exit.up();
    scene.world.exit.wait_until_ready();

    let _issuer = netbore(&scene);
    pilot(&scene);
    wireguard_and_bibeam(&mut scene);
    scene.sh(format!("curl -X POST -c aero.cookies -o aero.json {AERO}/session"));
    eventually("the key set", || scene.world.exit.status()["netbore"]["key_set"]["keys"] == 1);
    eventually("the certificate", || {
        scene.describe()["certificate"].as_str().is_some_and(|shown| {
            let stored = std::fs::read_to_string(scene.host().path("state/acme/certificate.json"));
            stored.is_ok_and(|stored| stored.contains(shown.lines().nth(1).unwrap()))
        })
    });

    let mut expected = scene.describe();
    forget_the_fleeting(&mut expected);
    std::fs::write(scene.host().path("expected.json"), format!("{expected:#}")).unwrap();
    // A node that could say goodbye would lose its clients.
    scene.sh(format!("{CUT_OFF_COORDINATOR}; penstock down; date +%s > made-at"));
    for kind in KINDS.split_whitespace() {
        scene.sh(format!("grep -qF {kind} state/store.redb"));
    }
    scene.sh(
        "tar --sparse -cJf state.tar.xz state client exit.toml pebble.pem expected.json made-at \
              *.conf *.token *.credential aero.*",
    );
    scene
}

fn forget_the_fleeting(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(forget_the_fleeting),
        Value::Object(fields) => {
            fields.retain(|name, _| !FLEETING.contains(&name.as_str()));
            fields.values_mut().for_each(forget_the_fleeting);
        }
        _ => {}
    }
}

fn wireguard_and_bibeam(scene: &mut Scene) {
    scene.sh("penstock peer add phone > phone.conf
              penstock peer add gone; penstock peer remove gone
              penstock peer add 'Zoë' --rate 20Mbit --quota 10GiB --expires 2100-01-01
              penstock invite --uses 40 --expires none");
    let member = scene.join("member", scene.sh("penstock invite").trim());
    std::fs::write(scene.host().path("member.conf"), member).unwrap();
    let invite = scene.json("penstock invite --json");
    scene.join("revoked", invite["link"].as_str().unwrap());
    scene.sh(format!("penstock invite --revoke {}", invite["id"]));
    eventually("one grant", || scene.world.exit.status()["node"]["sessions"] == 1);
    for file in ["phone.conf", "member.conf"] {
        let client = scene.world.client_from(&scene.sh(format!("cat {file}")));
        traffic::tcp(&client, &scene.world.target, TARGET, 100_000);
    }
    // So that no late packet adds to their usage.
    scene.sh("ip link set wan down");
}

/// Returns the server of `jwks_url`.
fn netbore(scene: &Scene) -> Daemon {
    let secret = &scene.json("penstock credential add ada --name kept --json")["client_secret"];
    let body =
        json!({"grant_type": "client_credentials", "client_id": "ada", "client_secret": secret});
    let token = &scene.json(format!("curl --json '{body}' {API}/auth/token"))["token"];
    let body = json!({"requested_name": "waiting", "management_token": token});
    let tunnel = scene.json(format!("curl --json '{body}' {API}/tunnels/create"));
    scene.sh(format!(
        "echo ada:{secret} > ada.credential; echo {token} > management.token
         echo {} > recreate.token; curl -o keys.json {API}/.well-known/jwks.json",
        tunnel["recreate_token"]
    ));
    // It is killed, so it keeps its name.
    drop(scene.expose("--credential-file ada.credential"));
    let mut issuer = scene.command("exec busybox httpd -f -p 127.0.0.1:8081");
    scene.host().spawn(&mut issuer).unwrap()
}

/// Node 1 trusts 2, has been asked by 3, and has asked 4.
fn pilot(scene: &Scene) {
    let mut registry = Registry::connect(scene.host()).unwrap();
    (2..=4).for_each(|node| assert_eq!(registry.register(&[node; 32]).unwrap().0, u32::from(node)));
    let rules =
        r#"{"links":5,"cycle":"24h","prune":1,"prune_by":"score","fill":1,"fill_how":"random"}"#;
    for node in [2, 3] {
        let request = json!({"type": "request_handshake", "from_node_id": node, "to_node_id": 1, "justification": "please"});
        scene.registry_as(node, &format!("handshake:{node}:1"), request);
    }
    eventually("the requests", || {
        scene.pilotctl("pending").to_string().matches("please").count() == 2
    });
    for command in [
        "approve 2",
        "handshake 4 hello",
        "set-hostname alpha",
        "set-public",
        &format!("extras network create --name club --join-rule open --rules {rules}"),
        "extras network policy 1 --allowed-ports 7,1000",
    ] {
        scene.pilotctl(command);
    }
    scene.registry_as(
        2,
        "report_trust:2:1",
        json!({"type": "report_trust", "node_id": 2, "peer_id": 1}),
    );
    scene.registry_as(
        2,
        "join_network:2:1",
        json!({"type": "join_network", "node_id": 2, "network_id": 1}),
    );
    scene.registry_as(2, "set_tags:2", json!({"type": "set_tags", "node_id": 2, "tags": ["red"]}));
    let request = json!({"type": "invite_to_network", "network_id": 1, "inviter_id": 2, "target_node_id": 3, "admin_token": "test-only"});
    scene.registry_as(2, "invite:2:1:3", request);
    scene.pilotctl("extras network join 1");
    scene.pilotctl("extras member-tags set --net 1 --node 2 --tags blue");
}
