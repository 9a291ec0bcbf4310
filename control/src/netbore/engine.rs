//! The book on its thread, and the line from there to the data plane.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use penstock_link::Change;
use penstock_netbore::{Notice, Standing};
use tokio::sync::{mpsc, oneshot, watch};

use super::book::{Book, ID_PREFIX, TUNNELS, Turn};
use super::refusal::Refusal;
use crate::store::{self, Feed, Fleet, Keeper, Store};

const TICK: Duration = Duration::from_secs(1);
/// Records that are looked at in one turn, which bounds how long calls wait for a sweep.
const SWEEP_BATCH: usize = 4096;
/// In a fleet, where another edge's change to any of them undoes the turn.
const SHARED_BATCH: usize = 32;
/// A call that has lost a race with another edge is made again after each of these. One that fails
/// slowly has met a store that is down, and is not.
const RETRY_WAITS_MS: [u64; 3] = [10, 50, 200];
const SLOW: Duration = Duration::from_secs(1);

/// What only the main thread can do. Errands are run in order, so the shards hear of changes as
/// they were committed. Each comes of a call that is waiting, which bounds their number.
pub enum Errand {
    Apply(Vec<Change>),
    PushKeys,
    UpdateDirectory,
    /// The answer is `None` while there is no data plane.
    Standings(Vec<String>, oneshot::Sender<Option<Vec<Option<Standing>>>>),
    Notices(oneshot::Sender<Vec<Notice>>),
}

/// The last that the book has not had of each tunnel, by its id.
pub type Notices = BTreeMap<String, Notice>;

pub fn hear(news: Vec<Notice>, notices: &mut Notices) {
    for notice in news {
        let (name, tunnel) = (notice.name.as_str(), notice.id.as_str());
        match notice.departure.as_deref() {
            None => tracing::info!(name, tunnel, "an agent has connected"),
            Some(reason) => tracing::info!(name, tunnel, reason, "an agent has disconnected"),
        }
        // The book has no others, and so bounds these.
        if tunnel.starts_with(ID_PREFIX) {
            notices.insert(notice.id.clone(), notice);
        }
    }
}

pub struct Engine {
    thread: store::Engine<BookKeeper>,
    errands: mpsc::UnboundedSender<Errand>,
    reserved_names: watch::Receiver<Option<usize>>,
}

impl Engine {
    /// The first errand has every stored reservation.
    pub fn start(
        store: &Store,
    ) -> Result<(Arc<Self>, mpsc::UnboundedReceiver<Errand>, JoinHandle<()>)> {
        let ((errands, inbox), (report, reserved_names)) =
            (mpsc::unbounded_channel(), watch::channel(None));
        let here = store.fleet().map(Fleet::address);
        let keeper = BookKeeper { errands: errands.clone(), report, here, book: None };
        let (thread, handle) = store::Engine::start(keeper, Box::new(store.clone()))?;
        Ok((Arc::new(Self { thread, errands, reserved_names }), inbox, handle))
    }

    /// With an error, nothing that the call did has happened.
    pub async fn run<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Book, &mut Turn<'_>) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let outcome = self.thread.run(|book, turn| call(&mut lock(book), turn)).await;
        outcome.ok_or(Refusal::STORE_FAILING)
    }

    /// The same, but again if another edge has changed its records first.
    pub async fn insist<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Book, &mut Turn<'_>) -> T + Clone + Send + 'static,
    ) -> Result<T, Refusal> {
        let began = Instant::now();
        for wait_ms in RETRY_WAITS_MS {
            match self.run(call.clone()).await {
                Err(_) if began.elapsed() < SLOW => {}
                outcome => return outcome,
            }
            tokio::time::sleep(Duration::from_millis(wait_ms)).await;
        }
        self.run(call).await
    }

    /// Takes up what other edges do to the book.
    pub async fn follow(self: Arc<Self>, feed: Feed) {
        loop {
            for keys in feed.changed().await.chunks(SHARED_BATCH) {
                let keys = keys.to_vec();
                let refresh = move |book: &mut Book, turn: &mut Turn<'_>| {
                    for name in keys.iter().filter_map(|key| key.strip_prefix(TUNNELS)) {
                        if let Err(error) = book.refresh(name, turn) {
                            tracing::error!(name, "a tunnel cannot be read: {error:#}");
                        }
                    }
                };
                while self.insist(refresh.clone()).await.is_err() {
                    tokio::time::sleep(TICK).await;
                }
            }
        }
    }

    pub async fn standings(&self, names: Vec<String>) -> Result<Vec<Option<Standing>>, Refusal> {
        self.ask(|answer| Errand::Standings(names, answer))
            .await
            .flatten()
            .ok_or(Refusal::NO_SHARDS)
    }

    /// Waits until the shards have all that has been committed. A data plane that has been lost
    /// meanwhile is no failure, since the next has it in its snapshot.
    pub async fn settle(&self) {
        let _ = self.standings(Vec::new()).await;
    }

    pub fn push_keys(&self) {
        let _ = self.errands.send(Errand::PushKeys);
    }

    async fn ask<T>(&self, errand: impl FnOnce(oneshot::Sender<T>) -> Errand) -> Option<T> {
        let (answer, outcome) = oneshot::channel();
        self.errands.send(errand(answer)).ok()?;
        outcome.await.ok()
    }

    /// `None` while the store is failing.
    pub fn reserved_names(&self) -> Option<usize> {
        *self.reserved_names.borrow()
    }

    pub async fn keep_time(self: Arc<Self>, store: Store) {
        let most = if store.fleet().is_some() { SHARED_BATCH } else { SWEEP_BATCH };
        let mut notices = Notices::new();
        loop {
            tokio::time::sleep(TICK).await;
            hear(self.ask(Errand::Notices).await.unwrap_or_default(), &mut notices);
            // Nothing could be saved, and what is known of other edges' agents is too old to drop a name by.
            if store.fleet().is_none_or(|fleet| fleet.is_reachable()) {
                self.record(&mut notices).await;
                while self.sweep(most).await.is_ok_and(|count| count == most) {}
            }
        }
    }

    /// Those that could not be saved are left.
    pub async fn record(&self, notices: &mut Notices) {
        // Even with none, a turn is taken: it is how a store that has recovered is noticed.
        loop {
            let batch = Arc::<[Notice]>::from_iter(notices.values().take(SHARED_BATCH).cloned());
            let record = move |book: &mut Book, turn: &mut Turn<'_>| {
                batch.iter().for_each(|notice| book.record(notice, turn));
            };
            if self.insist(record).await.is_err() {
                return;
            }
            (0..SHARED_BATCH).for_each(|_| drop(notices.pop_first()));
            if notices.is_empty() {
                return;
            }
        }
    }

    /// Returns how many records were due.
    async fn sweep(&self, most: usize) -> Result<usize, Refusal> {
        let names = self.run(move |book, turn| book.due(turn.now, most)).await?;
        let count = names.len();
        if count > 0 {
            let due = self.standings(names.clone()).await?.into_iter().zip(names);
            self.run(|book, turn| {
                due.for_each(|(standing, name)| book.review(&name, standing.as_ref(), turn));
            })
            .await?;
        }
        Ok(count)
    }

    pub async fn stop(&self) {
        self.thread.stop().await;
    }
}

struct BookKeeper {
    errands: mpsc::UnboundedSender<Errand>,
    report: watch::Sender<Option<usize>>,
    here: Option<IpAddr>,
    /// It outlives a turn that fails, which is routine in a fleet: only that turn's names are
    /// read again.
    book: Option<Arc<Mutex<Book>>>,
}

fn lock(book: &Mutex<Book>) -> MutexGuard<'_, Book> {
    book.lock().expect("only the book's thread takes it")
}

impl Keeper for BookKeeper {
    type Machine = Arc<Mutex<Book>>;
    type Effects = Vec<Change>;
    const NAME: &str = "Netbore API";

    fn load(&mut self, turn: &mut Turn<'_>) -> Result<Self::Machine> {
        match &self.book {
            Some(book) => lock(book).recover(turn).map(|()| book.clone()),
            None => {
                Ok(self.book.insert(Arc::new(Mutex::new(Book::load(self.here, turn)?))).clone())
            }
        }
    }

    fn committed(&mut self, book: &Self::Machine, changes: Vec<Change>, _: Duration) {
        let mut book = lock(book);
        book.confirm();
        self.report.send_replace(Some(book.count()));
        if !changes.is_empty() {
            let _ = self.errands.send(Errand::Apply(changes));
        }
    }

    fn failed(&mut self) {
        self.report.send_replace(None);
    }
}
