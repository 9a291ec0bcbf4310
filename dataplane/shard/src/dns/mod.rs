//! Passes clients' DNS queries to the host's resolvers, which clients could not reach
//! themselves: they are often on loopback or a private network. It runs off the shards, and in
//! this process so that names still resolve while control is away.

mod desk;
pub mod filter;
pub mod message;
mod tcp;
mod udp;

use std::io::{self, PipeReader, PipeWriter};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::JoinHandle;
use std::time::Duration;

pub use desk::Desk;
use penstock_link::DnsCounters;

use crate::commons::Client;
use crate::egress::Policy;

/// One for each waiting query and each connection.
pub const MAX_DNS_SOCKETS: usize = udp::MAX_PENDING[0] + tcp::MAX_CONNECTIONS[0];
/// How long a resolver gets before the next is asked, and how long the last one gets.
const TRY_TIMEOUT: Duration = Duration::from_secs(2);
const LAST_TRY_TIMEOUT: Duration = Duration::from_secs(8);

/// Someone who has `own` of the `all` that are taken leaves as many for the others.
fn has_room(all: usize, own: usize, [most, most_own]: [usize; 2]) -> bool {
    own < most_own && all + own < most
}

#[derive(Default)]
pub struct Forwarder {
    shared: Arc<Shared>,
    /// Closing the pipe ends the thread.
    running: Option<(PipeWriter, JoinHandle<()>)>,
}

#[derive(Default)]
struct Shared(Mutex<State>);

#[derive(Default)]
struct State {
    /// The one that answered last comes first.
    resolvers: Vec<SocketAddr>,
    policy: Option<Arc<Policy>>,
    counters: DnsCounters,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("a panic ends the process")
    }

    /// The resolvers to try and the time that each gets, last first.
    fn plan(&self) -> Vec<(SocketAddr, Duration)> {
        let timeouts = std::iter::once(LAST_TRY_TIMEOUT).chain(std::iter::repeat(TRY_TIMEOUT));
        self.lock().resolvers.iter().rev().copied().zip(timeouts).collect()
    }

    /// The answer to a query for a name that the policy forbids.
    fn screen(&self, query: &[u8]) -> Option<Vec<u8>> {
        let policy = self.lock().policy.clone()?;
        filter::screen(query, &policy).inspect(|_| self.lock().counters.blocked += 1)
    }

    /// What the client is given of a resolver's answer.
    fn pass(&self, resolver: SocketAddr, query: &[u8], answer: &[u8]) -> Vec<u8> {
        let policy = self.lock().policy.clone();
        let filtered = policy.and_then(|policy| filter::filter(query, answer, &policy));
        let mut state = self.lock();
        *if filtered.is_some() {
            &mut state.counters.blocked
        } else {
            &mut state.counters.answered
        } += 1;
        state.resolvers.sort_by_key(|other| *other != resolver);
        filtered.unwrap_or_else(|| answer.to_vec())
    }
}

impl Forwarder {
    pub fn set_resolvers(&self, resolvers: Vec<SocketAddr>) {
        self.shared.lock().resolvers = resolvers;
    }

    pub fn set_policy(&self, policy: Arc<Policy>) {
        self.shared.lock().policy = Some(policy);
    }

    /// For the NATs' guests. Its thread lasts as long as the process.
    pub fn open_desk(&self) -> io::Result<Desk> {
        let (desk, inbox) = desk::open()?;
        let (server, shared) = (udp::Server::new(self.shared.clone()), self.shared.clone());
        let thread = std::thread::Builder::new().name("dns-nat".into());
        thread.spawn(move || inbox.run(server, &tcp::Server::new(shared))).map(|_| desk)
    }

    pub fn listen(&mut self, socket: UdpSocket, listener: TcpListener) -> io::Result<()> {
        socket.set_nonblocking(true)?;
        listener.set_nonblocking(true)?;
        let (stop, keep_running) = io::pipe()?;
        let shared = self.shared.clone();
        let thread = std::thread::Builder::new().name("dns".into());
        let thread = thread.spawn(move || serve(&Arc::new(socket), &listener, &stop, shared))?;
        self.running = Some((keep_running, thread));
        Ok(())
    }

    /// The thread ends when the queries that it has taken are answered.
    pub fn stop_listening(&mut self) -> Option<JoinHandle<()>> {
        self.running.take().map(|(_, thread)| thread)
    }

    pub fn counters(&self) -> DnsCounters {
        self.shared.lock().counters
    }
}

fn serve(socket: &Arc<UdpSocket>, listener: &TcpListener, stop: &PipeReader, shared: Arc<Shared>) {
    const QUERIES_PER_TURN: usize = 64;
    let (mut queries, streams) = (udp::Server::new(shared.clone()), tcp::Server::new(shared));
    let mut buffer = vec![0; 1 << 16];
    while let [false, has_stream, has_queries] =
        queries.turn([stop.as_fd(), listener.as_fd(), socket.as_fd()])
    {
        if let Some(Ok((stream, client))) = has_stream.then(|| listener.accept()) {
            streams.start(Client::Address(client.ip()), stream.into());
        }
        for _ in 0..if has_queries { QUERIES_PER_TURN } else { 0 } {
            let Ok((len, client)) = socket.recv_from(&mut buffer) else { break };
            let socket = socket.clone();
            let reply = Box::new(move |answer: Vec<u8>| drop(socket.send_to(&answer, client)));
            queries.start(Client::Address(client.ip()), buffer[..len].to_vec(), reply);
        }
    }
    while queries.is_busy() {
        queries.turn([]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const QUERY: &[u8] = b"\x12\x34\x01\x00\x00\x01\0\0\0\0\0\0\x01a\x04test\0\x00\x01\x00\x01";

    fn socket() -> UdpSocket {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        socket
    }

    fn receive(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
        let mut buffer = [0; 512];
        let (len, from) = socket.recv_from(&mut buffer).unwrap();
        (buffer[..len].to_vec(), from)
    }

    /// A forwarder, and a client connected to it.
    fn start(resolvers: &[&UdpSocket]) -> (Forwarder, UdpSocket) {
        let (mut forwarder, server, client) = (Forwarder::default(), socket(), socket());
        client.connect(server.local_addr().unwrap()).unwrap();
        forwarder.set_resolvers(
            resolvers.iter().map(|resolver| resolver.local_addr().unwrap()).collect(),
        );
        forwarder.listen(server, TcpListener::bind("127.0.0.1:0").unwrap()).unwrap();
        (forwarder, client)
    }

    #[test]
    fn a_silent_resolver_is_passed_over_and_a_wrong_id_is_ignored() {
        let (silent, working) = (socket(), socket());
        let (_forwarder, client) = start(&[&silent, &working]);
        client.send(QUERY).unwrap();
        let (query, from) = receive(&working);
        assert_eq!(query, QUERY);
        let answer = [b"\x12\x34\x81\x80", &QUERY[4..]].concat();
        working.send_to(&[b"\x99", &answer[1..]].concat(), from).unwrap();
        working.send_to(&answer, from).unwrap();
        assert_eq!(receive(&client).0, answer);
    }

    #[test]
    fn with_no_resolver_the_answer_is_a_server_failure() {
        let (forwarder, client) = start(&[]);
        client.send(QUERY).unwrap();
        assert_eq!(receive(&client).0, [b"\x12\x34\x81\x82", &QUERY[4..]].concat());
        assert_eq!(forwarder.counters().failed, 1);
    }

    #[test]
    fn updates_zone_transfers_and_junk_never_reach_the_resolver() {
        let resolver = socket();
        let (forwarder, client) = start(&[&resolver]);
        let edited = |at: usize, byte| [&QUERY[..at], &[byte], &QUERY[at + 1..]].concat();
        let bad =
            [edited(2, 0x28), edited(2, 0x81), edited(21, 252), edited(12, 0xc0), edited(5, 2)];
        let cut = (0..QUERY.len()).map(|len| QUERY[..len].to_vec());
        bad.into_iter().chain(cut).for_each(|message| drop(client.send(&message)));
        client.send(QUERY).unwrap();
        assert_eq!(receive(&resolver).0, QUERY);
        assert_eq!(forwarder.counters().refused, 5 + QUERY.len() as u64);
    }
}
