//! One peer's event socket.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade, close_code};
use axum::response::Response;
use penstock_bibeam::Id;
use penstock_bibeam::messages::Event;
use tokio::time::{sleep, timeout};

use super::engine::Engine;
use super::pool::Cursor;
use super::routes::Api;
use crate::visitors::Visitor;

/// Peers send nothing but pings, pongs and a close.
const MAX_INCOMING_LEN: usize = 1024;
/// Between two of our pings. Each of a peer's pings queues a pong, whether or not it reads them.
const MAX_INCOMING_FRAMES: usize = 128;
const PING_EVERY: Duration = Duration::from_secs(30);
/// A node's clients wait for its death to be noticed.
const PING_NODE_EVERY: Duration = Duration::from_secs(5);
/// For a peer to take what it is sent, and answer the ping behind it.
const PATIENCE: Duration = Duration::from_secs(60);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
/// A node's snapshot is complete, so every newcomer makes it be sent again. Pausing in proportion
/// holds that to this rate, and the newcomers of the pause share the next one.
const SNAPSHOT_BYTES_PER_SECOND: f64 = 8e6;

pub enum Holder {
    Peer(Id),
    /// Another coordinator's peer. It is told nothing, for this long.
    Guest(Duration),
}

pub fn accept(
    upgrade: WebSocketUpgrade,
    api: Arc<Api>,
    visitor: Visitor,
    holder: Holder,
) -> Response {
    let upgrade = upgrade
        .read_buffer_size(MAX_INCOMING_LEN / 4)
        .write_buffer_size(0)
        .max_message_size(MAX_INCOMING_LEN)
        .max_frame_size(MAX_INCOMING_LEN);
    upgrade.on_upgrade(async move |mut socket| {
        let (engine, mut stopping) = (&api.engine, api.stopping.subscribe());
        let mut cursor = None;
        let converse = async {
            match holder {
                Holder::Peer(id) => serve(&mut socket, engine, id, &mut cursor).await,
                Holder::Guest(stay) => {
                    timeout(stay, async { while idle(&mut socket, PING_EVERY).await.is_some() {} })
                        .await
                        .ok()
                }
            }
        };
        tokio::select! {
            _ = converse => {}
            _ = stopping.wait_for(|is_stopping| *is_stopping) => {}
        }
        // The reference client gives up for good on a socket that ends without this.
        let close = Message::Close(Some(CloseFrame { code: close_code::AWAY, reason: "".into() }));
        let _ = timeout(CLOSE_TIMEOUT, socket.send(close)).await;
        drop((socket, visitor));
        if let Some(cursor) = cursor {
            let _ = engine.run(move |pool, _| pool.close_socket(&cursor)).await;
        }
    })
}

/// Returns when the socket is to be closed.
async fn serve(
    socket: &mut WebSocket,
    engine: &Engine,
    id: Id,
    cursor: &mut Option<Cursor>,
) -> Option<()> {
    *cursor = engine.run(move |pool, turn| pool.open_socket(id, turn)).await.flatten().ok();
    let quiet = if cursor.as_ref()?.is_node { PING_NODE_EVERY } else { PING_EVERY };
    let line = engine.line(id);
    let mut woken = line.woken.subscribe();
    loop {
        let mut lent = cursor.take()?;
        let (events, lent) =
            engine.run(|pool, turn| (pool.poll_events(&mut lent, turn.now), lent)).await.ok()?;
        let version = cursor.insert(lent).version;
        let mut snapshot_bytes = 0;
        for event in events {
            let text = serde_json::to_string(&event).expect("events are plain JSON");
            if let Event::CohortAssigned { grants: Some(_), .. }
            | Event::CohortAssigned { leases: Some(_), .. } = event
            {
                snapshot_bytes += text.len();
            }
            timeout(PATIENCE, socket.send(Message::text(text))).await.ok()?.ok()?;
            if let Event::Disconnect { .. } = event {
                return None;
            }
        }
        if snapshot_bytes > 0 {
            ping(socket, version).await?;
            line.delivered.send_replace(version);
            engine.run(move |pool, turn| pool.heartbeat(id, turn.now).ok()).await.ok()?;
            sleep(Duration::from_secs_f64(snapshot_bytes as f64 / SNAPSHOT_BYTES_PER_SECOND)).await;
        }
        loop {
            tokio::select! {
                _ = woken.changed() => break,
                answered = idle(socket, quiet) => answered?,
            }
            engine.run(move |pool, turn| pool.heartbeat(id, turn.now).ok()).await.ok()?;
        }
    }
}

/// Returns after a quiet spell and a ping that was answered.
async fn idle(socket: &mut WebSocket, quiet: Duration) -> Option<()> {
    timeout(quiet, read_until(socket, |_| false)).await.err()?;
    ping(socket, 0).await
}

async fn ping(socket: &mut WebSocket, number: u64) -> Option<()> {
    let exchange = async {
        socket.send(Message::Ping(number.to_be_bytes().to_vec().into())).await.ok()?;
        read_until(
            socket,
            |message| matches!(message, Message::Pong(echo) if **echo == number.to_be_bytes()),
        )
        .await
    };
    timeout(PATIENCE, exchange).await.ok()?
}

async fn read_until(socket: &mut WebSocket, is_wanted: impl Fn(&Message) -> bool) -> Option<()> {
    for _ in 0..MAX_INCOMING_FRAMES {
        if is_wanted(&socket.recv().await?.ok()?) {
            return Some(());
        }
    }
    None
}
