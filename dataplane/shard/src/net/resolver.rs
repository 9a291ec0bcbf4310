//! Names are looked up as the host's own programs do, by the resolver process. Threads wait for
//! it, so that no shard does.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use penstock_ring::Waker;

use super::ConnId;
use super::limits::{HANDSHAKE_TIMEOUT, MAX_LOOKUPS, RESOLVER_THREADS};
use crate::names::Names;

/// A thread with nothing to do ends after this.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

type Job = Box<dyn FnOnce(&Names) + Send>;
/// With the number of the look-up.
type Found = (ConnId, u64, Vec<SocketAddr>);

#[derive(Clone)]
pub struct Resolver(Arc<(Mutex<Queue>, Condvar, Names)>);

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    threads: usize,
    idle: usize,
}

impl Resolver {
    pub fn new(names: Names) -> Self {
        Self(Arc::new((Mutex::default(), Condvar::new(), names)))
    }

    fn lock(&self) -> MutexGuard<'_, Queue> {
        self.0.0.lock().expect("a panic ends the process")
    }

    /// False if there is no room, or no thread.
    fn submit(&self, job: Job) -> bool {
        let mut queue = self.lock();
        if queue.jobs.len() >= queue.idle && queue.threads < RESOLVER_THREADS {
            let resolver = self.clone();
            queue.threads += usize::from(
                std::thread::Builder::new()
                    .name("resolver".into())
                    .spawn(move || resolver.work())
                    .is_ok(),
            );
        }
        let is_taken = queue.jobs.len() < MAX_LOOKUPS && queue.threads > 0;
        queue.jobs.extend(is_taken.then_some(job));
        self.0.1.notify_one();
        is_taken
    }

    fn work(&self) {
        // It has inherited its shard's core.
        let _ = rustix::thread::sched_getaffinity(Some(rustix::process::getpid()))
            .and_then(|cores| rustix::thread::sched_setaffinity(None, &cores));
        loop {
            let mut queue = self.lock();
            queue.idle += 1;
            (queue, _) = self
                .0
                .1
                .wait_timeout_while(queue, IDLE_TIMEOUT, |queue| queue.jobs.is_empty())
                .expect("a panic ends the process");
            queue.idle -= 1;
            let Some(job) = queue.jobs.pop_front() else { return queue.threads -= 1 };
            drop(queue);
            job(&self.0.2);
        }
    }
}

/// One shard's.
pub(super) struct Lookups {
    answers: (Sender<Found>, Receiver<Found>),
    waker: Waker,
    started: u64,
    finished: u64,
}

impl Lookups {
    pub fn new(waker: Waker) -> Self {
        Self { answers: channel(), waker, started: 0, finished: 0 }
    }

    pub fn start(
        &mut self,
        resolver: &Resolver,
        conn: ConnId,
        name: &str,
        port: u16,
    ) -> Option<u64> {
        let (number, name, answers, waker) =
            (self.started, name.to_owned(), self.answers.0.clone(), self.waker.clone());
        let asked = Instant::now();
        let is_taken = resolver.submit(Box::new(move |names| {
            // Its dial has been given up by then, and a queue of those must not hold up the rest.
            let is_wanted = asked.elapsed() < HANDSHAKE_TIMEOUT;
            let addresses = if is_wanted { names.look_up(&name, port) } else { Vec::new() };
            let _ = answers.send((conn, number, addresses));
            waker.wake();
        }));
        self.started += u64::from(is_taken);
        is_taken.then_some(number)
    }

    #[inline]
    pub fn poll(&mut self) -> Option<Found> {
        (self.finished < self.started)
            .then(|| self.answers.1.try_recv().ok())?
            .inspect(|_| self.finished += 1)
    }
}
