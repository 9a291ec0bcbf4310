//! Events are worked out from the state and from what a socket has been told, so nothing queues
//! behind a slow peer and a new socket gets the whole truth.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use penstock_bibeam::messages::{CohortLive, CohortRotate, Event};
use penstock_bibeam::{ApiError, Id, Moment};

use super::seats::{leases, session};
use super::{Cohort, Node, Pool, Turn};

/// What one socket has been told.
pub struct Cursor {
    pub peer: Id,
    pub is_node: bool,
    socket: u64,
    told: HashMap<Id, Told>,
    /// A node has everything up to this version once it has had the latest events.
    pub version: u64,
}

#[derive(Default)]
struct Told {
    version: u64,
    rotation: Option<Id>,
}

impl Pool {
    /// A peer has one socket; this closes any other.
    pub fn open_socket(&mut self, id: Id, turn: &mut Turn<'_>) -> Result<Cursor, ApiError> {
        self.heartbeat(id, turn.now)?;
        let socket = self.count();
        let is_node = self.nodes.contains(&id);
        self.peers
            .entry(id)
            .and_modify(|peer| (peer.socket, peer.is_pinged) = (Some(socket), is_node));
        turn.effects.woken.push(id);
        Ok(Cursor { peer: id, is_node, socket, told: HashMap::new(), version: 0 })
    }

    pub fn close_socket(&mut self, cursor: &Cursor) {
        if let Some(peer) = self.peers.get_mut(&cursor.peer) {
            peer.socket.take_if(|socket| *socket == cursor.socket);
        }
    }

    pub fn poll_events(&self, cursor: &mut Cursor, now: Duration) -> Vec<Event> {
        let id = cursor.peer;
        let peer = match self.peers.get(&id) {
            Some(peer) if peer.socket == Some(cursor.socket) => peer,
            Some(_) => {
                return vec![Event::Disconnect { reason: "another socket has taken over".into() }];
            }
            None => return vec![Event::Disconnect { reason: "the registration has ended".into() }],
        };
        cursor.told.retain(|cohort, _| self.cohorts.contains_key(cohort));
        cursor.version = self.counter;
        let (mut events, at) = (Vec::new(), Moment::whole_seconds(now));
        let mut tell =
            |old: Id, version, rotation: Option<Id>, assigned: &dyn Fn() -> Event| {
                let told = cursor.told.entry(old).or_default();
                let is_news = std::mem::replace(&mut told.version, version) != version;
                events.extend(is_news.then(assigned));
                if std::mem::replace(&mut told.rotation, rotation) != rotation {
                    events.extend(rotation.map(|new| Event::CohortRotated {
                        rotation: CohortRotate { old, new, at },
                    }));
                }
            };
        if let Some(node) = &peer.node {
            for (&key, cohort) in &self.cohorts {
                if let Some(&version) = cohort.versions.get(&id) {
                    tell(key, version, cohort.successor, &|| {
                        self.snapshot(id, node, key, cohort, at)
                    });
                }
            }
        } else if let Some((key, cohort, seat)) = self.latest_seat(id) {
            // A client whose node has left, moved or died is sent back to match in the same cohort.
            let is_sound =
                self.is_intact(seat) && seat.path.iter().all(|stop| !self.silent.contains(&stop.0));
            let rotation = cohort.successor.or((!is_sound).then_some(key));
            let assigned = || Event::CohortAssigned {
                cohort: self.describe(key, cohort, at),
                grants: None,
                leases: None,
            };
            tell(key, seat.version, rotation, &assigned);
        }
        events
    }

    /// An exit's members are the aliases of its own clients.
    fn snapshot(&self, id: Id, node: &Node, key: Id, cohort: &Cohort, at: Moment) -> Event {
        let own = || cohort.seats.values().filter(|seat| seat.exit().0 == id);
        let grants = own().filter_map(|seat| {
            Some(
                seat.grant?
                    .token(&session(&self.settings, key, cohort, seat, seat.alias), cohort.live_at),
            )
        });
        let leases = cohort.seats.values().flat_map(|seat| leases(seat, cohort));
        let mut members: Vec<_> = own().map(|seat| seat.alias).collect();
        members.sort();
        // In no order that follows the members' own ids.
        let (mut grants, mut leases) =
            (Vec::from_iter(grants), Vec::from_iter(leases.filter(|lease| lease.forwarder == id)));
        grants.sort();
        leases.sort_by_key(|lease| lease.chain_id);
        Event::CohortAssigned {
            cohort: CohortLive { members, ..self.describe(key, cohort, at) },
            grants: node.can_exit.then_some(grants),
            leases: node.can_forward.then_some(leases),
        }
    }

    fn describe(&self, key: Id, cohort: &Cohort, at: Moment) -> CohortLive {
        let exits = Vec::from_iter(cohort.exits.iter().copied());
        CohortLive {
            cohort: key,
            members: Vec::new(),
            exit_regions: self.regions(exits.clone()),
            exits,
            at,
        }
    }

    pub(super) fn regions(&self, exits: impl IntoIterator<Item = Id>) -> BTreeMap<Id, String> {
        let tagged =
            exits.into_iter().filter_map(|id| Some((id, self.peers.get(&id)?.region.clone())));
        tagged.filter(|(_, region)| !region.is_empty()).collect()
    }
}
