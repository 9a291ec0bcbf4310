//! Which member runs a role that only one may run at a time. It is the one whose lease holds the
//! role's row, and it writes nothing unless that row is still its own.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::{Fleet, LIVE};
use crate::runtime::Task;
use crate::store::{Records, Values};

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// A member that is draining stands only if no other has in this time.
const RELUCTANCE: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
struct Claim {
    member: String,
    host: IpAddr,
    address: SocketAddr,
    /// Tells it from the same member's earlier claims.
    term: u64,
}

#[derive(Clone, PartialEq)]
pub enum Leader {
    /// With no leader, or no way to know of one, it is this member with a term that has ended.
    Here(Term),
    At(SocketAddr),
}

/// The store, for as long as one claim stands.
#[derive(Clone)]
pub struct Term {
    fleet: Fleet,
    /// The claim's key and value.
    fence: Arc<(String, String)>,
    has_ended: Arc<AtomicBool>,
}

impl PartialEq for Term {
    fn eq(&self, other: &Self) -> bool {
        self.fence == other.fence
    }
}

impl Term {
    fn new(fleet: &Fleet, key: &str, claim: Option<String>) -> Self {
        let has_ended = Arc::new(claim.is_none().into());
        Self {
            fleet: fleet.clone(),
            fence: (key.into(), claim.unwrap_or_default()).into(),
            has_ended,
        }
    }

    pub fn is_on(&self) -> bool {
        !self.has_ended.load(Relaxed)
    }

    fn fleet(&self) -> Result<&Fleet> {
        ensure!(self.is_on(), "the fleet has no leader for it, since etcd is out of reach");
        Ok(&self.fleet)
    }
}

impl Records for Term {
    fn get(&self, key: &str) -> Result<Option<String>> {
        self.fleet()?.get(key)
    }

    fn scan(&self, prefix: &str) -> Result<Vec<(String, String)>> {
        self.fleet()?.scan(prefix)
    }

    /// A transaction that was not confirmed may yet be carried out, behind the back of a leader
    /// that has read the store again. So it ends the term, and the next claim fences it out.
    fn commit(&self, expected: &Values, writes: &Values) -> Result<bool> {
        let mut expected = expected.clone();
        expected.insert(self.fence.0.clone(), Some(self.fence.1.clone()));
        self.fleet()?.commit(&expected, writes).inspect_err(|_| self.has_ended.store(true, Relaxed))
    }

    fn is_remote(&self) -> bool {
        true
    }
}

/// Dropping it gives the role up.
pub struct Election {
    pub address: SocketAddr,
    leader: watch::Receiver<Leader>,
    is_reluctant: watch::Sender<bool>,
    _task: Task,
}

struct Candidate {
    fleet: Fleet,
    key: String,
    address: SocketAddr,
    /// The last that was won.
    term: Term,
}

impl Election {
    /// Returns once there is a leader, or after a moment without one.
    pub async fn enter(fleet: &Fleet, role: &str, address: SocketAddr, is_reluctant: bool) -> Self {
        let key = format!("{LIVE}leader/{role}");
        let term = Term::new(fleet, &key, None);
        let ((news, mut leader), (is_reluctant, mood)) =
            (watch::channel(Leader::Here(term.clone())), watch::channel(is_reluctant));
        let candidate = Candidate { fleet: fleet.clone(), key, address, term };
        let _task = Task::spawn(async move { match candidate.run(news, mood).await {} });
        let _ = timeout(RELUCTANCE, leader.changed()).await;
        Self { address, leader, is_reluctant, _task }
    }

    pub fn leader(&mut self) -> Leader {
        self.leader.borrow_and_update().clone()
    }

    /// The same, without counting as seen.
    pub fn last(&self) -> Leader {
        self.leader.borrow().clone()
    }

    /// Returns when [`Election::leader`] would give another. Dropping the future loses nothing.
    pub async fn changed(election: Option<&mut Self>) -> Option<()> {
        election?.leader.changed().await.ok()
    }

    /// A leader that becomes so makes way for another.
    pub fn set_reluctant(&self, is_reluctant: bool) {
        self.is_reluctant
            .send_if_modified(|own| std::mem::replace(own, is_reluctant) != is_reluctant);
    }
}

impl Candidate {
    async fn run(
        mut self,
        news: watch::Sender<Leader>,
        mut mood: watch::Receiver<bool>,
    ) -> Infallible {
        let (feed, mut vacant_since) = (self.fleet.feeds().open(&self.key), None);
        let first = self.fleet.get(&self.key).ok().flatten();
        loop {
            if mood.has_changed().unwrap_or(false) && *mood.borrow_and_update() {
                self.resign();
                // It must not take its own row for one that it left by mistake.
                let _ = timeout(RELUCTANCE, feed.changed()).await;
            }
            let row = self.fleet.get(&self.key).ok().flatten();
            let claim = row.as_deref().and_then(|row| serde_json::from_str::<Claim>(row).ok());
            // One that was here before us, at our own address, is a dead process's.
            let is_ours = |claim: &Claim| {
                let place = (self.fleet.address(), self.address);
                claim.member == self.fleet.id()
                    || (row == first && (claim.host, claim.address) == place)
            };
            let leader = match claim.filter(|claim| !is_ours(claim)) {
                Some(claim) => {
                    vacant_since = None;
                    Some(Leader::At(claim.address))
                }
                None => {
                    let waited = vacant_since.get_or_insert_with(Instant::now).elapsed();
                    let may_stand = !*mood.borrow() || waited >= RELUCTANCE;
                    self.hold(row, may_stand).await.map(Leader::Here)
                }
            };
            if let Some(leader) = leader {
                if leader != Leader::Here(self.term.clone()) {
                    self.term.has_ended.store(true, Relaxed);
                }
                vacant_since.take_if(|_| self.term.is_on());
                news.send_if_modified(|own| std::mem::replace(own, leader.clone()) != leader);
            }
            let _ = timeout(LOOK_EVERY, feed.changed()).await;
        }
    }

    /// For a row that is not another's. `None` if that is about to change.
    async fn hold(&mut self, row: Option<String>, may_stand: bool) -> Option<Term> {
        let ended = Term::new(&self.fleet, &self.key, None);
        let Some(lease) = self.fleet.shared.presence.lease() else { return Some(ended) };
        if self.term.is_on() && row.as_ref() == Some(&self.term.fence.1) {
            return Some(self.term.clone());
        } else if !may_stand {
            return None;
        }
        let claim = Claim {
            member: self.fleet.id().into(),
            host: self.fleet.address(),
            address: self.address,
            term: rand::random(),
        };
        let claim = serde_json::to_string(&claim).expect("it is text and numbers");
        let [expected, writes] =
            [row, Some(claim.clone())].map(|value| [(self.key.clone(), value)].into());
        let shared = self.fleet.shared.clone();
        match self
            .fleet
            .runtime()
            .spawn(async move { shared.commit(expected, writes, lease).await })
            .await
        {
            Ok(Ok(false)) => None,
            // The new leader starts from the mirror, which must have all that the last one wrote.
            Ok(Ok(true)) if self.fleet.get(&self.key).ok().flatten().as_ref() == Some(&claim) => {
                self.term = Term::new(&self.fleet, &self.key, Some(claim));
                Some(self.term.clone())
            }
            _ => Some(ended),
        }
    }

    fn resign(&self) {
        if !self.term.has_ended.swap(true, Relaxed) {
            let (shared, (key, claim)) = (self.fleet.shared.clone(), (*self.term.fence).clone());
            let [expected, writes] = [Some(claim), None].map(|value| [(key.clone(), value)].into());
            self.fleet.runtime().spawn(async move { shared.commit(expected, writes, 0).await });
        }
    }
}

impl Drop for Candidate {
    fn drop(&mut self) {
        self.resign();
    }
}
