//! A member's lease, and the rows that last as long as it does.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde_json::json;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::client::Fault;
use super::wire::{Lease, Number};
use super::{PATIENCE, Shared};
use crate::store::Values;
use crate::store::feed::lock;

/// It outlasts an election among etcd's members, and a try at each of three.
pub const LEASE_LIFE: Duration = Duration::from_secs(8);
const BEAT: Duration = Duration::from_secs(1);
const RETRY_AFTER: Duration = Duration::from_millis(500);
/// Each is a condition of its transaction.
const MAX_WITHDRAWALS: usize = 48;

#[derive(Clone, Default, PartialEq)]
pub struct Standing {
    /// Why etcd did not answer the last time that it was asked.
    pub trouble: Option<String>,
    /// `None` once it may have run out.
    pub lease: Option<Number>,
}

#[derive(Default)]
pub struct Presence {
    pub standing: watch::Sender<Standing>,
    wishes: Mutex<Wishes>,
    bell: Notify,
}

#[derive(Default)]
struct Wishes {
    rows: BTreeMap<String, String>,
    /// Those that etcd may have otherwise.
    unsaid: BTreeSet<String>,
}

impl Presence {
    pub fn wish(&self, key: String, value: Option<String>) {
        let mut wishes = lock(&self.wishes);
        match value {
            Some(value) => wishes.rows.insert(key.clone(), value),
            None => wishes.rows.remove(&key),
        };
        wishes.unsaid.insert(key);
        self.bell.notify_one();
    }

    pub fn lease(&self) -> Option<Number> {
        self.standing.borrow().lease
    }
}

impl Shared {
    pub async fn keep_lease(&self) -> Infallible {
        let (mut lease, mut head) = (None, 0);
        let mut lapse = std::pin::pin!(sleep(LEASE_LIFE));
        loop {
            let began = Instant::now();
            let outcome = {
                let mut beat = std::pin::pin!(self.beat(&mut lease, &mut head));
                tokio::select! {
                    outcome = &mut beat => outcome,
                    () = &mut lapse, if self.presence.lease().is_some() => {
                        self.presence.standing.send_if_modified(|own| own.lease.take().is_some());
                        self.mirror.is_doubted.store(true, Relaxed);
                        beat.await
                    }
                }
            };
            let trouble = outcome.err().map(|fault| fault.to_string());
            self.presence.standing.send_if_modified(|own| {
                match (&own.trouble, &trouble) {
                    (None, Some(trouble)) => {
                        tracing::warn!("{trouble}; traffic goes on, and changes are refused")
                    }
                    (Some(_), None) => tracing::info!("etcd is back"),
                    _ => {}
                }
                let lease = if trouble.is_none() {
                    lease
                } else {
                    own.lease.filter(|own| Some(*own) == lease)
                };
                let new = Standing { trouble: trouble.clone(), lease };
                std::mem::replace(own, new) != *own
            });
            if trouble.is_none() {
                lapse.as_mut().reset(began + LEASE_LIFE);
            }
            sleep_until(began + if trouble.is_none() { BEAT } else { RETRY_AFTER }).await;
        }
    }

    /// It also notices a watch that has not brought what etcd had at the last beat.
    async fn beat(&self, lease: &mut Option<Number>, head: &mut Number) -> Result<(), Fault> {
        let last = std::mem::replace(head, self.head().await?);
        if *self.mirror.revision.borrow() < last {
            self.mirror.stalled.notify_waiters();
        }
        if let Some(id) = *lease {
            let request = json!({ "ID": id.to_string() });
            let kept: Lease =
                self.client.call(("lease/keepalive", &request), true, PATIENCE).await?;
            lease.take_if(|_| kept.seconds <= 0);
        }
        if lease.is_none() {
            let request = json!({ "TTL": LEASE_LIFE.as_secs() });
            *lease = Some(
                self.client.call::<Lease>(("lease/grant", &request), true, PATIENCE).await?.id,
            );
        }
        Ok(())
    }

    pub async fn keep_published(&self) -> Infallible {
        let (mut standing, mut last) = (self.presence.standing.subscribe(), None);
        loop {
            let Some(lease) = standing.borrow_and_update().lease.to_owned() else {
                let _ = standing.changed().await;
                continue;
            };
            if let Some(old) = last.replace(lease).filter(|old| *old != lease) {
                // Those that another member has written since are not ours to take back.
                let (rows, wishes) = (self.mirror.rows(), &mut *lock(&self.presence.wishes));
                wishes.rows.retain(|key, _| {
                    wishes.unsaid.contains(key) || rows.get(key).is_none_or(|row| row.lease == old)
                });
                wishes.unsaid.extend(wishes.rows.keys().cloned());
            }
            let (expected, writes) = self.take_unsaid(lease);
            let keys = Vec::from_iter(writes.keys().cloned());
            if keys.is_empty() {
                tokio::select! {
                    () = self.presence.bell.notified() => {}
                    _ = standing.changed() => {}
                }
            } else if !self.commit(expected, writes, lease).await.unwrap_or(false) {
                lock(&self.presence.wishes).unsaid.extend(keys);
                sleep(RETRY_AFTER).await;
            }
        }
    }

    /// A row is deleted only while it is ours.
    fn take_unsaid(&self, lease: Number) -> (Values, Values) {
        let (rows, mut wishes) = (self.mirror.rows(), lock(&self.presence.wishes));
        let (mut expected, mut writes) = (Values::new(), Values::new());
        while expected.len() < MAX_WITHDRAWALS
            && let Some(key) = wishes.unsaid.pop_first()
        {
            match (wishes.rows.get(&key), rows.get(&key).filter(|row| row.lease == lease)) {
                (Some(wish), Some(row)) if **wish == *row.value => {}
                (Some(wish), _) => _ = writes.insert(key, Some(wish.clone())),
                (None, Some(row)) => {
                    expected.insert(key.clone(), Some(row.value.to_string()));
                    writes.insert(key, None);
                }
                (None, None) => {}
            }
        }
        (expected, writes)
    }

    /// Frees at once whatever this member holds, where its death would after the lease's life.
    pub async fn revoke(&self) {
        let Some(lease) = self.presence.lease() else { return };
        let request = json!({ "ID": lease.to_string() });
        let call =
            self.client.call::<serde::de::IgnoredAny>(("lease/revoke", &request), true, PATIENCE);
        let _ = timeout(PATIENCE, call).await;
    }
}
