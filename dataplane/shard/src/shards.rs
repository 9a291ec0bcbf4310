//! The shard threads, as the main thread sees them.

use std::sync::mpsc::{Sender, channel};
use std::thread::JoinHandle;

use anyhow::{Context, Result};
use penstock_link::Processor;
use penstock_primitives::Placement;
use penstock_ring::Waker;
use penstock_wireguard::Seeds;

use crate::commons::Commons;
use crate::entropy::entropy;
use crate::mailbox::Post;
use crate::shard::{Job, Shard};

pub struct Shards(Vec<Handle>);

struct Handle {
    jobs: Sender<Job>,
    waker: Waker,
    thread: JoinHandle<()>,
}

impl Shards {
    /// Returns once every shard has its ring.
    pub fn start(count: usize, processor: Processor, commons: &Commons) -> Result<Self> {
        let cores = core_affinity::get_core_ids().filter(|_| processor.pin).unwrap_or_default();
        let wakers = (0..count).map(|_| Waker::new()).collect::<Result<Vec<_>, _>>()?;
        let cookies = entropy();
        let mut shards = Self(Vec::new());
        for (number, post) in Post::connect(&wakers).into_iter().enumerate() {
            let placement = Placement { shard: number as u8, shards: count as u8 };
            let core = cores.iter().cycle().nth(number).copied();
            let ((jobs, inbox), (report, outcome)) = (channel(), channel());
            let (waker, commons) = (wakers[number].clone(), commons.clone());
            let thread =
                std::thread::Builder::new().name(format!("shard-{number}")).spawn(move || {
                    // Pinned first, so that its memory comes from its own NUMA node.
                    let core = core
                        .filter(|&core| core_affinity::set_for_current(core))
                        .map(|core| core.id);
                    match Shard::new(
                        placement,
                        Seeds { own: entropy(), cookies },
                        core,
                        &waker,
                        post,
                        commons,
                    ) {
                        Ok(shard) => {
                            let _ = report.send(Ok(()));
                            shard.run(&inbox, processor.busy_poll);
                        }
                        Err(error) => drop(report.send(Err(error))),
                    }
                })?;
            shards.0.push(Handle { jobs, waker: wakers[number].clone(), thread });
            outcome.recv()?.with_context(|| format!("shard {number} could not start"))?;
        }
        Ok(shards)
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// The same as [`Shards::each`], but each shard is given its own of `parts`.
    pub fn each_with<P: Send + 'static, R: Send + 'static>(
        &self,
        parts: Vec<P>,
        job: impl Fn(&mut Shard, P) -> R + Clone + Send + 'static,
    ) -> Vec<R> {
        let start = |(handle, part): (&Handle, P)| {
            let (job, (report, outcome)) = (job.clone(), channel());
            let sent = handle.jobs.send(Box::new(move |shard| drop(report.send(job(shard, part)))));
            sent.expect("a shard runs until it is told to stop");
            handle.waker.wake();
            outcome
        };
        let outcomes: Vec<_> = self.0.iter().zip(parts).map(start).collect();
        outcomes.iter().map(|outcome| outcome.recv().expect("a shard finishes its job")).collect()
    }

    /// Runs `job` on every shard, between two of its turns, and returns the results in order.
    pub fn each<R: Send + 'static>(
        &self,
        job: impl Fn(&mut Shard) -> R + Clone + Send + 'static,
    ) -> Vec<R> {
        self.each_with(vec![(); self.count()], move |shard, ()| job(shard))
    }
}

impl Drop for Shards {
    fn drop(&mut self) {
        for Handle { jobs, waker, thread } in self.0.drain(..) {
            drop(jobs);
            waker.wake();
            let _ = thread.join();
        }
    }
}
