//! A connected socket for UDP or for echoes, which also gives the ICMP errors about them.

use std::io::{self, ErrorKind, IoSliceMut, Read};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Once;

use nix::sys::socket::sockopt::{Ipv4RecvErr, Ipv6RecvErr};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt};
use penstock_nat::{Arrival, Kind};
use penstock_packet::icmp::Problem;
use socket2::{Domain, Protocol, Socket, Type};

const USUAL_HOP_LIMIT: u8 = 64;
/// Of errors that are not for the guest, which one read passes over.
const MAX_STRAYS: usize = 64;
/// In `sock_extended_err`: from an ICMP message of either family.
const REMOTE_ORIGINS: [u8; 2] = [2, 3];

pub struct Datagram {
    socket: Socket,
    is_v4: bool,
    hop_limit: Option<u8>,
    pub has_errors: bool,
}

impl AsFd for Datagram {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Datagram {
    /// Echoes need our group to be in `net.ipv4.ping_group_range`.
    pub fn open(kind: Kind, to: SocketAddr) -> io::Result<Self> {
        let is_v4 = to.is_ipv4();
        let open =
            |protocol| Socket::new(Domain::for_address(to), Type::DGRAM.nonblocking(), protocol);
        let icmp = if is_v4 { Protocol::ICMPV4 } else { Protocol::ICMPV6 };
        let socket = match kind {
            Kind::Echo => open(Some(icmp)).inspect_err(explain_refused_echo)?,
            _ => open(None)?,
        };
        if is_v4 {
            setsockopt(&socket, Ipv4RecvErr, &true)
        } else {
            setsockopt(&socket, Ipv6RecvErr, &true)
        }?;
        socket.connect(&to.into())?;
        Ok(Self { socket, is_v4, hop_limit: None, has_errors: false })
    }

    pub fn send(&mut self, hop_limit: Option<u8>, datagram: &[u8]) -> bool {
        if std::mem::replace(&mut self.hop_limit, hop_limit) != hop_limit {
            let hops = hop_limit.unwrap_or(USUAL_HOP_LIMIT).into();
            let _ = if self.is_v4 {
                self.socket.set_ttl_v4(hops)
            } else {
                self.socket.set_unicast_hops_v6(hops)
            };
        }
        let send = || self.socket.send(datagram);
        // The first may fail with the error about an earlier datagram.
        send().or_else(|_| send()).is_ok()
    }

    pub fn receive(&mut self, to: &mut [u8]) -> Option<Arrival> {
        for _ in 0..MAX_STRAYS {
            let arrival = match self.has_errors {
                true => self.receive_error(to),
                false => match (&self.socket).read(to) {
                    Ok(len) => Some(Arrival::Datagram(len)),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => return None,
                    Err(_) => {
                        self.has_errors = true;
                        None
                    }
                },
            };
            if arrival.is_some() {
                return arrival;
            }
        }
        None
    }

    fn receive_error(&mut self, to: &mut [u8]) -> Option<Arrival> {
        let (mut control, mut slices) = ([0; 128].to_vec(), [IoSliceMut::new(to)]);
        let file = self.socket.as_raw_fd();
        let message = recvmsg::<()>(file, &mut slices, Some(&mut control), MsgFlags::MSG_ERRQUEUE);
        self.has_errors = message.is_ok();
        let (len, mut parts) =
            message.as_ref().ok().and_then(|it| Some((it.bytes, it.cmsgs().ok()?)))?;
        let (error, router) = parts.find_map(|part| match part {
            ControlMessageOwned::Ipv4RecvErr(error, from) => {
                Some((error, IpAddr::from(Ipv4Addr::from(from?.sin_addr.s_addr.to_ne_bytes()))))
            }
            ControlMessageOwned::Ipv6RecvErr(error, from) => {
                Some((error, from?.sin6_addr.s6_addr.into()))
            }
            _ => None,
        })?;
        let problem = Problem::Reported(error.ee_type, error.ee_code, error.ee_info);
        REMOTE_ORIGINS.contains(&error.ee_origin).then_some(Arrival::Error(router, problem, len))
    }
}

fn explain_refused_echo(error: &io::Error) {
    static ONCE: Once = Once::new();
    if error.kind() == ErrorKind::PermissionDenied {
        ONCE.call_once(|| {
            tracing::warn!(
                "pings cannot pass the NAT; allow them with \
                 `sysctl net.ipv4.ping_group_range='0 2147483647'`"
            );
        });
    }
}
