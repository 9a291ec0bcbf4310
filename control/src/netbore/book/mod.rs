//! The tunnels that have been created: whose they are, and when they go.
//!
//! Whether one is up is known only to the shards, so a caller brings its [`Standing`]. Other edges
//! write the same records, so a name is [refreshed](Book::refresh) before anything is decided of it.

mod calls;

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
pub use calls::{Create, Proof, Quota};
use penstock_link::Change;
use penstock_netbore::{Notice, Reservation, Standing, State};
use serde::{Deserialize, Serialize};

use crate::store;

/// A [`Tunnel`], by name.
pub const TUNNELS: &str = "netbore/tunnel/";
/// No valid name has it, so a token for a name is never taken as one for a tunnel of the book's.
pub const ID_PREFIX: &str = "t_";
/// When a tunnel that has outlived its recreate token is looked at again. An active one's
/// departure brings that forward, so the long wait only makes up for a lost notice.
const REVIEW_ACTIVE_SECS: u64 = 3600;
const REVIEW_DOWN_SECS: u64 = 5;
/// How long a name is kept for an agent whose edge has fallen silent, and may still be serving it.
const SILENT_EDGE_SECS: u64 = 86_400;

pub type Turn<'a> = store::Turn<'a, Vec<Change>>;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Owner {
    Credential(String),
    /// A keyed hash of the address that it was created from.
    Anonymous(String),
}

/// Times are in seconds since the Unix epoch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tunnel {
    pub id: String,
    pub owner: Owner,
    pub created_at: u64,
    /// Of its latest ephemeral token.
    pub expires_at: u64,
    pub recreate_id: String,
    pub recreate_expires_at: u64,
    /// A hash of the token and the `Idempotency-Key` that it was last recreated with.
    pub retry: Option<String>,
    pub has_connected: bool,
    /// In a fleet, the edge that has its agent, and when that last said so.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub served_by: Option<(IpAddr, u64)>,
}

impl Tunnel {
    /// The last second that it is kept for if no agent holds it.
    fn kept_until(&self) -> u64 {
        if self.has_connected { self.recreate_expires_at } else { self.expires_at }
    }

    fn reservation(&self) -> Reservation {
        let (id, recreate_id) = (self.id.clone(), self.recreate_id.clone());
        Reservation { id, recreate_id, has_connected: self.has_connected }
    }

    pub fn state(&self, standing: Option<&Standing>) -> State {
        let unseen = if self.has_connected { State::Down } else { State::Pending };
        standing.filter(|standing| standing.id == self.id).map_or(unseen, |own| own.state)
    }
}

struct Entry {
    tunnel: Tunnel,
    /// It is reviewed once this second has passed.
    due: u64,
}

#[derive(Default)]
pub struct Book {
    /// This edge, in a fleet.
    here: Option<IpAddr>,
    entries: HashMap<Arc<str>, Entry>,
    by_id: HashMap<String, Arc<str>>,
    by_owner: HashMap<Owner, BTreeSet<Arc<str>>>,
    by_due: BTreeSet<(u64, Arc<str>)>,
    /// Names that have changed here in a turn that has not been committed.
    unconfirmed: BTreeSet<String>,
}

impl Book {
    pub fn load(here: Option<IpAddr>, turn: &mut Turn<'_>) -> Result<Self> {
        let mut book = Self { here, ..Self::default() };
        for (name, tunnel) in turn.draft.scan::<Tunnel>(TUNNELS)? {
            turn.effects.push(Change::SetTunnel(name.clone(), Some(tunnel.reservation())));
            book.index(&name, tunnel);
            book.unconfirmed.insert(name);
        }
        Ok(book)
    }

    /// Takes the name's record from the store, and has the turn depend on it.
    pub fn refresh(&mut self, name: &str, turn: &mut Turn<'_>) -> Result<()> {
        let stored = turn.draft.get::<Tunnel>(&format!("{TUNNELS}{name}"))?;
        if stored.as_ref() != self.get(name) {
            self.replace(name, stored, turn);
        }
        Ok(())
    }

    /// The turn has been committed.
    pub fn confirm(&mut self) {
        self.unconfirmed.clear();
    }

    /// The last turn was not committed, and the shards have heard nothing of it.
    pub fn recover(&mut self, turn: &mut Turn<'_>) -> Result<()> {
        for name in self.unconfirmed.clone() {
            let stored = turn.draft.get(&format!("{TUNNELS}{name}"))?;
            self.replace(&name, stored, turn);
        }
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&self, name: &str) -> Option<&Tunnel> {
        self.entries.get(name).map(|entry| &entry.tunnel)
    }

    fn find(&self, id: &str) -> Option<(&str, &Tunnel)> {
        let name = self.by_id.get(id)?;
        Some((name, self.get(name)?))
    }

    fn refresh_id(&mut self, id: &str, turn: &mut Turn<'_>) -> Result<()> {
        self.by_id.get(id).cloned().map_or(Ok(()), |name| self.refresh(&name, turn))
    }

    pub fn count_of(&self, owner: &Owner) -> usize {
        self.by_owner.get(owner).map_or(0, BTreeSet::len)
    }

    pub fn names_of(&self, owner: &Owner) -> Vec<String> {
        self.by_owner.get(owner).into_iter().flatten().map(ToString::to_string).collect()
    }

    /// Some of the names that wait for [`Book::review`]. The others cost nothing.
    pub fn due(&self, now: Duration, most: usize) -> Vec<String> {
        let due = self.by_due.iter().take_while(|(due, _)| *due < now.as_secs());
        due.take(most).map(|(_, name)| name.to_string()).collect()
    }

    /// Drops the tunnel if its time is up and no agent holds it.
    pub fn review(&mut self, name: &str, standing: Option<&Standing>, turn: &mut Turn<'_>) {
        let Some(tunnel) = self.refresh(name, turn).ok().and(self.get(name)) else {
            return self.reschedule(name, turn.now.as_secs() + REVIEW_DOWN_SECS);
        };
        let (standing, now) = (standing.filter(|own| own.id == tunnel.id), turn.now.as_secs());
        let mut tunnel = tunnel.clone();
        tunnel.has_connected |= standing.is_some_and(|own| own.state != State::Pending);
        let (here, elsewhere) = match tunnel.served_by {
            Some((edge, _)) if Some(edge) == self.here => (Some(edge), None),
            other => (None, other.filter(|_| self.here.is_some())),
        };
        let silent_until =
            elsewhere.map(|(_, said)| said.max(tunnel.kept_until()) + SILENT_EDGE_SECS);
        let due = match standing {
            _ if now <= tunnel.kept_until() => 0,
            Some(Standing { state: State::Active, .. }) => {
                // Not each time, or the news of this write would bring the next.
                let is_stale = |(_, said): &(_, u64)| said + REVIEW_ACTIVE_SECS <= now;
                if let Some(edge) = here.filter(|_| tunnel.served_by.iter().any(is_stale)) {
                    tunnel.served_by = Some((edge, now));
                }
                now + REVIEW_ACTIVE_SECS
            }
            Some(Standing { state: State::Down, is_held: true, .. }) => now + REVIEW_DOWN_SECS,
            _ => match silent_until.filter(|until| now <= *until) {
                Some(until) => until,
                None => return self.remove(name, turn),
            },
        };
        self.update(name, tunnel, due, turn);
    }

    pub fn record(&mut self, notice: &Notice, turn: &mut Turn<'_>) {
        let name = &notice.name;
        let tunnel = self.refresh(name, turn).ok().and(self.get(name));
        let Some(tunnel) = tunnel.filter(|tunnel| tunnel.id == notice.id) else { return };
        let served_by = match notice.departure {
            None => self.here.map(|here| (here, turn.now.as_secs())),
            // It may have gone to another edge, which has said so already.
            Some(_) => tunnel.served_by.filter(|(edge, _)| Some(*edge) != self.here),
        };
        self.update(name, Tunnel { has_connected: true, served_by, ..tunnel.clone() }, 0, turn);
    }

    fn update(&mut self, name: &str, tunnel: Tunnel, due: u64, turn: &mut Turn<'_>) {
        if self.get(name) != Some(&tunnel) {
            self.put(name, tunnel, turn);
        }
        self.reschedule(name, due);
    }

    /// Never to before its time is up.
    fn reschedule(&mut self, name: &str, due: u64) {
        let Some(entry) = self.entries.get_mut(name) else { return };
        let Some((_, name)) = self.by_due.take(&(entry.due, name.into())) else { return };
        entry.due = due.max(entry.tunnel.kept_until());
        self.by_due.insert((entry.due, name));
    }

    fn put(&mut self, name: &str, tunnel: Tunnel, turn: &mut Turn<'_>) {
        turn.draft.put(format!("{TUNNELS}{name}"), &tunnel);
        self.replace(name, Some(tunnel), turn);
    }

    pub fn remove(&mut self, name: &str, turn: &mut Turn<'_>) {
        turn.draft.delete(format!("{TUNNELS}{name}"));
        self.replace(name, None, turn);
    }

    fn replace(&mut self, name: &str, tunnel: Option<Tunnel>, turn: &mut Turn<'_>) {
        let reservation = tunnel.as_ref().map(Tunnel::reservation);
        turn.effects.push(Change::SetTunnel(name.to_owned(), reservation));
        self.unconfirmed.insert(name.to_owned());
        self.unindex(name);
        tunnel.into_iter().for_each(|tunnel| self.index(name, tunnel));
    }

    fn index(&mut self, name: &str, tunnel: Tunnel) {
        let (name, due) = (Arc::<str>::from(name), tunnel.kept_until());
        self.by_id.insert(tunnel.id.clone(), name.clone());
        self.by_owner.entry(tunnel.owner.clone()).or_default().insert(name.clone());
        self.by_due.insert((due, name.clone()));
        self.entries.insert(name, Entry { tunnel, due });
    }

    fn unindex(&mut self, name: &str) {
        let Some((name, Entry { tunnel, due })) = self.entries.remove_entry(name) else { return };
        self.by_id.remove(&tunnel.id);
        if let Some(names) = self.by_owner.get_mut(&tunnel.owner)
            && names.remove(&name)
            && names.is_empty()
        {
            self.by_owner.remove(&tunnel.owner);
        }
        self.by_due.remove(&(due, name));
    }
}
