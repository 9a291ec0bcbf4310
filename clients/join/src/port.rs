//! The tunnel's UDP port, and what a NAT makes of it.

use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::time::Duration;

use anyhow::{Context, Result};
use penstock_bibeam::stun;
use penstock_control::host;
use penstock_control::wireguard::files;
use penstock_ring::udp;
use tokio::net::UdpSocket;

const STUN_TRIES: usize = 3;
const STUN_TIMEOUT: Duration = Duration::from_millis(500);

/// For one shard, on a free port.
pub struct Port {
    pub sockets: Vec<OwnedFd>,
    pub number: u16,
}

impl Port {
    pub fn open() -> Result<Self> {
        let sockets =
            files::bind(host::any_address(0), 1).context("no UDP port could be opened")?;
        Ok(Self { number: udp::local_address(&sockets[0])?.port(), sockets })
    }

    /// The port that `server` sees. It can be asked only until the data plane has the sockets.
    pub async fn mapped(&self, server: SocketAddr) -> Option<u16> {
        let socket = UdpSocket::from_std(self.sockets[0].try_clone().ok()?.into()).ok()?;
        let (request, mut answer) = (stun::request(rand::random()), [0; 576]);
        for _ in 0..STUN_TRIES {
            socket.send_to(&request, server).await.ok()?;
            let receive = async {
                loop {
                    let len = socket.recv(&mut answer).await.ok()?;
                    if let Some(address) = stun::mapped_address(&request, &answer[..len]) {
                        return Some(address.port());
                    }
                }
            };
            if let Ok(port) = tokio::time::timeout(STUN_TIMEOUT, receive).await {
                return port;
            }
        }
        None
    }
}
