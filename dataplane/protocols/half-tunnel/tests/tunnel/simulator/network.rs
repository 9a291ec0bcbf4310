//! Connections in memory, and the strict host that a client or a shard sees them through.

use std::collections::VecDeque;
use std::time::Duration;

use penstock_half_tunnel::wire::Destination;
use penstock_half_tunnel::*;
use penstock_primitives::Instant;

/// What may be on its way to an end, and so what it may still be given after a pause.
pub const BUFFER: usize = 256 << 10;
const SETTLE_TIMEOUT: Duration = Duration::from_secs(15);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(20);
/// A connect to one of the ports from 1 to 5 fails with the code of that number.
const FAILURES: [Failure; 5] = [
    Failure::General,
    Failure::NotAllowed,
    Failure::NetworkUnreachable,
    Failure::HostUnreachable,
    Failure::Refused,
];

/// The other end of a connection is `id ^ 1`. The even one has dialled.
pub type EndId = usize;

#[derive(Clone)]
pub enum Item {
    Connected,
    Upgraded(bool),
    Bytes(Vec<u8>),
    Finished,
    Closed(Ending, Failure),
}

impl Item {
    pub fn len(&self) -> usize {
        if let Self::Bytes(bytes) = self { bytes.len() } else { 0 }
    }
}

#[derive(Default)]
pub struct End {
    /// The node that has it, and by what name. Without one it is the test's, or closed.
    pub owner: Option<(usize, Conn)>,
    pub direction: Option<Direction>,
    pub ticket: Option<Ticket>,
    pub delay: Duration,
    pub output: VecDeque<Item>,
    pub backlog: usize,
    pub most_backlog: usize,
    pub input: VecDeque<(Instant, Item)>,
    pub input_len: usize,
    pub is_paused: bool,
    /// Items that come in spite of the pause.
    pub overshoot: usize,
    pub unsettled_since: Option<Instant>,
    pub is_watched: bool,
    pub cut_at: Option<Instant>,
    has_finished: bool,
    pub is_closed: bool,
    /// What an end of the test's has been given.
    pub got: Vec<Vec<u8>>,
    pub saw_finish: bool,
    pub saw_close: Option<Ending>,
}

impl End {
    pub fn bytes(&self) -> Vec<u8> {
        self.got.concat()
    }

    pub fn send(&mut self, item: Item) {
        self.backlog += item.len();
        self.most_backlog = self.most_backlog.max(self.backlog);
        self.output.push_back(item);
    }

    pub fn arrive(&mut self, at: Instant, item: Item) {
        self.input_len += item.len();
        self.input.push_back((at, item));
    }

    pub fn is_reading(&self) -> bool {
        !self.is_paused || self.overshoot > 0
    }

    /// When its host gives it up.
    pub fn expiry(&self) -> Option<Instant> {
        let silence = self.cut_at.filter(|_| self.is_watched).map(|at| at + SILENCE_TIMEOUT);
        self.owner.and(self.unsettled_since.map(|since| since + SETTLE_TIMEOUT).or(silence))
    }
}

#[derive(Default)]
pub struct Network {
    pub now: Instant,
    pub ends: Vec<End>,
    pub live: Vec<EndId>,
    /// By node. The lowest free name is given out, so names are reused at once.
    pub names: [Vec<Option<EndId>>; 3],
    /// Legs to be upgraded, each with whether it offers the extension.
    pub dials: Vec<(EndId, bool)>,
    pub destinations: Vec<(Destination, EndId)>,
    pub refusals: Vec<Refusal>,
    pub traffic: Traffic,
    /// Every message and its sender, if wanted.
    pub log: Option<Vec<(EndId, Vec<u8>)>>,
}

impl Network {
    pub fn pair(&mut self, direction: Option<Direction>) -> EndId {
        for _ in 0..2 {
            self.live.push(self.ends.len());
            self.ends.push(End { direction, ..End::default() });
        }
        self.ends.len() - 2
    }

    pub fn give(&mut self, id: EndId, node: usize, must_settle: bool) -> Conn {
        let names = &mut self.names[node];
        let name = names.iter().position(Option::is_none).unwrap_or(names.len());
        names.resize(names.len().max(name + 1), None);
        names[name] = Some(id);
        self.ends[id].owner = Some((node, Conn(name as u32)));
        self.ends[id].unsettled_since = must_settle.then_some(self.now);
        Conn(name as u32)
    }

    fn disown(&mut self, id: EndId) {
        if let Some((node, conn)) = self.ends[id].owner.take() {
            self.names[node][conn.0 as usize] = None;
        }
    }

    pub fn close(&mut self, id: EndId, ending: Ending) {
        self.disown(id);
        let end = &mut self.ends[id];
        end.send(Item::Closed(ending, Failure::General));
        (end.is_closed, end.input_len) = (true, 0);
        end.input.clear();
    }
}

pub struct Port<'a>(pub &'a mut Network, pub usize);

impl Port<'_> {
    fn id(&self, conn: Conn) -> EndId {
        self.0.names[self.1][conn.0 as usize].expect("a closed connection is named")
    }

    /// A socket that has moved is being read, and an end of its output that was due is forgotten.
    pub fn reopen(&mut self, socket: Conn) {
        let end = self.end(socket);
        end.output.retain(|item| !matches!(item, Item::Finished));
        (end.is_paused, end.has_finished) = (false, false);
    }

    fn end(&mut self, conn: Conn) -> &mut End {
        let id = self.id(conn);
        &mut self.0.ends[id]
    }
}

impl Host for Port<'_> {
    fn message(&mut self, leg: Conn, len: usize, fill: impl FnOnce(&mut Vec<u8>)) {
        let (id, mut message) = (self.id(leg), Vec::with_capacity(len));
        fill(&mut message);
        assert!(message.len() == len && self.end(leg).direction.is_some());
        self.0.log.iter_mut().for_each(|log| log.push((id, message.clone())));
        self.end(leg).send(Item::Bytes(message));
    }

    fn write(&mut self, socket: Conn, bytes: &[u8]) {
        let end = self.end(socket);
        assert!(end.direction.is_none() && !end.has_finished);
        end.send(Item::Bytes(bytes.into()));
    }

    fn backlog(&self, conn: Conn) -> usize {
        self.0.ends[self.id(conn)].backlog
    }

    fn pause(&mut self, conn: Conn, is_paused: bool) {
        let end = self.end(conn);
        if !std::mem::replace(&mut end.is_paused, is_paused) {
            end.overshoot = end.input.len();
        }
    }

    fn finish(&mut self, socket: Conn) {
        assert!(!std::mem::replace(&mut self.end(socket).has_finished, true));
        self.end(socket).send(Item::Finished);
    }

    fn close(&mut self, conn: Conn, ending: Ending) {
        self.0.close(self.id(conn), ending);
    }

    fn settle(&mut self, conn: Conn, is_watched: bool) {
        let end = self.end(conn);
        (end.unsettled_since, end.is_watched) = (None, is_watched);
    }

    fn move_leg(&mut self, leg: Conn, shard: u8) {
        let id = self.id(leg);
        self.0.disown(id);
        self.0.give(id, 1 + usize::from(shard), true);
    }

    fn connect(&mut self, destination: &Destination) -> Conn {
        let port = match destination {
            Destination::Address(address) => address.port(),
            Destination::Name(_, port) => *port,
        };
        let result = FAILURES.into_iter().find(|failure| *failure as u16 == port);
        let result = result.map_or(Item::Connected, |failure| Item::Closed(Ending::Cut, failure));
        let id = self.0.pair(None);
        self.0.ends[id].arrive(self.0.now + Duration::from_millis(1), result);
        self.0.destinations.push((destination.clone(), id ^ 1));
        self.0.give(id, self.1, false)
    }

    fn dial(&mut self, direction: Direction, offers_extension: bool) -> Conn {
        let id = self.0.pair(Some(direction));
        self.0.dials.push((id, offers_extension));
        self.0.give(id, self.1, true)
    }

    fn refuse(&mut self, refusal: Refusal) {
        self.0.refusals.push(refusal);
    }

    fn traffic(&mut self) -> &mut Traffic {
        &mut self.0.traffic
    }
}
