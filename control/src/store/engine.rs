//! A thread that owns a state machine over the records. Calls that arrive together share one
//! write to the store, and none is answered before that is on disk.

use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{mpsc, oneshot};

use super::{Conflict, Draft, Records};

const QUEUE: usize = 1024;
/// Bounds how long the first call of a batch waits for the last.
const BATCH: usize = 256;

/// What a machine needs around it.
pub trait Keeper: Send + 'static {
    type Machine: Send;
    /// What a turn wants done once it is durable.
    type Effects: Default;
    const NAME: &str;

    /// At the start, and after a turn that could not be saved.
    fn load(&mut self, turn: &mut Turn<'_, Self::Effects>) -> Result<Self::Machine>;

    fn committed(&mut self, machine: &Self::Machine, effects: Self::Effects, now: Duration);

    fn failed(&mut self);
}

/// One batch of calls.
pub struct Turn<'a, E> {
    /// Since the Unix epoch.
    pub now: Duration,
    pub draft: Draft<'a>,
    pub effects: E,
}

impl<'a, E: Default> Turn<'a, E> {
    pub fn new(draft: Draft<'a>, now: Duration) -> Self {
        Self { now, draft, effects: E::default() }
    }
}

/// What it returns is called once its effects are durable.
type Job<K> = Box<
    dyn FnOnce(
            &mut <K as Keeper>::Machine,
            &mut Turn<'_, <K as Keeper>::Effects>,
        ) -> Box<dyn FnOnce()>
        + Send,
>;

/// `None` stops the thread.
pub struct Engine<K: Keeper>(mpsc::Sender<Option<Job<K>>>);

impl<K: Keeper> Engine<K> {
    pub fn start(keeper: K, records: Box<dyn Records>) -> Result<(Self, JoinHandle<()>)> {
        let ((jobs, inbox), mut worker) =
            (mpsc::channel(QUEUE), Worker { keeper, records, machine: None });
        match worker.run_batch(Vec::new()) {
            Err(_) if worker.records.is_remote() => worker.keeper.failed(),
            outcome => outcome?,
        }
        Ok((
            Self(jobs),
            std::thread::Builder::new().name(K::NAME.into()).spawn(|| worker.run(inbox))?,
        ))
    }

    /// `None` if it could not be saved, or the engine has stopped.
    pub async fn run<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut K::Machine, &mut Turn<'_, K::Effects>) -> T + Send + 'static,
    ) -> Option<T> {
        let (answer, outcome) = oneshot::channel();
        let job: Job<K> = Box::new(|machine, turn| {
            let value = call(machine, turn);
            Box::new(|| drop(answer.send(value)))
        });
        self.0.send(Some(job)).await.ok()?;
        outcome.await.ok()
    }

    pub async fn stop(&self) {
        let _ = self.0.send(None).await;
    }
}

struct Worker<K: Keeper> {
    keeper: K,
    records: Box<dyn Records>,
    /// `None` after a batch that could not be saved, until it has been read again.
    machine: Option<K::Machine>,
}

impl<K: Keeper> Worker<K> {
    fn run(mut self, mut inbox: mpsc::Receiver<Option<Job<K>>>) {
        let (mut batch, mut is_serving) = (Vec::new(), self.machine.is_some());
        while inbox.blocking_recv_many(&mut batch, BATCH) > 0 {
            let Some(jobs) = batch.drain(..).collect() else { return };
            match self.run_batch(jobs) {
                Ok(()) => is_serving = true,
                // Another member was quicker, which is no fault of the store's.
                Err(error) if error.is::<Conflict>() || !is_serving => {}
                Err(error) => {
                    tracing::error!("the {} is not serving: {error:#}", K::NAME);
                    self.keeper.failed();
                    is_serving = false;
                }
            }
        }
    }

    fn run_batch(&mut self, jobs: Vec<Job<K>>) -> Result<()> {
        let mut turn = Turn::new(Draft::new(&*self.records), penstock_ring::now().unix);
        let mut machine = self.machine.take().map_or_else(|| self.keeper.load(&mut turn), Ok)?;
        let answers: Vec<_> = jobs.into_iter().map(|job| job(&mut machine, &mut turn)).collect();
        turn.draft.commit()?;
        self.keeper.committed(self.machine.insert(machine), turn.effects, turn.now);
        answers.into_iter().for_each(|answer| answer());
        Ok(())
    }
}
