//! A member that is not a role's leader passes each connection to the leader whole, TLS and all.
//!
//! It first sends one byte, with which neither TLS nor a registry's request begins. The leader
//! answers with 16 random bytes, and is then told the visitor's address in 16, with a keyed hash of both.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::{Resource, getrlimit};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::{Door, Visitor};
use crate::runtime::Task;
use crate::store::Fleet;

const INTRODUCTION: u8 = 0xff;
const PATIENCE: Duration = Duration::from_secs(5);
/// In a rush, a connection waits in the leader's queue, and giving up would only send it to the back.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(30);
/// Most connections are idle event sockets.
const BUFFER_LEN: usize = 2048;
/// The leader times visitors out, so this is only for one that has been cut off.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// Dropping it closes every connection.
pub struct Deputy {
    pub listen: SocketAddr,
    pub leader: SocketAddr,
    pub tasks: Vec<Task>,
}

fn proof(fleet: &Fleet, challenge: [u8; 16], address: [u8; 16]) -> blake3::Hash {
    blake3::keyed_hash(&fleet.key("deputy"), [challenge, address].as_flattened())
}

impl Deputy {
    pub fn start(
        door: Door,
        listen: SocketAddr,
        leader: SocketAddr,
        fleet: &Fleet,
    ) -> Result<Self> {
        anyhow::ensure!(
            leader != fleet.advertise(listen),
            "another member listens on {leader} too; listen on an address that the others can reach, or set store.address"
        );
        Ok(Self { listen, leader, tasks: vec![Task::spawn(serve(door, leader, fleet.clone()))] })
    }
}

async fn serve(mut door: Door, leader: SocketAddr, fleet: Fleet) {
    // Each takes two files, and the other roles need some.
    let most = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |files| files as usize / 3);
    let mut connections = JoinSet::new();
    loop {
        let (stream, visitor) = door.next().await;
        while connections.try_join_next().is_some() {}
        if connections.len() < most {
            connections.spawn(pass(stream, visitor, leader, fleet.clone()));
        }
    }
}

async fn pass(
    mut near: TcpStream,
    visitor: Visitor,
    leader: SocketAddr,
    fleet: Fleet,
) -> Result<()> {
    let mut far = timeout(QUEUE_TIMEOUT, introduce(visitor.address, leader, &fleet)).await??;
    SockRef::from(&far).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    let (mut from_visitor, mut to_visitor) = near.split();
    let (mut from_leader, mut to_leader) = far.split();
    // The leader's close is the end, whatever the visitor does.
    tokio::select! {
        _ = async { copy(&mut from_visitor, &mut to_leader).await?; std::future::pending::<Result<()>>().await } => {}
        _ = copy(&mut from_leader, &mut to_visitor) => {}
    }
    Ok(())
}

async fn copy(
    from: &mut (impl AsyncReadExt + Unpin),
    to: &mut (impl AsyncWriteExt + Unpin),
) -> Result<()> {
    let mut from = tokio::io::BufReader::with_capacity(BUFFER_LEN, from);
    tokio::io::copy_buf(&mut from, to).await?;
    Ok(to.shutdown().await?)
}

async fn introduce(visitor: IpAddr, leader: SocketAddr, fleet: &Fleet) -> Result<TcpStream> {
    let socket = if leader.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // The leader knows members by their addresses.
    socket.bind((fleet.address(), 0).into()).context("store.address is not this host's")?;
    let mut stream = timeout(PATIENCE, socket.connect(leader)).await??;
    stream.set_nodelay(true)?;
    stream.write_u8(INTRODUCTION).await?;
    let challenge = stream.read_u128().await?.to_be_bytes();
    let address = match visitor {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    };
    stream.write_all(&[&address[..], proof(fleet, challenge, address).as_bytes()].concat()).await?;
    Ok(stream)
}

/// A connection from a `member`'s address can also be that host's own.
pub(super) async fn hear_introduction(
    mut stream: TcpStream,
    member: IpAddr,
    fleet: Fleet,
) -> Option<(TcpStream, IpAddr)> {
    let mut first = [0];
    let _ = timeout(PATIENCE, stream.peek(&mut first)).await;
    if first != [INTRODUCTION] {
        return Some((stream, member));
    }
    let (challenge, mut answer) = (rand::random::<[u8; 16]>(), [0; 48]);
    let exchange = async {
        stream.read_u8().await?;
        stream.write_all(&challenge).await?;
        stream.read_exact(&mut answer).await
    };
    timeout(PATIENCE, exchange).await.ok()?.ok()?;
    let (address, shown) = answer.split_first_chunk()?;
    (proof(&fleet, challenge, *address) == *shown)
        .then(|| (stream, Ipv6Addr::from(*address).to_canonical()))
}
