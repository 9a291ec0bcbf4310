//! Streams across an upgrade of either end.

use super::*;

#[test]
fn our_clients_streams_move_to_the_new_server_and_outlast_the_old() {
    let exit = server("wss", "");
    let (client, target) =
        (Client::start(&exit.host, "wss", PORTS, "legs = 2"), listen(&exit.host, TARGET_PORT));
    let (busy, idle, half_closed) =
        (pair(&exit.host, &target), pair(&exit.host, &target), pair(&exit.host, &target));
    half_closed[0].shutdown(Shutdown::Write).unwrap();
    for [from, to] in [[&busy[0], &busy[1]], [&busy[1], &busy[0]]] {
        // The reader stops meanwhile, so every buffer on the way is full.
        carry(from, to, 48, |done| {
            if done == 8 {
                exit.upgrade("");
                exit.wait_until_drained();
            }
        });
    }
    std::thread::scope(|scope| {
        let upgrade = scope.spawn(|| exit.upgrade(""));
        while !upgrade.is_finished() || exit.status()["draining"] == true {
            carry_both_ways(&busy, 2);
            carry_both_ways(&pair(&exit.host, &target), 1);
        }
    });
    carry_both_ways(&idle, 1);
    assert_eq!((&half_closed[1]).read(&mut [0]).unwrap(), 0);
    carry(&half_closed[1], &half_closed[0], 1, drop);
    assert_eq!(total(&client.status(), "half_tunnel_client", "handshakes"), 1);
}

#[test]
fn a_plain_session_drains_and_so_does_an_upgraded_client() {
    let exit = server("ws", "");
    let (client, target) = (
        Client::start(&exit.host, "ws", PORTS, "extensions = false"),
        listen(&exit.host, TARGET_PORT),
    );
    let old = pair(&exit.host, &target);
    exit.upgrade("");
    sh(&exit.host, format!("{PENSTOCK} upgrade -c client.toml"));
    carry_both_ways(&pair(&exit.host, &target), 1);
    std::thread::sleep(std::time::Duration::from_millis(1500));
    carry_both_ways(&old, 4);
    assert_eq!([&exit.status()["draining"], &client.status()["draining"]], [true; 2]);
    drop(old);
    exit.wait_until_drained();
    eventually("the old client to end", || client.status()["draining"] == false);
    carry_both_ways(&pair(&exit.host, &target), 1);
}
