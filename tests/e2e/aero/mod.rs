//! Aero, with Linux behind a TAP device as the guest.

mod browser;
mod guest;
mod requests;
mod upgrade;

use std::net::{SocketAddr, TcpStream};

use penstock_lab::Host;
use penstock_lab::aero::{self, Guest};
use tungstenite::WebSocket;

use crate::support::*;

const PROXY: &str = "192.0.2.1:8090";

fn proxy() -> SocketAddr {
    PROXY.parse().unwrap()
}

/// A proxy between a browser's host and the target.
struct Scene {
    world: World,
    browser: Host,
}

impl Scene {
    /// `egress` goes on after `[egress] allow`, and `aero` after `[aero] listen`.
    fn config(egress: &str, aero: &str) -> String {
        format!("shards = 2\n{ALLOW_TARGET}{egress}\n[aero]\nlisten = 'ws://{PROXY}'\n{aero}")
    }

    fn with(egress: &str, aero: &str) -> Self {
        let mut world = World::without_exit();
        world.exit.write_config(Self::config(egress, aero));
        world.exit.up();
        Self { browser: world.neighbour(), world }
    }

    fn dial(&self) -> WebSocket<TcpStream> {
        self.browser.enter(|| aero::dial(proxy(), "/l2?token=k")).unwrap()
    }

    fn guest(&self, loss: f64) -> Guest {
        let mut guest = Guest::new().unwrap();
        guest.attach(self.dial(), loss).unwrap();
        guest.configure().unwrap();
        guest
    }

    fn drops(&self, reason: &str) -> u64 {
        self.world.exit.total("aero", &format!("drops/{reason}"))
    }

    #[track_caller]
    fn expect(&self, pointer: &str, value: u64) {
        eventually(pointer, || self.world.exit.status()["aero"].pointer(pointer).unwrap() == value);
    }
}
