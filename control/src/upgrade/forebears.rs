//! Data planes that are draining. Each ends by itself, unless it has hung or been broken into.

use std::os::fd::OwnedFd;
use std::time::Duration;

use crate::supervisor::{has_ended, kill};

/// Beyond a process's time to drain, for its goodbyes.
const GRACE: Duration = Duration::from_secs(10);

/// A pidfd for each, with when its time is up since the Unix epoch.
#[derive(Default)]
pub struct Forebears(pub Vec<(OwnedFd, Duration)>);

impl Forebears {
    pub fn tick(&mut self) {
        let now = penstock_ring::now().unix;
        self.0.retain(|(process, _)| !has_ended(process));
        for (process, _) in self.0.extract_if(.., |(_, until)| now > *until + GRACE) {
            tracing::warn!("an old data plane has outlasted its time to drain, and is killed");
            kill(&process);
        }
    }

    /// Call it once their successor has stopped.
    pub fn end(&mut self) {
        self.0.drain(..).for_each(|(process, _)| kill(&process));
    }
}
