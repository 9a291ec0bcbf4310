//! The pool on its thread, and how the tasks that serve peers hear from it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use penstock_bibeam::{ApiError, Code, Id, Redactor};
use tokio::sync::watch;

use super::pool::{Audit, Effects, Pool, Settings, Turn};
use crate::api::CoordinatorStatus;
use crate::store::{self, Keeper, Records};

pub struct Engine {
    thread: store::Engine<PoolKeeper>,
    lines: Arc<Lines>,
    /// `None` while the store is failing.
    pub status: watch::Receiver<Option<CoordinatorStatus>>,
}

/// How the tasks that serve a peer hear about it.
#[derive(Default)]
pub struct Line {
    pub woken: watch::Sender<()>,
    /// For a node, the version of the events that it has acknowledged.
    pub delivered: watch::Sender<u64>,
}

#[derive(Default)]
struct Lines(Mutex<HashMap<Id, Weak<Line>>>);

impl Lines {
    fn lock(&self) -> std::sync::MutexGuard<'_, HashMap<Id, Weak<Line>>> {
        self.0.lock().expect("no holder panics")
    }
}

impl Engine {
    pub fn start(
        settings: Settings,
        records: Box<dyn Records>,
        redactor: Redactor,
    ) -> Result<(Self, JoinHandle<()>)> {
        let ((report, status), lines) = (watch::channel(None), Arc::<Lines>::default());
        let keeper = PoolKeeper { settings, redactor, lines: lines.clone(), report };
        let (thread, handle) = store::Engine::start(keeper, records)?;
        Ok((Self { thread, lines, status }, handle))
    }

    pub async fn run<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Pool, &mut Turn<'_>) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        self.thread.run(call).await.ok_or_else(|| {
            Code::Internal.because(
                "the coordinator could not save the change; its store is full or out of reach",
            )
        })
    }

    pub fn line(&self, peer: Id) -> Arc<Line> {
        let mut lines = self.lines.lock();
        lines.get(&peer).and_then(Weak::upgrade).unwrap_or_else(|| {
            if lines.len() == lines.capacity() {
                lines.retain(|_, line| line.strong_count() > 0);
                let live = lines.len();
                lines.reserve(live);
            }
            let line = Arc::default();
            lines.insert(peer, Arc::downgrade(&line));
            line
        })
    }

    pub async fn stop(&self) {
        self.thread.stop().await;
    }
}

struct PoolKeeper {
    settings: Settings,
    redactor: Redactor,
    lines: Arc<Lines>,
    report: watch::Sender<Option<CoordinatorStatus>>,
}

impl Keeper for PoolKeeper {
    type Machine = Pool;
    type Effects = Effects;
    const NAME: &str = "coordinator";

    fn load(&mut self, turn: &mut Turn<'_>) -> Result<Pool> {
        turn.effects.woken.extend(self.lines.lock().keys());
        Pool::load(self.settings.clone(), rand::make_rng(), turn)
    }

    fn failed(&mut self) {
        self.report.send_replace(None);
    }

    fn committed(&mut self, pool: &Pool, Effects { woken, audit }: Effects, now: Duration) {
        self.report.send_replace(Some(pool.status(now)));
        let lines = self.lines.lock();
        woken
            .iter()
            .filter_map(|peer| lines.get(peer)?.upgrade())
            .for_each(|line| line.woken.send_replace(()));
        drop(lines);
        for Audit { kind, peer, address, detail } in audit {
            let peer = peer.map(|id| self.redactor.id(id));
            let ip = address.map(|address| self.redactor.address(address));
            tracing::info!(
                kind,
                peer,
                ip,
                detail = Some(detail).filter(|text| !text.is_empty()),
                "audit"
            );
        }
    }
}
