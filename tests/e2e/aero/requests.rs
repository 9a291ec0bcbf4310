//! The routes, and what a client may not send.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use tungstenite::Message;

use super::*;
use crate::support::traffic;

#[test]
fn bad_messages_are_counted_and_then_close_the_tunnel() {
    let scene = Scene::with("", "api_key = 'k'\nmax_violations = 4\nmax_frame_payload = 1600");
    let (mut tunnel, sized) =
        (scene.dial(), |kind, len| [vec![0xa2, 3, kind, 0], vec![0; len]].concat());
    let harmless = [sized(0, 0), sized(0, 1600), sized(0x55, 256), sized(0x7f, 9)];
    let offences = [vec![0xa2, 3, 0], vec![0xa2, 2, 0, 0], sized(0, 1601), sized(1, 100_000)];
    tunnel.send(Message::text("hello")).unwrap();
    for message in [&harmless[..], &offences, &[sized(1, 2), vec![0; 4]]].concat() {
        tunnel.send(Message::binary(message)).unwrap();
    }
    let (messages, code) = until_closed(&mut tunnel);
    assert_eq!(
        (&messages[0], &messages[1][..6], code),
        (&sized(2, 2), &[0xa2, 3, 0x7f, 0, 0, 1][..], 1002)
    );
    assert_eq!(["too_large", "bad_version"].map(|reason| scene.drops(reason)), [2, 1]);
    scene.expect("/websocket_tunnels", 0);
}

#[test]
fn quotas_caps_and_silence_end_or_refuse_tunnels() {
    let scene = Scene::with("", "api_key = 'k'\nquota = '1MB'\nmax_tunnels = 1");
    let (exit, guest) = (&scene.world.exit, scene.guest(0.0));
    let second = scene.browser.enter(|| aero::dial(proxy(), "/eth/?apiKey=k"));
    assert_contains(&second.unwrap_err().to_string(), "429");
    let (mut near, mut far) =
        traffic::connect(&guest.host, &scene.world.target, (ip(TARGET), 0).into()).unwrap();
    std::thread::spawn(move || std::io::copy(&mut near, &mut std::io::sink()));
    assert!((0..100).any(|_| std::io::Write::write_all(&mut far, &[0; 1 << 20]).is_err()));
    eventually("the tunnel to end", || guest.bridge.as_ref().unwrap().has_ended());
    assert!(exit.total("aero", "sent_bytes") <= 1_000_000);

    exit.write_config(Scene::config(
        "",
        "api_key = 'k'\nidle_timeout = '1s'\nping_interval = '1h'",
    ));
    exit.run("reload");
    assert_eq!(
        until_closed(&mut scene.dial()),
        (vec![vec![0xa2, 3, 1, 0, 0, 0, 0, 0, 0, 0, 0, 1]], 1008)
    );
    let mut last = scene.dial();
    exit.write_config("shards = 2\n[http]\necho = 'ws://127.0.0.1:1/'");
    exit.run("reload");
    assert!([1001, 1008].contains(&until_closed(&mut last).1));
}

#[test]
fn an_imported_file_serves_its_routes_and_refuses_strangers() {
    let mut exit = Exit::new();
    let variables = "AERO_L2_PROXY_LISTEN_ADDR=127.0.0.1:8090\nAERO_L2_API_KEY=k\nALLOWED_ORIGINS=http://a.test";
    std::fs::write(exit.host.path("l2.env"), variables).unwrap();
    exit.write_config(exit.run("import l2.env") + "[aero.webrtc]");
    exit.up();
    let curl = |arguments: &str| {
        sh(&exit.host, format!("curl -s -m 1 -o body -w '%{{http_code}}' {arguments} || true"))
    };
    let upgrade = "-H Connection:upgrade -H Upgrade:websocket -H Sec-WebSocket-Version:13 \
                   -H Sec-WebSocket-Key:AAAAAAAAAAAAAAAAAAAAAA== -H Sec-WebSocket-Protocol:aero-l2-tunnel-v1";
    for (arguments, status) in [
        ("127.0.0.1:8090/healthz".into(), "200"),
        ("127.0.0.1:8090/l2".into(), "400"),
        (format!("{upgrade} -H Origin:http://b.test 127.0.0.1:8090/l2"), "401"),
        (format!("{upgrade} -H Origin:http://b.test 127.0.0.1:8090/l2?token=k"), "403"),
        (format!("{upgrade} -H Origin:http://a.test 127.0.0.1:8090/l2?token=k"), "101"),
        ("-d '{}' 127.0.0.1:8090/offer".into(), "401"),
        (r#"-d '{"type":"offer","sdp":"m=application "}' -H X-API-Key:k 127.0.0.1:8090/webrtc/offer"#.into(), "400"),
        ("-d '[]' 127.0.0.1:8090/session".into(), "400"),
        ("-d '{}' 127.0.0.1:8090/session".into(), "201"),
    ] {
        assert_eq!(curl(&arguments), status, "{arguments}");
    }
    let session: Value = sh(&exit.host, "cat body").parse().unwrap();
    assert_eq!(
        session["udpRelay"],
        json!({ "baseUrl": "http://127.0.0.1:8090", "authMode": "api_key" })
    );
    assert_contains(&exit.run("status"), "aero on 127.0.0.1:8090\n  auth        token");
}

#[test]
fn junk_frames_and_datagrams_harm_nobody() {
    let scene = Scene::with("", "api_key = 'k'\n[aero.webrtc]");
    let (guest, mut tunnel, mut rng) = (scene.guest(0.0), scene.dial(), StdRng::seed_from_u64(1));
    let socket = traffic::udp_socket(&scene.browser, (ip("192.0.2.2"), 0));
    for _ in 0..5000 {
        let len = rng.random_range(24..80u8);
        let mut packet = Vec::from_iter((0..len).map(|_| rng.random::<u8>()));
        socket
            .send_to(&[&[0, 1, 0, len - 20, 0x21, 0x12, 0xa4, 0x42], &packet[8..]].concat(), PROXY)
            .unwrap();
        packet[..4].copy_from_slice(&[0x45, 0, 0, len]);
        (packet[6], packet[7], packet[9]) =
            (packet[6] & 0x20, packet[7] & 1, [1, 6, 17, 47][usize::from(packet[9] % 4)]);
        packet[16..20].copy_from_slice(&[198, 51, 100, 2]);
        tunnel
            .send(Message::binary([&[0xa2, 3, 0, 0][..], &[2; 12], &[8, 0], &packet].concat()))
            .unwrap();
    }
    traffic::tcp(&guest.host, &scene.world.target, TARGET, 1 << 20);
    assert!(scene.drops("malformed") > 0 && scene.drops("no_session") > 0);
    assert_eq!(scene.world.exit.status()["data_plane_restarts"], 0);
}
