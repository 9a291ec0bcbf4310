//! Hand-over between shards: bounded, in order, and a parcel at a time, so that a packet costs
//! no atomic operation and no allocation.

use std::sync::Arc;

use crossbeam_queue::ArrayQueue;
use penstock_ring::Waker;

/// Two of the largest frames.
const PARCEL_BYTES: usize = 132 << 10;
const PARCEL_ITEMS: usize = 256;
/// For each receiving shard, besides the one that each sender may be filling.
const PARCELS: usize = 32;
/// A receiver this far behind gets only full parcels, so that its few are not spent on scraps.
const BUSY_BACKLOG: usize = 4;

/// Items in the order they were sent, each with its bytes.
pub struct Parcel<T> {
    items: Vec<(T, usize)>,
    bytes: Vec<u8>,
}

impl<T> Parcel<T> {
    pub fn unpack(&mut self, mut handle: impl FnMut(T, &mut [u8])) {
        let mut rest = &mut self.bytes[..];
        for (item, len) in self.items.drain(..) {
            handle(item, rest.split_off_mut(..len).expect("each item has its bytes"));
        }
        self.bytes.clear();
    }

    fn has_room_for(&self, len: usize) -> bool {
        self.items.len() < PARCEL_ITEMS && self.bytes.len() + len <= PARCEL_BYTES
    }
}

struct Mailbox<T> {
    full: ArrayQueue<Parcel<T>>,
    empty: ArrayQueue<Parcel<T>>,
    waker: Waker,
}

impl<T> Mailbox<T> {
    fn deliver(&self, parcel: Parcel<T>) {
        assert!(self.full.push(parcel).is_ok(), "the queue has room for every parcel");
        self.waker.wake();
    }
}

/// One shard's end of all the mailboxes.
pub struct Post<T> {
    own: usize,
    mailboxes: Arc<[Mailbox<T>]>,
    /// The parcel being filled for each shard.
    open: Vec<Option<Parcel<T>>>,
}

impl<T> Post<T> {
    /// One end for each waker's shard.
    pub fn connect(wakers: &[Waker]) -> Vec<Self> {
        let parcels = PARCELS + wakers.len();
        let mailbox = |waker: &Waker| {
            let empty = ArrayQueue::new(parcels);
            let parcel = || Parcel {
                items: Vec::with_capacity(PARCEL_ITEMS),
                bytes: Vec::with_capacity(PARCEL_BYTES),
            };
            while wakers.len() > 1 && !empty.is_full() {
                empty.force_push(parcel());
            }
            Mailbox { full: ArrayQueue::new(parcels), empty, waker: waker.clone() }
        };
        let mailboxes: Arc<[_]> = wakers.iter().map(mailbox).collect();
        let open = || wakers.iter().map(|_| None).collect();
        (0..wakers.len())
            .map(|own| Self { own, mailboxes: mailboxes.clone(), open: open() })
            .collect()
    }

    /// False if `shard` is too far behind to take it.
    #[must_use]
    pub fn send(&mut self, shard: u8, item: T, bytes: &[u8]) -> bool {
        self.send_pieces(shard, item, [bytes, &[]])
    }

    /// The two arrive as one.
    #[must_use]
    #[inline]
    pub fn send_pieces(&mut self, shard: u8, item: T, [first, second]: [&[u8]; 2]) -> bool {
        let len = first.len() + second.len();
        let Some(parcel) = self.parcel(shard, len) else { return false };
        parcel.items.push((item, len));
        parcel.bytes.extend_from_slice(first);
        parcel.bytes.extend_from_slice(second);
        true
    }

    /// Whether an item with no bytes would be taken now.
    pub fn has_room(&mut self, shard: u8) -> bool {
        self.parcel(shard, 0).is_some()
    }

    #[inline]
    fn parcel(&mut self, shard: u8, len: usize) -> Option<&mut Parcel<T>> {
        let (mailbox, open) =
            (&self.mailboxes[usize::from(shard)], &mut self.open[usize::from(shard)]);
        if let Some(full) = open.take_if(|parcel| !parcel.has_room_for(len)) {
            mailbox.deliver(full);
        }
        if open.is_none() {
            *open = mailbox.empty.pop();
        }
        open.as_mut()
    }

    /// Delivers the open parcels. True if some were kept back, and need another call soon.
    pub fn dispatch(&mut self) -> bool {
        for (mailbox, open) in self.mailboxes.iter().zip(&mut self.open) {
            if let Some(parcel) = open.take_if(|_| mailbox.full.len() < BUSY_BACKLOG) {
                mailbox.deliver(parcel);
            }
        }
        self.open.iter().any(Option::is_some)
    }

    /// Nothing waits for this shard, and it is keeping nothing back.
    pub fn is_empty(&self) -> bool {
        self.waiting() == 0 && self.open.iter().flatten().all(|parcel| parcel.items.is_empty())
    }

    pub fn waiting(&self) -> usize {
        self.mailboxes[self.own].full.len()
    }

    /// Unpack the parcel, then [`Post::recycle`] it.
    pub fn receive(&self) -> Option<Parcel<T>> {
        self.mailboxes[self.own].full.pop()
    }

    pub fn recycle(&self, parcel: Parcel<T>) {
        self.mailboxes[self.own].empty.force_push(parcel);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drain(post: &Post<usize>, into: &mut Vec<usize>) {
        while let Some(mut parcel) = post.receive() {
            parcel.unpack(|number, bytes| {
                assert!(bytes.iter().all(|&byte| byte == number as u8));
                into.push(number);
            });
            post.recycle(parcel);
        }
    }

    #[test]
    fn a_stalled_shard_is_sent_a_bounded_amount_in_order_and_then_recovers() {
        for (len, per_parcel) in [(100, PARCEL_ITEMS), (60_000, 2)] {
            let mut posts = Post::connect(&[Waker::new().unwrap(), Waker::new().unwrap()]);
            for _ in 0..2 {
                let mut sent = 0;
                while posts[0].send(1, sent, &vec![sent as u8; len]) {
                    posts[0].dispatch();
                    sent += 1;
                }
                assert_eq!(sent, BUSY_BACKLOG + (PARCELS + 2 - BUSY_BACKLOG) * per_parcel);
                let mut received = Vec::new();
                drain(&posts[1], &mut received);
                assert_eq!(received, (0..sent).collect::<Vec<_>>());
            }
        }
    }
}
