//! `penstock upgrade` on an exit whose clients are stock ones.

use std::collections::BTreeSet;
use std::io::Read;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::sys::socket::{setsockopt, sockopt};
use penstock_lab::Host;
use socket2::{Domain, Socket, Type};

use crate::support::resolver::resolve;
use crate::support::traffic::{self, Pulse, Stream};
use crate::support::*;

/// Leaves only the exit's. On a busy machine, wireguard-go can repeat one that has been answered.
fn forbid_initiations(client: &Host) {
    sh(
        client,
        "nft 'table inet wall { chain out { type filter hook output priority 0; udp dport 51820 @th,64,8 1 drop; }; }'",
    );
}

/// Sees all that comes to a client, to which only a [`Pulse`] is sent.
struct Tap(Socket);

impl Tap {
    fn on(client: &Host) -> Self {
        let ipv4 = i32::from((libc::ETH_P_IP as u16).to_be()).into();
        let socket = client.enter(|| Socket::new(Domain::PACKET, Type::DGRAM, Some(ipv4))).unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &(256 << 20)).unwrap();
        Self(socket)
    }

    #[track_caller]
    fn assert_no_nonce_came_twice(mut self) {
        const MESSAGE_LEN: usize = 64;
        let (mut seen, mut packet) = (BTreeSet::new(), vec![0; 1 << 16]);
        self.0.set_nonblocking(true).unwrap();
        while let Ok(len) = self.0.read(&mut packet) {
            let is_exits = packet[9] == 17 && packet[20..22] == 51820u16.to_be_bytes();
            for message in
                packet[28..len].chunks(MESSAGE_LEN).take_while(|it| is_exits && it[0] == 4)
            {
                assert!(seen.insert(message[4..16].to_vec()), "{:x?} came twice", &message[4..16]);
            }
        }
        assert!(seen.len() > 100, "{}", seen.len());
    }
}

fn script(exit: &Exit, text: &str) -> String {
    std::fs::write(exit.host.path("program"), format!("#!/bin/sh\n{text}\n")).unwrap();
    sh(&exit.host, "cp program new; chmod +x new");
    "upgrade --program new".into()
}

fn heir(exit: &Exit, deed: &str) -> String {
    script(
        exit,
        &format!("exec python3 -B {}/tests/python/heir.py {deed}", env!("CARGO_MANIFEST_DIR")),
    )
}

/// The processes that have this argument.
fn running(exit: &Exit, argument: &str) -> Vec<u32> {
    let arguments =
        |pid| std::fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap_or_default();
    let has_it = |pid: &u32| arguments(*pid).split('\0').any(|word| word == argument);
    exit.host.pids().into_iter().filter(has_it).collect()
}

/// Without a pause, so that it is caught as it starts.
fn await_data_plane(exit: &Exit, known: &[u32]) -> u32 {
    let deadline = std::time::Instant::now() + penstock_lab::PATIENCE;
    loop {
        assert!(std::time::Instant::now() < deadline, "no new data plane has started");
        if let Some(pid) = running(exit, "data-plane").into_iter().find(|pid| !known.contains(pid))
        {
            return pid;
        }
    }
}

fn has_ended(pid: u32) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/stat")).map_or(true, |stat| stat.contains(") Z "))
}

#[test]
fn upgrades_lose_no_packet_make_no_handshake_and_leave_one_process_to_signal() {
    let mut world = World::new();
    let _resolver = resolver::start_for_host(&world.exit.host, TARGET);
    // Removing the first leaves the others on shards that a fresh start would not give them.
    world.exit.run("peer add gone");
    let clients = ["a", "b", "c"].map(|name| world.client(name));
    world.exit.run("peer remove gone");
    eventually("the new resolv.conf to be read", || resolve(&clients[2], "") == TARGET);
    let tap = Tap::on(&clients[0]);
    let pulses =
        [&clients[0], &clients[1]].map(|client| Pulse::start(client, &world.target, TARGET));
    let stream = Stream::start(&clients[2], &world.target, TARGET_V6, Duration::from_millis(5));
    clients.iter().for_each(forbid_initiations);
    // 52 and 56 are for a connection that the old control had accepted, and closes. None is refused.
    let probes = "until [ -e enough ]; do curl -sSf 127.0.0.1:9586/healthz || expr $? : '5[26]'; $0 peer list -c exit.toml; done";
    let host = &world.exit.host;
    let mut prober = host.spawn(host.command("sh").args(["-ec", probes, PENSTOCK])).unwrap();

    for round in 0..3 {
        let old = world.exit.data_plane_pid();
        world.exit.upgrade("");
        assert!(world.exit.peer("c")["used_bytes"].as_u64().unwrap() >= round * (2 << 20));
        stream.carry(1 << 20);
        assert_eq!((world.exit.count("handshakes"), world.exit.drops("unknown_index")), (0, 0));
        assert_eq!(resolve(&clients[2], ""), TARGET);
        eventually("the old data plane to end", || has_ended(old));
    }
    stream.finish();
    pulses.into_iter().for_each(Pulse::assert_nothing_lost);
    tap.assert_no_nonce_came_twice();
    sh(host, "touch enough");
    assert!(prober.wait().unwrap().success(), "{}", prober.stderr());
    drop(prober);
    assert!(!world.exit.log().contains("WARN") && !world.exit.log().contains("ERROR"));
    assert_contains(&sh(host, "wg show penstock0"), "latest handshake");

    let keeper = world.exit.control.as_mut().unwrap();
    eventually("the old processes to be reaped", || keeper.pids().len() == 2);
    signal(keeper.pid(), Signal::SIGHUP);
    keeper.wait_until("a reload", |own| own.stderr().contains("reloaded the config")).unwrap();
    assert!(keeper.terminate().unwrap().success());
    assert_eq!(
        sh(
            &world.exit.host,
            "nft list tables; ip link | sed -n /penstock/p; find /run .local -type s"
        ),
        ""
    );
}

#[test]
fn a_program_that_fails_at_any_step_leaves_the_old_one_serving_without_a_loss() {
    let mut world = World::new();
    let client = world.client("a");
    let (tap, pulse) = (Tap::on(&client), Pulse::start(&client, &world.target, TARGET));
    forbid_initiations(&client);
    let (exit, before) = (&world.exit, world.exit.status());
    let refuses = |command: &str, cause| {
        let refusal = exit.refusal(command);
        assert_contains(&refusal, cause);
        assert_contains(&refusal, "The old program keeps serving.");
        for key in ["control_pid", "data_plane_pid"] {
            assert_eq!(exit.status()[key], before[key]);
        }
    };
    refuses("upgrade --program nothing", "cannot be run");
    refuses(&script(exit, "kill -SEGV $$"), "SIGSEGV");
    let _taken = traffic::udp_socket(&exit.host, (ip("0.0.0.0"), 9001));
    for (config, cause) in [
        (World::config(ALLOW_TARGET, "mtu = 1"), "wireguard.mtu"),
        (World::config(ALLOW_TARGET, "interface = 'other'"), "wireguard.interface cannot change"),
        (
            World::config(ALLOW_TARGET, "[pilot.beacon]\nlisten = '0.0.0.0:9001'"),
            "port 9001 is taken",
        ),
    ] {
        exit.write_config(config);
        refuses("upgrade", cause);
    }
    exit.write_config(World::config(ALLOW_TARGET, ""));
    refuses(&heir(exit, "die"), "exit status: 3");
    exit.run("peer add b");
    exit.upgrade("");
    pulse.assert_nothing_lost();
    tap.assert_no_nonce_came_twice();
    assert_eq!((exit.count("handshakes"), &exit.peer("b")["name"]), (0, &"b".into()));

    // One that stalls costs the packets that the kernel has no room for, and no session.
    let data_plane = exit.data_plane_pid();
    assert_contains(&exit.refusal(&heir(exit, "stall")), "exit status: 3");
    traffic::tcp(&client, &world.target, TARGET, 1 << 20);
    assert_eq!((exit.data_plane_pid(), exit.count("handshakes")), (data_plane, 0));
}

#[test]
fn whichever_process_dies_half_way_no_nonce_is_used_twice_and_the_exit_comes_back() {
    let mut world = World::new();
    let client = world.client("a");
    let (tap, pulse) = (Tap::on(&client), Pulse::start(&client, &world.target, TARGET));
    let (near, far) = traffic::udp_pair(&client, &world.target, TARGET);
    forbid_initiations(&client);
    near.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    let is_through = || far.send(b"1234").is_ok() && near.recv(&mut [0; 4]).is_ok();
    let exit = &mut world.exit;

    for victim in ["control_pid", "data_plane_pid", "new control", "new data plane"] {
        let (old, known) = (exit.status(), exit.host.pids());
        let mut upgrade = exit.host.spawn(&mut exit.command("upgrade")).unwrap();
        let started = |word| running(exit, word).into_iter().find(|pid| !known.contains(pid));
        let data_plane = await_data_plane(exit, &known);
        kill_9(match victim {
            "new control" => started("--inherit").unwrap(),
            "new data plane" => data_plane,
            key => old[key].as_u64().unwrap() as u32,
        });
        upgrade.wait().unwrap();
        if victim == "control_pid" {
            // A supervisor starts it again, which fails while the new control is still there.
            eventually("control to be gone", || started("--inherit").is_none());
            exit.up();
        }
        // A new control that is killed once it serves takes its keeper with it.
        eventually(&format!("control after killing {victim}"), || {
            if has_ended(exit.control.as_ref().unwrap().pid()) {
                exit.up();
            }
            exit.host.run(&mut exit.command("status")).is_ok()
        });
        while near.recv(&mut [0; 4]).is_ok() {}
        eventually(&format!("traffic after killing {victim}"), is_through);
    }

    assert_contains(&exit.refusal(&heir(exit, "steal")), "exit status: 3");
    eventually("traffic after the keys were taken", || {
        exit.count("handshakes") == 1 && is_through()
    });
    pulse.stop();
    tap.assert_no_nonce_came_twice();
    exit.run("down");
    eventually("every process to end", || exit.host.pids().is_empty());
}

#[test]
fn a_new_data_plane_that_comes_after_the_old_control_has_died_does_not_serve_beside_the_old() {
    let mut world = World::new();
    let client = world.client("a");
    let (pulse, exit) = (Pulse::start(&client, &world.target, TARGET), &mut world.exit);
    let (old, known) = (exit.data_plane_pid(), exit.host.pids());
    let _upgrade = exit.host.spawn(&mut exit.command("upgrade")).unwrap();
    let new = await_data_plane(exit, &known);
    signal(new, Signal::SIGSTOP);
    let mut control = exit.control.take().unwrap();
    kill_9(control.pid());
    control.wait().unwrap();
    // If the new one was stopped too late, it has taken over.
    eventually("the old one to decide", || {
        control.stderr().contains("serves on") || has_ended(old)
    });
    signal(new, Signal::SIGCONT);
    eventually("one to be left", || {
        running(exit, "--inherit").is_empty() && running(exit, "data-plane").len() == 1
    });
    exit.up();
    traffic::tcp(&client, &world.target, TARGET, 1 << 20);
    pulse.stop();
}

#[test]
fn what_a_reload_cannot_change_an_upgrade_does() {
    let mut world = World::without_exit();
    let registry = "shards = 2\n[pilot.registry]\nlisten = '127.0.0.1:9000'\n";
    world.exit.write_config(registry);
    world.exit.up();
    for (config, setting) in [
        (World::config(ALLOW_TARGET, ""), "whether it is an exit"),
        ("pin = false\n".to_owned() + &World::config(ALLOW_TARGET, ""), "pin"),
    ] {
        world.exit.write_config(config);
        let refusal = world.exit.refusal("reload");
        assert_contains(&refusal, &format!("{setting} cannot change in a reload"));
        assert_contains(&refusal, "penstock upgrade");
        world.exit.upgrade("");
    }
    let client = world.client("a");
    traffic::tcp(&client, &world.target, TARGET, 1 << 20);
    let exit = &world.exit;
    assert_eq!(exit.status()["shards"][0]["core"], serde_json::Value::Null);
    assert_eq!(sh(&exit.host, "ss -Hltn sport = :9000"), "");

    exit.write_config(registry);
    exit.upgrade("");
    eventually("the exit to be gone", || {
        sh(&exit.host, "nft list tables; ip -o link | sed -n /penstock/p; ss -Hlun").is_empty()
    });
    // Killing the process that was started is still the death of control.
    drop(world.exit.control.take());
    eventually("control to end", || world.exit.host.pids().is_empty());
}

#[test]
fn flows_of_a_user_space_nat_outlast_two_upgrades_and_end_when_their_time_is_up() {
    let mut world = World::with(ALLOW_TARGET, "egress = 'user-space'");
    let (client, exit, target) = (world.client("a"), &world.exit, &world.target);
    let (mut streams, pulse) = (Vec::new(), Pulse::start(&client, target, TARGET));
    for _ in 0..2 {
        streams.push(Stream::start(&client, target, TARGET, Duration::from_millis(5)));
        exit.upgrade("");
        streams.iter().for_each(|stream| stream.carry(2 << 20));
    }
    streams.into_iter().for_each(Stream::finish);
    pulse.assert_nothing_lost();
    assert_contains(&exit.run("status"), "the old data plane is draining");

    let (mut near, mut far) = traffic::connect(&client, target, (ip(TARGET), 0).into()).unwrap();
    exit.upgrade("--drain 1s");
    for end in [&mut near, &mut far] {
        end.set_read_timeout(Some(penstock_lab::PATIENCE)).unwrap();
        assert_eq!(end.read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
    }
    exit.wait_until_drained();
    eventually("every old process to end", || running(exit, "data-plane").len() == 1);
    traffic::tcp(&client, target, TARGET, 1 << 20);
}

#[test]
fn a_drain_lasts_through_an_upgrade() {
    let mut exit = Exit::new();
    exit.up();
    assert_contains(&exit.run("drain"), "Drained");
    exit.upgrade("");
    assert_eq!(sh(&exit.host, "curl -s 127.0.0.1:9586/readyz"), "not ready\n");
    exit.run("drain --undo");
    exit.wait_until_ready();
}
