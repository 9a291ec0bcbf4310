//! A client and a server of one or two shards, on time that jumps to the next deadline.

mod actions;
mod network;

use std::time::Duration;

pub use actions::*;
pub use network::*;
use penstock_half_tunnel::keys::Key;
use penstock_half_tunnel::*;
use penstock_primitives::simulation::for_each_seed;
pub use penstock_primitives::simulation::{millis, secs};
use penstock_primitives::{Instant, Placement};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

pub const SECRET: &[u8] = b"right";
const CLIENT: usize = 0;

/// Odd seeds have two shards. Every run ends by checking that nothing is left open.
pub fn simulate(seeds: u64, test: impl Fn(&mut Sim)) {
    for_each_seed(seeds, |seed| {
        let mut sim = Sim::new(seed);
        test(&mut sim);
        sim.wind_up();
    });
}

/// What the client's legs reach.
#[derive(Clone, Copy, PartialEq)]
pub enum Remote {
    Server,
    /// The server, through a proxy that drops the subprotocol.
    Stripped,
    Nothing,
    /// The test, which does not know the extension.
    Test,
}

pub struct Sim {
    seed: u64,
    pub rng: StdRng,
    pub net: Network,
    pub client: Option<Client>,
    pub servers: Vec<Server>,
    pub remote: Remote,
    pub dialled: Vec<EndId>,
    token: String,
    /// The share of messages on joined legs that have a bit flipped.
    pub damage: f64,
}

impl Drop for Sim {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the run failed at {:?}", self.net.now);
        }
    }
}

impl std::ops::Index<EndId> for Sim {
    type Output = End;

    fn index(&self, id: EndId) -> &End {
        &self.net.ends[id]
    }
}

impl std::ops::IndexMut<EndId> for Sim {
    fn index_mut(&mut self, id: EndId) -> &mut End {
        &mut self.net.ends[id]
    }
}

pub fn server_settings() -> ServerSettings {
    ServerSettings { keys: [SECRET, b"other"].map(Key::of_secret).into(), ..Default::default() }
}

pub fn client_settings() -> ClientSettings {
    ClientSettings { key: Key::of_secret(SECRET), ..Default::default() }
}

impl Sim {
    pub fn new(seed: u64) -> Self {
        let (net, client, servers, dialled, token, damage) = Default::default();
        let (rng, remote) = (StdRng::seed_from_u64(seed), Remote::Server);
        let mut sim = Self { seed, rng, net, client, servers, remote, dialled, token, damage };
        sim.restart_server();
        sim
    }

    pub fn restart_server(&mut self) {
        let held = Vec::from_iter(self.net.names[1..].iter().flatten().flatten().copied());
        held.into_iter().for_each(|id| self.net.close(id, Ending::Cut));
        let shards = 1 + self.seed as u8 % 2;
        let start = |shard| Server::new(Placement { shard, shards }, self.rng.random());
        self.servers = (0..shards).map(start).collect();
        self.configure(server_settings());
    }

    /// Each session that can leaves its server and comes back, as to the new process of an upgrade.
    pub fn move_sessions(&mut self) -> usize {
        let (now, mut moved) = (self.net.now, 0);
        for (shard, server) in self.servers.iter_mut().enumerate() {
            let port = &mut Port(&mut self.net, 1 + shard);
            for Departure { session, streams, legs } in server.drain(false, now, port) {
                streams.iter().filter_map(|(_, socket)| *socket).for_each(|own| port.reopen(own));
                server.take_in(session, streams, now, port);
                legs.into_iter().for_each(|leg| port.close(leg, Ending::Orderly));
                moved += 1;
            }
        }
        moved
    }

    pub fn configure(&mut self, settings: ServerSettings) {
        for (shard, server) in self.servers.iter_mut().enumerate() {
            server.configure(settings.clone(), self.net.now, &mut Port(&mut self.net, 1 + shard));
        }
    }

    pub fn start_client(&mut self, settings: ClientSettings) {
        self.stop_client();
        self.token = settings.key.token();
        self.client = Some(Client::new(settings, self.rng.random()));
    }

    fn stop_client(&mut self) {
        if let Some(client) = self.client.take() {
            client.stop(self.net.now, &mut Port(&mut self.net, CLIENT));
        }
    }

    pub fn wind_up(&mut self) {
        self.stop_client();
        self.run(secs(400));
        assert_eq!(self.census(), Census::default());
        assert_eq!(self.net.names.iter().flatten().flatten().next(), None, "an end has leaked");
    }

    pub fn census(&self) -> Census {
        self.servers.iter().fold(Census::default(), |sum, server| sum + server.census())
    }

    pub fn standing(&self) -> Standing {
        self.client.as_ref().unwrap().standing()
    }

    pub fn run(&mut self, span: Duration) {
        let (until, mut idle_turns) = (self.net.now + span, 0);
        loop {
            if self.turn() {
                continue;
            }
            let next = self.next_deadline().unwrap_or(until).min(until);
            if self.net.now >= until {
                return;
            }
            idle_turns = if next > self.net.now { 0 } else { idle_turns + 1 };
            assert!(idle_turns < 10, "a deadline stays in the past");
            self.net.now = self.net.now.max(next);
        }
    }

    fn next_deadline(&self) -> Option<Instant> {
        let ends = self.net.live.iter().map(|id| &self[*id]).flat_map(|end| {
            [end.expiry(), end.input.front().filter(|_| end.is_reading()).map(|(at, _)| *at)]
        });
        let client = self.client.iter().map(Client::poll_timeout);
        ends.chain(client).chain(self.servers.iter().map(Server::poll_timeout)).flatten().min()
    }

    /// True if anything has moved.
    fn turn(&mut self) -> bool {
        let (now, mut has_moved) = (self.net.now, false);
        for id in self.net.live.clone() {
            has_moved |= self.deliver(id);
        }
        if let Some(client) = &mut self.client {
            client.end_turn(now, &mut Port(&mut self.net, CLIENT));
        }
        for (shard, server) in self.servers.iter_mut().enumerate() {
            server.end_turn(now, &mut Port(&mut self.net, 1 + shard));
        }
        std::mem::take(&mut self.net.dials).into_iter().for_each(|dial| self.upgrade(dial));
        for id in self.net.live.clone() {
            has_moved |= self.flush(id);
        }
        let Network { live, ends, .. } = &mut self.net;
        live.retain(|id| {
            !ends[*id].is_closed || ends[*id].cut_at.is_none() && !ends[*id].output.is_empty()
        });
        has_moved
    }

    fn upgrade(&mut self, (id, offers): (EndId, bool)) {
        let delay = Duration::from_micros(self.rng.random_range(100..30_000));
        (self[id].delay, self[id ^ 1].delay) = (delay, delay);
        self.dialled.push(id);
        let is_extended = offers && self.remote == Remote::Server;
        let secrets: &[&[u8]] = if is_extended { &[] } else { &[SECRET] };
        let direction = self[id].direction.unwrap();
        match (
            self.remote,
            self.servers[0].admit(direction, secrets, Some(&self.token), is_extended),
        ) {
            (Remote::Test, _) => {}
            (Remote::Nothing, _) | (_, Err(_)) => return self.net.close(id ^ 1, Ending::Cut),
            (_, Ok(ticket)) => self.hand_to_server(id ^ 1, ticket),
        }
        self[id ^ 1].send(Item::Upgraded(is_extended));
    }

    fn hand_to_server(&mut self, id: EndId, ticket: Ticket) {
        self[id].ticket = Some(ticket);
        self.net.give(id, 1 + self.rng.random_range(0..self.servers.len()), true);
    }

    fn flush(&mut self, id: EndId) -> bool {
        let (at, backlog, mut has_moved) = (self.net.now + self[id].delay, self[id].backlog, false);
        while self[id].cut_at.is_none()
            && self[id ^ 1].input_len < BUFFER
            && let Some(mut item) = self[id].output.pop_front()
        {
            (self[id].backlog, has_moved) = (self[id].backlog - item.len(), true);
            if let Item::Bytes(bytes) = &mut item
                && self[id].is_watched
                && self.rng.random_bool(self.damage)
            {
                let bit = self.rng.random_range(0..bytes.len() * 8);
                bytes[bit / 8] ^= 1 << (bit % 8);
            }
            if !self[id ^ 1].is_closed {
                self[id ^ 1].arrive(at, item);
            }
        }
        if self[id].backlog < backlog {
            self.tell(self[id].owner, None, Event::Sent);
        }
        has_moved
    }

    fn deliver(&mut self, id: EndId) -> bool {
        let (now, mut has_moved) = (self.net.now, false);
        if self[id].expiry().is_some_and(|at| now >= at) {
            self.give_item(id, Item::Closed(Ending::Cut, Failure::General));
            return true;
        }
        while self[id].is_reading()
            && let Some((_, item)) = self[id].input.pop_front_if(|(at, _)| now >= *at)
        {
            let end = &mut self[id];
            (end.input_len, end.overshoot) =
                (end.input_len - item.len(), end.overshoot.saturating_sub(1));
            self.give_item(id, item);
            has_moved = true;
        }
        has_moved
    }

    fn give_item(&mut self, id: EndId, mut item: Item) {
        let (owner, ticket) = (self[id].owner, self[id].ticket.clone());
        let copy = self[id].unsettled_since.map(|_| item.clone());
        let event = match &mut item {
            Item::Bytes(bytes) if owner.is_none() => {
                return self[id].got.push(std::mem::take(bytes));
            }
            Item::Bytes(bytes) if self[id].direction.is_some() => Event::Message(bytes),
            Item::Bytes(bytes) => Event::Data(bytes),
            Item::Connected => Event::Connected,
            Item::Upgraded(is_extended) => Event::Upgraded { is_extended: *is_extended },
            Item::Finished => {
                self[id].saw_finish = true;
                Event::Finished
            }
            Item::Closed(ending, failure) => {
                self[id].saw_close = Some(*ending);
                self.net.close(id, Ending::Cut);
                Event::Closed(*failure)
            }
        };
        self.tell(owner, ticket.as_ref(), event);
        if self[id].owner.is_some() && self[id].owner != owner {
            self.give_item(id, copy.expect("only a new leg moves"));
        }
    }

    fn tell(&mut self, owner: Option<(usize, Conn)>, ticket: Option<&Ticket>, event: Event<'_>) {
        let Some((node, conn)) = owner else { return };
        let (now, port) = (self.net.now, &mut Port(&mut self.net, node));
        match node {
            CLIENT => self.client.as_mut().unwrap().handle(conn, event, now, port),
            _ => self.servers[node - 1].handle(conn, ticket, event, now, port),
        }
    }
}
