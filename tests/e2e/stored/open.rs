//! Runs today's program on a copy of an archive.

use std::net::TcpStream;

use tungstenite::ClientRequestBuilder;

use super::*;
use crate::support::traffic;

pub fn check(archive: &Path) {
    let mut scene = Scene::new();
    scene.sh(format!("tar -xf {archive:?}; mkdir 1"));
    turn_back_the_clock(&scene);
    let authority = scene.sh("cat state/ca.pem; rm state/ca.pem");

    // With no coordinator to ask, the grant can only have come from the store.
    scene.sh(CUT_OFF_COORDINATOR);
    scene.world.exit.up();
    assert_eq!(scene.sh("cat state/ca.pem"), authority);
    carry(&mut scene, "member.conf");
    scene.sh("nft delete table inet wall");
    scene.world.exit.wait_until_ready();

    assert_holds(
        &scene.describe(),
        &scene.json("cat expected.json"),
        &archive.display().to_string(),
    );
    carry(&mut scene, "phone.conf");
    assert_eq!(scene.json("penstock peer add next --json")["addresses"][0], "10.77.0.5/32");
    // Its invite is spent, so no new identity would get in.
    let settings = |file: String| {
        Vec::from_iter(file.lines().filter(|line| line.contains(" = ")).map(String::from))
    };
    assert_eq!(settings(scene.join("member", "")), settings(scene.sh("cat member.conf")));
    netbore(&scene);
    pilot(&scene);
    aero(&scene);
    acme_account(&scene);
}

/// Grants, tokens and certificates expire, so the host's programs are shown the archive's own time.
fn turn_back_the_clock(scene: &Scene) {
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/stored/clock.c");
    scene.sh(format!(
        r#"cc -shared -fPIC -DOFFSET="$(($(cat made-at) + 1 - $(date +%s)))" -o clock.so {source:?}
           mkdir /run/etc; echo "$HOME/clock.so" > /run/etc/ld.so.preload
           mount -t overlay -o lowerdir=/run/etc:/etc overlay /etc"#
    ));
}

/// A later release may show more fields, but no fewer.
#[track_caller]
fn assert_holds(found: &Value, expected: &Value, place: &str) {
    match (found, expected) {
        (Value::Object(_), Value::Object(fields)) => {
            fields.iter().for_each(|(name, field)| {
                assert_holds(&found[name], field, &format!("{place}/{name}"))
            });
        }
        (Value::Array(items), Value::Array(wanted)) if items.len() == wanted.len() => {
            items.iter().zip(wanted).for_each(|(item, wanted)| assert_holds(item, wanted, place));
        }
        _ => assert_eq!(found, expected, "{place}"),
    }
}

fn carry(scene: &mut Scene, file: &str) {
    let client = scene.world.client_from(&scene.sh(format!("cat {file}")));
    traffic::tcp(&client, &scene.world.target, TARGET, 1);
}

fn netbore(scene: &Scene) {
    let create =
        format!("curl --oauth2-bearer $(cat recreate.token) --json '{{}}' {API}/tunnels/create");
    assert_eq!(scene.json(create)["public_hostname"], "waiting.tunnel.test");
    // It has no credential, only the token that it remembers.
    drop(scene.expose(""));
    scene.sh(format!(
        r#"curl --json "{{\"grant_type\": \"client_credentials\", \"client_id\": \"ada\",
            \"client_secret\": \"$(cut -d : -f 2 ada.credential)\"}}" {API}/auth/token"#
    ));
    assert_contains(&scene.sh("penstock credential add eve --name kept 2>&1 || true"), "ada");
}

fn pilot(scene: &Scene) {
    let mut registry = Registry::connect(scene.host()).unwrap();
    assert_eq!([3, 5].map(|node| registry.register(&[node; 32]).unwrap().0), [3, 5]);
    let invites =
        scene.registry_as(3, "poll_invites:3", json!({"type": "poll_invites", "node_id": 3}));
    assert_holds(&invites, &json!({"invites": [{"network_id": 1, "inviter_id": 2}]}), "invites");
    let inbox =
        scene.registry_as(4, "poll_handshakes:4", json!({"type": "poll_handshakes", "node_id": 4}));
    assert_holds(
        &inbox,
        &json!({"requests": [{"from_node_id": 1, "justification": "hello"}]}),
        "inbox",
    );
    // The node takes an answer only to a request that it remembers.
    scene.registry_as(
        4,
        "respond:4:1",
        json!({"type": "respond_handshake", "node_id": 4, "peer_id": 1, "accept": true}),
    );
    eventually("the answer", || scene.pilotctl("trust")["total"] == 2);

    let create = |name| json!({"type": "create_network", "node_id": 0, "name": name, "join_rule": "open", "admin_token": "test-only"});
    assert_contains(&registry.call(create("club")).unwrap_err().to_string(), "already exists");
    assert_eq!(registry.call(create("next")).unwrap()["network_id"], 2);
}

fn aero(scene: &Scene) {
    let ticket = &scene.json("cat aero.json")["udpRelay"]["token"];
    scene.sh(format!("curl --oauth2-bearer {ticket} {AERO}/webrtc/ice"));
    let cookie = scene.sh("awk '/aero_session/ { printf \"%s=%s\", $6, $7 }' aero.cookies");
    let request = ClientRequestBuilder::new(format!("ws://{AERO}/l2").parse().unwrap())
        .with_header("Origin", format!("http://{AERO}"))
        .with_header("Cookie", cookie)
        .with_sub_protocol("aero-l2-tunnel-v1");
    tungstenite::client(request, scene.host().enter(|| TcpStream::connect(AERO)).unwrap()).unwrap();
}

/// The authority is gone, so the order fails, but only after the account has been read.
fn acme_account(scene: &Scene) {
    scene.sh("rm state/acme/certificate.json; penstock reload");
    eventually("an order to fail", || scene.world.exit.log().contains("127.0.0.1:14000"));
    let log = scene.world.exit.log();
    assert!(!log.contains("new ACME account") && !log.contains("damaged"), "{log}");
}
