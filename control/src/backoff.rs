use std::time::Duration;

/// Doubling waits, with jitter so that a crowd that failed together does not return together.
pub struct Backoff {
    next: Duration,
    longest: Duration,
}

impl Default for Backoff {
    /// A node must be back well within the time after which a restarted coordinator gives it up.
    fn default() -> Self {
        Self::new(Duration::from_millis(500), Duration::from_secs(15))
    }
}

impl Backoff {
    /// Jitter adds up to a half to either.
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { next: first, longest }
    }

    pub fn next_wait(&mut self) -> Duration {
        let wait = self.next.mul_f64(rand::random_range(1.0..1.5));
        self.next = (self.next * 2).min(self.longest);
        wait
    }
}
