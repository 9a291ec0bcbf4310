//! The test stands where systemd would.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use penstock_lab::{Daemon, PATIENCE};

use super::*;

struct Manager(UnixDatagram);

impl Manager {
    fn start(exit: &Exit, name: &str, variables: &[(&str, &str)]) -> (Self, Daemon) {
        let address = match name.strip_prefix('@') {
            Some(name) => SocketAddr::from_abstract_name(name),
            None => SocketAddr::from_pathname(name),
        };
        let socket = exit.host.enter(|| UnixDatagram::bind_addr(&address.unwrap())).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        exit.write_config("shards = 1");
        let mut command = exit.command("up");
        command.env("NOTIFY_SOCKET", name).envs(variables.iter().copied());
        (Self(socket), exit.host.spawn(&mut command).unwrap())
    }

    fn next(&self) -> String {
        let mut message = [0; 256];
        let len = self.0.recv(&mut message).unwrap();
        String::from_utf8(message[..len].to_vec()).unwrap()
    }
}

#[test]
fn the_manager_hears_of_readiness_reloads_and_the_stop() {
    let exit = Exit::new();
    let (manager, mut control) = Manager::start(&exit, "/run/notify", &[]);
    assert_eq!(manager.next(), "READY=1");
    assert_eq!(sh(&exit.host, "curl -s 127.0.0.1:9586/readyz"), "ready\n");

    for (config, is_taken) in [("shards = 1", true), ("shards = 'many'", false)] {
        exit.write_config(config);
        let output = exit.host.output(&mut exit.command("reload")).unwrap();
        assert_eq!(output.status.success(), is_taken);
        assert_contains(&manager.next(), "RELOADING=1\nMONOTONIC_USEC=");
        assert_eq!(manager.next(), "READY=1");
    }
    assert!(control.terminate().unwrap().success());
    assert_eq!(manager.next(), "STOPPING=1");
}

#[test]
fn the_watchdog_is_fed_even_if_it_names_an_earlier_control() {
    let (exit, variables) = (Exit::new(), [("WATCHDOG_USEC", "60000000"), ("WATCHDOG_PID", "1")]);
    let (manager, _control) = Manager::start(&exit, "@notify", &variables);
    assert_eq!([(); 3].map(|()| manager.next()), ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]);
}

#[test]
fn a_start_that_fails_says_nothing() {
    let exit = Exit::new();
    let _taken = exit.host.enter(|| std::net::TcpListener::bind("127.0.0.1:9586")).unwrap();
    let (manager, mut control) = Manager::start(&exit, "/run/notify", &[]);
    assert_eq!(control.wait().unwrap().code(), Some(1));
    manager.0.set_nonblocking(true).unwrap();
    assert_eq!(manager.0.recv(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}
