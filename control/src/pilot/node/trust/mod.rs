//! Asking for trust and answering, on port 444 or through the registry.

mod message;
mod rules;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
pub use message::Message;
use message::{Kind, signed_text};
use penstock_pilot::NodeId;
use penstock_pilot::node::{Access, Answer, DESK, Order, Question, Refusal};
use rules::{Grounds, Verdict};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::{Instant, timeout_at};

use super::book::{Request, Trusted};
use super::peers::Record;
use super::{Shared, lock};
use crate::bibeam::now;
use crate::pilot::check_justification;

const MAX_WAIT: Duration = Duration::from_secs(600);
/// At each heartbeat, which keeps a long list within a registry's rate.
const MAX_REPORTS: usize = 1000;

/// A 1.18 daemon takes a second message of one kind for a replay, for some minutes.
const REPEAT_AFTER: Duration = Duration::from_secs(3600);

/// What others have been told.
#[derive(Default)]
pub struct Sent {
    /// On port 444, lately.
    messages: Mutex<HashMap<(NodeId, Kind), Instant>>,
    /// The registry, of our trust in these, since we last registered.
    pub reports: Mutex<HashSet<NodeId>>,
}

impl Sent {
    pub fn sweep(&self) {
        lock(&self.messages).retain(|_, at| at.elapsed() < REPEAT_AFTER);
    }
}

fn request(record: &Record, justification: String) -> Request {
    Request { public_key: record.public_key, justification, received_at: now().as_secs() }
}

/// From peers.
impl Shared {
    pub(super) async fn handle_trust_message(
        self: &Arc<Self>,
        peer: NodeId,
        bytes: &[u8],
    ) -> Result<(), Refusal> {
        let clock = penstock_ring::now();
        self.peers.trust_messages.check(peer, clock.instant).or(Err(Refusal::RateLimited))?;
        let own = self.identity().or(Err(Refusal::NoSession))?.0;
        let message = Message::parse(bytes, [peer, own], clock.unix)?;
        check_justification(&message.justification).or(Err(Refusal::Malformed))?;
        let record = self.verify(peer, message.public_key).await?;
        let result = match message.kind {
            Kind::Request => self.handle_request(peer, &record, message.justification).await,
            Kind::Accept | Kind::Reject => {
                self.handle_answer(peer, &record, message.kind == Kind::Accept, &message.reason)
                    .await
            }
            Kind::Revoke => self.end_trust(peer, "trust.revoked_by_peer").await.map(drop),
        };
        result.or(Err(Refusal::TableFull))
    }

    /// The registry has checked each sender's signature.
    pub(super) async fn collect_mail(self: &Arc<Self>) -> Result<()> {
        let mail = self.call_as_self("poll_handshakes", None, json!({})).await?;
        for (list, is_request) in [("requests", true), ("responses", false)] {
            for item in mail[list].as_array().into_iter().flatten() {
                let Ok(peer) = NodeId::deserialize(&item["from_node_id"]) else { continue };
                // The registry has no copy now, so one failure must not cost the rest.
                if let Err(error) = self.handle_mail(peer, item, is_request).await {
                    tracing::warn!("a trust message from the registry was lost: {error:#}");
                }
            }
        }
        Ok(())
    }

    async fn handle_mail(
        self: &Arc<Self>,
        peer: NodeId,
        item: &Value,
        is_request: bool,
    ) -> Result<()> {
        let Some(record) = self.fetch_or_recall(peer).await? else { return Ok(()) };
        if !is_request {
            return self.handle_answer(peer, &record, item["accept"] == true, "").await;
        }
        let text = item["justification"].as_str().filter(|text| check_justification(text).is_ok());
        self.handle_request(peer, &record, text.unwrap_or_default().to_owned()).await
    }

    async fn handle_request(
        self: &Arc<Self>,
        peer: NodeId,
        record: &Record,
        justification: String,
    ) -> Result<()> {
        let data = json!({ "peer_node_id": peer, "justification": justification });
        let grounds = Grounds {
            approves_all: self.config.approves_all,
            network: self.shared_network(record),
        };
        let request = request(record, justification);
        match self
            .with_book(move |book, turn| book.handle_request(peer, request, grounds, turn))
            .await??
        {
            Verdict::Repeated => {}
            Verdict::Waiting => ["handshake.received", "handshake.pending"]
                .into_iter()
                .for_each(|event| self.emit(event, data.clone())),
            Verdict::Granted(reason, is_news) => {
                self.emit("handshake.received", data);
                if is_news {
                    self.emit(
                        "handshake.auto_approved",
                        json!({ "peer_node_id": peer, "reason": reason }),
                    );
                    self.begin_trust(peer).await;
                }
                self.send_answer(peer, true, String::new());
            }
        }
        Ok(())
    }

    async fn handle_answer(
        &self,
        peer: NodeId,
        record: &Record,
        accepts: bool,
        reason: &str,
    ) -> Result<()> {
        let key = record.public_key;
        match self
            .with_book(move |book, turn| book.handle_answer(peer, key, accepts, turn))
            .await??
        {
            false => {}
            true if accepts => self.begin_trust(peer).await,
            true => {
                self.emit("handshake.rejected", json!({ "peer_node_id": peer, "reason": reason }))
            }
        }
        Ok(())
    }
}

/// From drivers.
impl Shared {
    pub(super) async fn ask_for_trust(
        self: &Arc<Self>,
        peer: NodeId,
        justification: &str,
    ) -> Result<()> {
        check_justification(justification)?;
        ensure!(peer != self.identity()?.0, "node {peer} is this node");
        let record = self
            .fetch(peer)
            .await?
            .with_context(|| format!("node {peer} not found in the registry"))?;
        let ours = request(&record, String::new());
        if self.with_book(move |book, turn| book.ask(peer, ours, turn)).await?? {
            self.begin_trust(peer).await;
            self.send_answer(peer, true, String::new());
            return Ok(());
        }
        let is_open = record.public || self.shared_network(&record).is_some();
        if is_open && self.deliver(peer, Kind::Request, justification).await {
            return Ok(());
        }
        let request = |id| {
            let request = json!({ "type": "request_handshake", "from_node_id": id, "to_node_id": peer, "justification": justification });
            (request, signed_text(id, peer))
        };
        self.call_signed(request).await.map(drop)
    }

    pub(super) async fn answer_request(
        self: &Arc<Self>,
        peer: NodeId,
        accepts: bool,
        reason: &str,
    ) -> Result<()> {
        self.with_book(move |book, turn| book.answer(peer, accepts, turn)).await??;
        if accepts {
            self.emit("handshake.approved", json!({ "peer_node_id": peer }));
            self.begin_trust(peer).await;
        } else {
            self.emit("handshake.rejected", json!({ "peer_node_id": peer, "reason": reason }));
        }
        self.send_answer(peer, accepts, reason.to_owned());
        Ok(())
    }

    /// The peer is told first, while the registry still says where it is.
    pub(super) async fn revoke_trust(&self, peer: NodeId) -> Result<()> {
        if self.end_trust(peer, "trust.revoked").await? {
            self.deliver(peer, Kind::Revoke, "trust revoked").await;
        }
        self.revoke_at_registry(peer).await.with_context(|| {
            format!("node {peer} is not trusted here, but the registry has not been told")
        })
    }

    pub(super) async fn list_pending(&self) -> Result<Value> {
        let list = self.with_book(|book, _| {
            Vec::from_iter(book.pending.iter().map(|(peer, row)| {
                json!({ "node_id": peer, "public_key": row.public_key, "justification": row.justification, "received_at": row.received_at })
            }))
        });
        Ok(json!({ "pending": list.await? }))
    }

    pub(super) async fn list_trusted(&self) -> Result<Value> {
        let list = self.with_book(|book, _| {
            Vec::from_iter(book.trusted.iter().map(|(peer, row)| {
                json!({ "node_id": peer, "public_key": row.public_key, "approved_at": row.approved_at, "mutual": row.mutual, "network": row.network })
            }))
        });
        Ok(json!({ "trusted": list.await? }))
    }

    pub(super) async fn await_trust(&self, peer: NodeId, patience: Duration) -> Result<bool> {
        let deadline = Instant::now() + patience.min(MAX_WAIT);
        loop {
            let change = self.trust.notified();
            if self.with_book(move |book, _| book.trusted.contains_key(&peer)).await? {
                return Ok(true);
            } else if patience.is_zero() || timeout_at(deadline, change).await.is_err() {
                return Ok(false);
            }
        }
    }
}

impl Shared {
    /// If the registry cannot be told now, it is at a later heartbeat.
    async fn begin_trust(&self, peer: NodeId) {
        if let Some(access) = self.review(peer).await {
            self.links.order(self.links.owner_of(peer), Order::Access(peer, access));
        }
        let _ = self.report_trust(peer).await;
        self.trust.notify_waiters();
        self.emit("trust.changed", json!({ "peer_node_id": peer, "state": "granted" }));
    }

    /// True if the peer was trusted.
    async fn end_trust(&self, peer: NodeId, event: &str) -> Result<bool> {
        let was_trusted = self.with_book(move |book, turn| book.revoke(peer, turn)).await?;
        if was_trusted {
            // With no network it has no other way in, and the registry need not be waited for.
            let has_networks = !self.own.borrow().networks.is_empty();
            let access = if has_networks { self.review(peer).await } else { None };
            let access = access.unwrap_or(Access::None);
            self.links.order(self.links.owner_of(peer), Order::Access(peer, access));
            self.emit(event, json!({ "peer_node_id": peer }));
            self.emit("trust.changed", json!({ "peer_node_id": peer, "state": "revoked" }));
        }
        Ok(was_trusted)
    }

    /// Tells the registry of the trust that it has not heard of, and ends any that came with a
    /// network which we have left.
    pub(super) async fn tend_trust(&self) -> Result<()> {
        let rows = self.with_book(|book, _| {
            Vec::from_iter(book.trusted.iter().map(|(peer, row)| (*peer, row.clone())))
        });
        let mut rows = rows.await?;
        let has_lapsed = |row: &Trusted| {
            row.network != 0 && !self.own.borrow().networks.contains_key(&row.network)
        };
        rows.retain(|(peer, row)| has_lapsed(row) || !lock(&self.sent.reports).contains(peer));
        for (peer, row) in rows.into_iter().take(MAX_REPORTS) {
            if has_lapsed(&row) {
                self.revoke_at_registry(peer).await?;
                self.end_trust(peer, "trust.revoked").await?;
            } else if self
                .fetch(peer)
                .await?
                .is_some_and(|record| record.public_key == row.public_key)
            {
                self.report_trust(peer).await?;
            } else {
                lock(&self.sent.reports).insert(peer);
            }
        }
        Ok(())
    }

    async fn report_trust(&self, peer: NodeId) -> Result<()> {
        lock(&self.sent.reports).remove(&peer);
        self.call_as_self("report_trust", Some(peer.0), json!({ "peer_id": peer })).await?;
        lock(&self.sent.reports).insert(peer);
        Ok(())
    }

    async fn revoke_at_registry(&self, peer: NodeId) -> Result<()> {
        lock(&self.sent.reports).remove(&peer);
        self.call_as_self("revoke_trust", Some(peer.0), json!({ "peer_id": peer })).await.map(drop)
    }

    /// A peer that hears nothing can ask again, and is then answered at once.
    fn send_answer(self: &Arc<Self>, peer: NodeId, accepts: bool, reason: String) {
        let shared = self.clone();
        self.spawn(async move {
            if !shared.deliver(peer, if accepts { Kind::Accept } else { Kind::Reject }, &reason).await {
                let request = |id| {
                    let request = json!({ "type": "respond_handshake", "node_id": id, "peer_id": peer, "accept": accepts });
                    (request, format!("respond:{id}:{peer}"))
                };
                if let Err(error) = shared.call_signed(request).await {
                    tracing::warn!("the answer to a trust request was not delivered: {error:#}");
                }
            }
        });
    }

    /// False if it is to go through the registry, as all but a revocation can. A real node takes
    /// the message in one read, so it must fit a segment.
    async fn deliver(&self, peer: NodeId, kind: Kind, text: &str) -> bool {
        let Ok((id, key)) = self.identity() else { return false };
        let message = json!(Message::new(kind, [id, peer], text, &key, now())).to_string();
        let is_repeat =
            kind != Kind::Revoke && lock(&self.sent.messages).contains_key(&(peer, kind));
        if is_repeat || message.len() > self.config.mss.into() {
            return false;
        }
        let answer = self.links.ask(DESK, Question::Deliver(peer, message.into())).await;
        let is_delivered = matches!(answer, Ok(Answer::Delivered(true)));
        lock(&self.sent.messages).extend(is_delivered.then(|| ((peer, kind), Instant::now())));
        is_delivered
    }
}
