//! Our client with our server.

use std::io::ErrorKind;
use std::sync::Mutex;
use std::time::Duration;

use super::*;

#[test]
fn curl_goes_through_socks5_by_name_and_by_either_family_and_is_told_why_not() {
    let exit = server("wss", "");
    let (host, _web) = (
        &exit.host,
        nginx(&exit.host, "http { server { listen [::]:8080 ipv6only=off; root .; } }"),
    );
    sh(host, "head -c 3000000 /dev/urandom > page");
    for extensions in [true, false] {
        let keys = format!("extensions = {extensions}\nsocks5_user = 'u'\nsocks5_password = 'p'");
        let mut client = Client::start(host, "wss", PORTS, &keys);
        let curl = |login: &str, site: &str| {
            host.sh(format!("curl -sSg -x socks5h://{login}@127.0.0.1:1080 -o got http://{site}/page && cmp got page && rm got"))
        };
        ["localhost:8080", "127.0.0.1:8080", "[::1]:8080"]
            .into_iter()
            .for_each(|site| _ = curl("u:p", site).unwrap());
        assert!(curl("u:wrong", "localhost:8080").is_err());
        for (site, code) in [("127.0.0.1:9", 5), ("10.0.0.1", 2), ("[::ffff:10.0.0.1]", 2)] {
            let error = curl("u:p", site).unwrap_err().to_string();
            assert_eq!(error.contains(&format!(" ({code})\n")), extensions, "{error}");
        }
        assert_eq!(
            (&client.own()["extended"], &client.own()["encrypted"]),
            (&extensions.into(), &extensions.into())
        );
        eventually("only the legs to be left", || client.status()["shards"][0]["connections"] == 2);
        client.daemon.terminate().unwrap();
    }
    assert_eq!(exit.total("http", "drops/egress_reserved"), 4);
    assert!(!exit.log().contains("s3cret") && !exit.run("status --json").contains("s3cret"));
}

#[test]
fn a_reply_after_a_half_close_arrives_and_a_reset_stays_one() {
    let exit = server("ws", "");
    let (_client, target) =
        (Client::start(&exit.host, "ws", PORTS, ""), listen(&exit.host, TARGET_PORT));
    for near_ends_first in [true, false] {
        let mut ends = pair(&exit.host, &target);
        ends.rotate_left(near_ends_first.into());
        let [mut answerer, mut asker] = ends;
        asker.write_all(b"question").and(asker.shutdown(Shutdown::Write)).unwrap();
        assert_eq!(std::io::read_to_string(&answerer).unwrap(), "question");
        carry(&answerer, &asker, 8, drop);
        answerer.write_all(b"answer").unwrap();
        drop(answerer);
        assert_eq!(std::io::read_to_string(&asker).unwrap(), "answer");
    }
    let [mut near, mut far] = pair(&exit.host, &target);
    far.write_all(b"half").and(near.read_exact(&mut [0; 4])).unwrap();
    socket2::SockRef::from(&far).set_linger(Some(Duration::ZERO)).unwrap();
    drop(far);
    assert_eq!(near.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
    eventually("every socket to be freed", || connections(&exit) == 2);
}

/// Passes connections to each of `PORTS` from the port 100 above it, and keeps their sockets.
fn relay(host: &Host, sockets: &Mutex<Vec<[TcpStream; 2]>>, work: impl FnOnce([u16; 2])) {
    let listeners = PORTS.map(|port| (listen(host, port + 100), port));
    std::thread::scope(|scope| {
        for (listener, port) in &listeners {
            scope.spawn(move || {
                for near in listener.incoming().map_while(Result::ok) {
                    let ends = [near, connect(host, *port)];
                    for way in [0, 1] {
                        let (mut from, mut to) =
                            (ends[way].try_clone().unwrap(), ends[1 - way].try_clone().unwrap());
                        std::thread::spawn(move || {
                            (std::io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both))
                        });
                    }
                    sockets.lock().unwrap().push(ends);
                }
            });
        }
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            work(PORTS.map(|port| port + 100))
        }));
        listeners.iter().for_each(|(listener, _)| {
            _ = socket2::SockRef::from(listener).shutdown(Shutdown::Both)
        });
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    });
}

#[test]
fn a_gibibyte_arrives_whole_while_legs_are_cut_fifty_times() {
    let exit = server("wss", "");
    let (host, sockets) = (&exit.host, &Mutex::default());
    relay(host, sockets, |ports| {
        let (client, target) =
            (Client::start(host, "wss", ports, "legs = 2"), listen(host, TARGET_PORT));
        let ([near, far], mut cuts) = (pair(host, &target), 0);
        // What the relay holds at that moment is lost.
        let mut cut = |done: usize| {
            if done % 20 == 19 {
                eventually("four legs", || sockets.lock().unwrap().len() == 4);
                sockets
                    .lock()
                    .unwrap()
                    .remove(cuts % 3)
                    .iter()
                    .for_each(|socket| _ = socket.shutdown(Shutdown::Both));
                cuts += 1;
            }
        };
        carry(&near, &far, 512, &mut cut);
        carry(&far, &near, 512, &mut cut);
        eventually("the last leg", || client.own()["legs"] == 4);
        assert_eq!(cuts, 50);
        assert!(total(&client.status(), "half_tunnel_client", "resumes") >= 45);
        assert_eq!(exit.total("half_tunnel_server", "handshakes"), 1);
    });
}

#[test]
fn a_leg_that_falls_silent_is_replaced_and_its_stream_goes_on() {
    let exit = server("ws", "");
    let (client, target) =
        (Client::start(&exit.host, "ws", PORTS, ""), listen(&exit.host, TARGET_PORT));
    let ends = pair(&exit.host, &target);
    let port = sh(&exit.host, "ss -Htn dport = :8444 | awk '{ sub(/.*:/, \"\", $4); print $4 }'");
    sh(
        &exit.host,
        format!(
            "nft 'table inet hole {{ chain in {{ type filter hook input priority 0; tcp sport {0} drop; tcp dport {0} drop; }}; }}'",
            port.trim()
        ),
    );
    carry_both_ways(&ends, 4);
    assert_eq!(total(&client.status(), "half_tunnel_client", "resumes"), 1);
}

#[test]
fn a_destination_that_does_not_read_stalls_no_other_stream() {
    let exit = server("ws", "");
    let target = listen(&exit.host, TARGET_PORT);
    for extensions in [true, false] {
        let mut client =
            Client::start(&exit.host, "ws", PORTS, &format!("extensions = {extensions}"));
        let [mut near, mut far] = pair(&exit.host, &target);
        near.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
        let written: usize = (0..4000).map_while(|_| near.write(&[7; 1 << 16]).ok()).sum();
        assert!(written < 64 << 20, "{written}");
        carry_both_ways(&pair(&exit.host, &target), 8);
        // Without credit, the stalled stream had to go.
        assert_eq!(far.read_exact(&mut vec![0; written]).is_ok(), extensions);
        client.daemon.terminate().unwrap();
    }
    assert_eq!(exit.total("half_tunnel_server", "drops/stream_overflow"), 1);
}

#[test]
fn streams_outlast_control_and_a_reload_and_a_new_data_plane_gets_a_new_session() {
    let mut exit = server("wss", "");
    let (control, target) = (exit.control.take(), listen(&exit.host, TARGET_PORT));
    let (client, ends) = (Client::start(&exit.host, "wss", PORTS, ""), pair(&exit.host, &target));
    drop(control);
    carry_both_ways(&ends, 2);
    carry_both_ways(&pair(&exit.host, &target), 2);
    let _control = exit.host.spawn(&mut exit.command("up")).and_then(Daemon::serving).unwrap();
    exit.write_config(server_config("wss", "idle_timeout = '1h'"));
    exit.run("reload");
    sh(
        &exit.host,
        format!("sed -i s/{FORWARD_PORT}/7002/ client.toml; {PENSTOCK} reload -c client.toml"),
    );
    carry_both_ways(&ends, 2);
    assert!(exit.host.enter(|| TcpStream::connect(("127.0.0.1", FORWARD_PORT))).is_err());

    kill_9(exit.data_plane_pid());
    assert_broken(&ends[0]);
    eventually("a new session", || client.own()["connected"] == true);
    let ends = [connect(&exit.host, 7002), target.accept().unwrap().0];
    carry_both_ways(&ends, 2);

    exit.write_config(server_config("wss", "").replace("'s3cret+/', ", ""));
    exit.run("reload");
    eventually("the refusal", || {
        client.own()["error"].as_str().is_some_and(|error| error.contains("401"))
    });
    assert_broken(&ends[1]);
    // The client waits to resume, since a refusal can be a proxy's, until it is told that it cannot.
    exit.write_config(server_config("wss", ""));
    exit.run("reload");
    assert_broken(&ends[0]);
}

#[test]
fn a_client_says_why_it_has_no_session() {
    let exit = server("wss", "encryption = 'required'");

    let cases = [
        ("wss", "secret = 'other'".to_owned(), "ca_file"),
        ("ws", "secret = 'other'".to_owned(), "localhost:8443"),
        ("wss", format!("ca_file = '{CA}'\nsecret = 'guess'"), "401"),
        ("wss", "skip_verify = true\nsecret = 'other'\nextensions = false".to_owned(), "403"),
    ];
    for (scheme, keys, words) in cases {
        let mut client = Client::spawn(&exit.host, scheme, PORTS, &keys);
        eventually("its log", || client.daemon.stderr().contains("is not connected"));
        assert_contains(&client.daemon.stderr(), words);
        assert_broken(&connect(&exit.host, FORWARD_PORT));
        client.daemon.terminate().unwrap();
    }
    assert_eq!(
        Client::start(&exit.host, "wss", PORTS, "encryption = 'off'").own()["encrypted"],
        true
    );
}
