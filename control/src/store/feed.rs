//! Tells those who keep rows in memory which have changed.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use tokio::sync::Notify;

#[derive(Default)]
pub struct Feeds(Mutex<Vec<Weak<Inbox>>>);

/// A key that changes again before it is taken is held once, so a slow reader holds no more than
/// the store does.
pub struct Feed(Arc<Inbox>);

struct Inbox {
    prefix: String,
    keys: Mutex<BTreeSet<String>>,
    bell: Notify,
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no holder panics")
}

impl Feeds {
    pub fn open(&self, prefix: &str) -> Feed {
        let inbox =
            Arc::new(Inbox { prefix: prefix.into(), keys: Mutex::default(), bell: Notify::new() });
        lock(&self.0).push(Arc::downgrade(&inbox));
        Feed(inbox)
    }

    pub fn tell<'a>(&self, keys: impl Iterator<Item = &'a String> + Clone) {
        lock(&self.0).retain(|inbox| {
            let Some(inbox) = inbox.upgrade() else { return false };
            let mut held = lock(&inbox.keys);
            held.extend(keys.clone().filter(|key| key.starts_with(&inbox.prefix)).cloned());
            if !held.is_empty() {
                inbox.bell.notify_one();
            }
            true
        });
    }
}

impl Feed {
    /// The keys that anyone has written or deleted since the last call, in order.
    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut *lock(&self.0.keys)).into_iter().collect()
    }

    /// The same, once there are any. Dropping the future loses nothing.
    pub async fn changed(&self) -> Vec<String> {
        loop {
            match self.take() {
                keys if keys.is_empty() => self.0.bell.notified().await,
                keys => return keys,
            }
        }
    }
}
