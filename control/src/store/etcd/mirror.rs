//! A copy of all the fleet's rows, kept by a watch. Every read is from it, so none waits for etcd.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::client::Fault;
use super::wire::{Codec, News, Number, Range};
use super::{HEAD, PATIENCE, Shared};
use crate::store::feed::{Feeds, lock};

const PAGE_ROWS: usize = 4096;
const PAGE_TIMEOUT: Duration = Duration::from_secs(10);
/// A watch that is behind, and has brought no byte for so long, is not catching up.
const SILENCE: Duration = Duration::from_secs(1);
const RETRY_AFTER: Duration = Duration::from_millis(200);

#[derive(PartialEq)]
pub struct Row {
    pub value: Box<str>,
    pub revision: Number,
    pub lease: Number,
}

pub type Rows = BTreeMap<String, Row>;

#[derive(Default)]
pub struct Mirror {
    rows: Mutex<Rows>,
    /// It has every change up to this one.
    pub revision: watch::Sender<Number>,
    pub feeds: Arc<Feeds>,
    /// The watch has fallen behind without saying so.
    pub stalled: Notify,
    /// etcd has been away for long enough to have been restored from a snapshot, which no watch tells.
    pub is_doubted: AtomicBool,
}

impl Mirror {
    pub fn rows(&self) -> MutexGuard<'_, Rows> {
        lock(&self.rows)
    }

    /// False if it has not in time.
    pub async fn reach(&self, revision: Number, patience: Duration) -> bool {
        timeout(patience, self.revision.subscribe().wait_for(|own| *own >= revision)).await.is_ok()
    }
}

impl Shared {
    /// The revision of the last change that a member made, as a quorum knows it.
    pub async fn head(&self) -> Result<Number, Fault> {
        let request = json!({ "key": self.codec.key(HEAD) });
        let range: Range = self.client.call(("kv/range", &request), true, PATIENCE).await?;
        Ok(range.kvs.first().map_or(0, |pair| pair.mod_revision))
    }

    /// Reads everything as it was at one moment, and tells the feeds what differs.
    pub async fn load(&self) -> Result<()> {
        let (mut rows, mut from, mut revision) = (Rows::new(), self.codec.key(""), 0);
        loop {
            let request = json!({ "key": from, "range_end": self.codec.end(), "limit": PAGE_ROWS, "revision": revision });
            let page: Range = self.client.call(("kv/range", &request), true, PAGE_TIMEOUT).await?;
            revision = if revision == 0 { page.header.revision } else { revision };
            let next = page.kvs.last().map(Codec::key_after).filter(|_| page.more);
            for pair in page.kvs {
                let key = self.codec.read_key(&pair);
                let value = self.codec.read_value(&key, pair.value)?.into();
                rows.insert(key, Row { value, revision: pair.mod_revision, lease: pair.lease });
            }
            let Some(next) = next else { break };
            from = next;
        }
        let mut own = self.mirror.rows();
        let changed =
            rows.iter().filter(|(key, row)| own.get(*key) != Some(row)).map(|(key, _)| key);
        self.mirror.feeds.tell(changed.chain(own.keys().filter(|key| !rows.contains_key(*key))));
        *own = rows;
        self.mirror.is_doubted.store(false, Relaxed);
        self.mirror.revision.send_replace(revision);
        Ok(())
    }

    pub async fn follow(&self) -> Infallible {
        loop {
            let outcome = match self.watch().await {
                Ok(()) => self.load().await.inspect_err(|error| tracing::error!("{error:#}")),
                ended => ended,
            };
            if let Err(error) = outcome {
                tracing::debug!("the watch on etcd has ended: {error:#}");
                sleep(RETRY_AFTER).await;
            }
        }
    }

    /// Succeeds when everything has to be read again.
    async fn watch(&self) -> Result<()> {
        // This also finds a member that answers, and logs in.
        let (head, own) = (self.head().await?, *self.mirror.revision.borrow());
        if head < self.mirror.rows().get(HEAD).map_or(0, |row| row.revision) {
            tracing::warn!("etcd has gone back to an earlier state, which is read again");
            return Ok(());
        }
        // Not from the next: some releases leave out the deletions of the very revision that was compacted.
        let watch = json!({ "key": self.codec.key(""), "range_end": self.codec.end(), "start_revision": own });
        let request = json!({ "create_request": watch });
        let mut lines = timeout(2 * PATIENCE, self.client.open(("watch", &request))).await??;
        loop {
            let mut news: News = tokio::select! {
                news = lines.next() => news?,
                () = self.mirror.stalled.notified() => {
                    ensure!(lines.heard.elapsed() < SILENCE, "it has stalled");
                    continue;
                }
                () = sleep(SILENCE / 2) => {
                    // An expired lease moves no head, so a watch on a dead member would not seem stalled.
                    ensure!(self.client.is_using(&lines), "its member does not answer");
                    if self.mirror.is_doubted.load(Relaxed) {
                        return Ok(());
                    }
                    continue;
                }
            };
            if news.compact_revision > 0 {
                tracing::warn!(
                    "etcd has compacted changes that were not seen here, so all is read again"
                );
                return Ok(());
            }
            ensure!(!news.canceled, "etcd has cancelled it");
            news.events.retain(|event| event.kv.mod_revision > own);
            self.apply(news);
            if self.mirror.is_doubted.load(Relaxed) && *self.mirror.revision.borrow() > own {
                return Ok(());
            }
        }
    }

    /// The changes of one transaction come together, and are seen together.
    fn apply(&self, news: News) {
        let Some(revision) = news.events.last().map(|event| event.kv.mod_revision) else { return };
        let (mut rows, mut keys) = (self.mirror.rows(), Vec::new());
        for event in news.events {
            let (key, pair) = (keys.push_mut(self.codec.read_key(&event.kv)), event.kv);
            if event.kind.as_deref() == Some("DELETE") {
                rows.remove(key);
                continue;
            }
            // Whoever reads an empty value is told that the row is damaged.
            let value = self
                .codec
                .read_value(key, pair.value)
                .inspect_err(|error| tracing::error!("{error:#}"));
            let value = value.unwrap_or_default().into();
            rows.insert(key.clone(), Row { value, revision: pair.mod_revision, lease: pair.lease });
        }
        self.mirror.feeds.tell(keys.iter());
        self.mirror.revision.send_replace(revision);
    }
}
