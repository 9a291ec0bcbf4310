//! A transaction over values, as etcd's over revisions.

use anyhow::{Result, anyhow, ensure};
use serde_json::{Value, json};

use super::client::Fault;
use super::wire::{Number, Outcome};
use super::{COMMIT_TIMEOUT, HEAD, PATIENCE, Shared, is_lasting};
use crate::store::Values;

/// etcd's default of 128 operations counts a nested transaction's together with its parent's.
const WIDTH: usize = 60;
const MAX_WRITES: usize = WIDTH * WIDTH;
/// Its default for a request is 1.5 MiB.
const MAX_BYTES: usize = 1 << 20;
const OVERHEAD_BYTES: usize = 128;
/// Each follows a change that did not touch what was expected.
const TRIES: usize = 16;

impl Shared {
    /// Writes beyond what etcd takes at once go in several transactions, in the order of their
    /// keys. With a `lease` they last as long as that.
    pub async fn commit(
        &self,
        mut expected: Values,
        writes: Values,
        lease: Number,
    ) -> Result<bool> {
        let (mut writes, mut is_first) = (writes.into_iter().peekable(), true);
        while writes.peek().is_some() {
            let (mut part, mut bytes) = (Values::new(), 0);
            while part.len() < MAX_WRITES
                && bytes < MAX_BYTES
                && let Some((key, value)) = writes.next()
            {
                bytes += key.len() + value.as_ref().map_or(0, String::len) + OVERHEAD_BYTES;
                part.insert(key, value);
            }
            if !self.commit_whole(&expected, &part, lease).await? {
                ensure!(
                    is_first,
                    "another process changed the same records half-way through a large change"
                );
                return Ok(false);
            }
            expected.retain(|key, _| !part.contains_key(key));
            is_first = false;
        }
        Ok(true)
    }

    async fn commit_whole(
        &self,
        expected: &Values,
        writes: &Values,
        lease: Number,
    ) -> Result<bool, Fault> {
        let put = |key: &str, value: &str, lease: Number| json!({ "request_put": { "key": self.codec.key(key), "value": self.codec.value(key, value), "lease": lease.to_string() } });
        let operations = Vec::from_iter(writes.iter().map(|(key, value)| match value {
            Some(value) => put(key, value, lease),
            None => json!({ "request_delete_range": { "key": self.codec.key(key) } }),
        }));
        let groups =
            operations.chunks(WIDTH).map(|group| json!({ "request_txn": { "success": group } }));
        let mut request =
            json!({ "success": Vec::from_iter(groups.chain([put(HEAD, "null", 0)])) });
        for _ in 0..TRIES {
            let seen = *self.mirror.revision.borrow();
            let Some(conditions) = self.conditions(expected) else { return Ok(false) };
            request["compare"] = conditions.into();
            let outcome: Outcome =
                self.client.call(("kv/txn", &request), false, COMMIT_TIMEOUT).await?;
            // So that whoever has written reads that.
            let revision = if outcome.succeeded { outcome.header.revision } else { seen + 1 };
            if !self.mirror.reach(revision, PATIENCE).await {
                self.mirror.stalled.notify_waiters();
                if !self.mirror.reach(revision, COMMIT_TIMEOUT).await && outcome.succeeded {
                    return Err(Fault::Unsure(anyhow!("its changes are not arriving")));
                }
            }
            if outcome.succeeded || *self.mirror.revision.borrow() == seen {
                return Ok(outcome.succeeded);
            }
        }
        Ok(false)
    }

    /// `None` if the mirror already shows that they do not hold. Where there are too many, the head
    /// stands for all that only a member can change.
    fn conditions(&self, expected: &Values) -> Option<Vec<Value>> {
        let rows = self.mirror.rows();
        let holds = |(key, value): (&String, &Option<String>)| {
            rows.get(key).map(|row| &*row.value) == value.as_deref()
        };
        let is_crowded = expected.len() > WIDTH;
        let keys =
            expected.keys().map(String::as_str).filter(|key| !is_crowded || !is_lasting(key));
        let unchanged = |key: &str| {
            let revision = rows.get(key).map_or(0, |row| row.revision).to_string();
            json!({ "key": self.codec.key(key), "target": "MOD", "result": "EQUAL", "mod_revision": revision })
        };
        expected
            .iter()
            .all(holds)
            .then(|| keys.chain(is_crowded.then_some(HEAD)).map(unchanged).collect())
    }
}
