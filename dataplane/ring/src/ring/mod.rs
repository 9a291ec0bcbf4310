//! One thread's io_uring, and its turn.

mod completion;
mod files;
mod listeners;
mod output;
mod stream;
mod streams;

use std::collections::VecDeque;
use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

use completion::Token;
pub(crate) use files::MAX_FILES;
use files::{File, Kind};
pub use files::{FileId, Losses};
use io_uring::types::{CancelBuilder, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, squeue};
pub(crate) use listeners::LISTENERS_PER_TURN;
pub use listeners::ListenerId;
use listeners::Listeners;
use penstock_primitives::Path;
pub(crate) use streams::STREAMS_PER_TURN;
use streams::Streams;
pub use streams::{StreamEvent, StreamId};

use crate::control_message::{CONTROL_LEN, NAME_LEN};
use crate::outbox::{self, MAX_OPERATIONS, MAX_SEGMENTS, Operation, Outbox, Send};
use crate::pool::Pool;
use crate::{Buffer, PoolId, SetupError, Waker, setup};

pub enum Event {
    /// Datagrams of `stride` bytes, back to back; the last may be shorter.
    Datagrams {
        file: FileId,
        buffer: Buffer,
        stride: usize,
        path: Path,
    },
    /// One read from a TUN device.
    Frame(Buffer),
    /// A watched file has become readable, or more so.
    Readable(FileId),
    /// The file is read no more.
    Failed {
        file: FileId,
        error: io::Error,
    },
    Accepted {
        listener: ListenerId,
        socket: OwnedFd,
    },
    Stream(StreamId, StreamEvent),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    pub submissions: u64,
    /// Segmented sends that the kernel refused, and that went again one datagram at a time.
    pub segmentation_fallbacks: u64,
    /// Sends that the kernel made without a copy, and those that it copied all the same.
    pub zero_copy_sends: u64,
    pub zero_copy_refusals: u64,
}

/// One thread's io_uring, with the files it reads and the output it has queued.
///
/// A turn is: [`Ring::wait`], then [`Ring::poll_event`] until it gives `None`, queueing output
/// with [`Ring::datagrams`], [`Ring::forward`], [`Ring::write`] and [`Ring::output`]. Output leaves
/// at the next `wait`, or sooner if there is much of it.
pub struct Ring {
    uring: IoUring,
    pools: Vec<Rc<Pool>>,
    files: Vec<File>,
    next_file: u32,
    streams: Streams,
    listeners: Listeners,
    /// Tells a multishot receive how much of each buffer to keep for the address and options.
    receive_header: Box<libc::msghdr>,
    events: VecDeque<Event>,
    outbox: Outbox,
    /// Failed sends that are worth another try, in a simpler form.
    retries: VecDeque<Send>,
    /// A wake that came in the middle of a turn, which the next `wait` must not sleep through.
    woken: bool,
    /// Datagrams and frames are left in the kernel.
    is_holding: bool,
    stats: Stats,
}

impl Ring {
    /// Holds the largest UDP datagram with its address, or the largest TUN frame. The odd number
    /// of cache lines keeps the starts of buffers out of each other's cache sets.
    pub const LARGEST_BUFFER: usize = (64 << 10) + 192;

    /// The ring belongs to the calling thread.
    pub fn new(waker: &Waker) -> Result<Self, SetupError> {
        let mut receive_header = Box::new(outbox::empty_header());
        receive_header.msg_namelen = NAME_LEN as _;
        receive_header.msg_controllen = CONTROL_LEN as _;
        let mut ring = Self {
            uring: setup::create()?,
            pools: Vec::new(),
            files: Vec::with_capacity(MAX_FILES),
            next_file: 0,
            streams: Streams::default(),
            listeners: Listeners::default(),
            receive_header,
            events: VecDeque::with_capacity(setup::COMPLETIONS as usize),
            outbox: Outbox::new(),
            retries: VecDeque::with_capacity(MAX_OPERATIONS + MAX_SEGMENTS),
            woken: false,
            is_holding: false,
            stats: Stats::default(),
        };
        ring.uring.submitter().register_files_sparse(MAX_FILES as u32)?;
        ring.add(waker.0.clone(), Kind::Waker);
        Ok(ring)
    }

    /// `count`, a power of two, is the most that one turn takes in from the files of this pool.
    pub fn add_pool(&mut self, count: u16, size: usize) -> Result<PoolId, SetupError> {
        let id = PoolId(self.pools.len() as u8);
        let pool = Rc::new(Pool::new(id, count, size).map_err(SetupError::Other)?);
        let (submitter, address) = (self.uring.submitter(), pool.entries_address());
        // SAFETY: `self.pools` keeps the entries and buffers mapped until `drop` unregisters them.
        unsafe { submitter.register_buf_ring_with_flags(address, count, id.0.into(), 0) }?;
        self.pools.push(pool);
        Ok(id)
    }

    fn cancel_now(&mut self, operations: CancelBuilder) {
        // Fails only when nothing was armed.
        let _ = self.uring.submitter().register_sync_cancel(None, operations);
    }

    /// Ends the turn: sends the output, then sleeps until there is input, a wake or `timeout`.
    pub fn wait(&mut self, timeout: Option<Duration>) {
        // A failed send is tried again from its receive buffer, which must not be refilled first.
        if self.outbox.has_received {
            self.flush();
        }
        // Writes may still point into the buffers lent here. They are submitted first, and with
        // deferred task work the kernel fills no buffer until it has finished them.
        self.pools.iter().for_each(|pool| pool.lend());
        self.queue_output();
        self.arm();
        // The id of a closed stream may be given again after this.
        self.events.retain(|event| self.streams.wants(event));
        self.streams.queue(&mut self.uring.submission());
        let timeout =
            timeout.into_iter().chain(self.listeners.queue(&mut self.uring.submission())).min();
        let has_work = !self.events.is_empty() || self.woken || self.streams.has_work();
        self.submit(if has_work { Some(Duration::ZERO) } else { timeout });
        self.complete_quiet_sends();
        self.retry();
        self.woken = false;
    }

    /// Sends the output, then sleeps through whatever arrives, so that the next turn has more.
    pub fn pause(&mut self, duration: Duration) {
        self.flush();
        std::thread::sleep(duration);
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        loop {
            let Some(event) = self.events.pop_front() else { return self.streams.poll_detached() };
            if self.streams.wants(&event) {
                return Some(event);
            }
        }
    }

    pub fn stats(&self) -> Stats {
        self.stats
    }

    /// Sends the output without ending the turn.
    fn flush(&mut self) {
        self.queue_output();
        self.submit(Some(Duration::ZERO));
        self.retry();
    }

    fn retry(&mut self) {
        while let Some(send) = self.retries.pop_front() {
            self.outbox.push_singles(&send);
            self.queue_output();
            self.submit(Some(Duration::ZERO));
        }
        self.outbox.clear();
    }

    fn queue_output(&mut self) {
        let (mut queue, mut position) = (self.uring.submission(), 0);
        self.outbox.prepare(|operation, entry| {
            let token = match operation {
                Operation::Send(_) => Token::Send(position),
                Operation::Write { target, packets, .. } => {
                    Token::Write(target.file, *packets as u8)
                }
            };
            position += 1;
            // SAFETY: the entry points into the outbox and the pools, which stay as they are
            // until `submit`, the next thing called, has had the kernel finish with them.
            let pushed = unsafe {
                queue.push(&entry.flags(squeue::Flags::SKIP_SUCCESS).user_data(token.encode()))
            };
            pushed.expect("the queue has room for a whole outbox");
        });
    }

    /// Submits the queue, waits, and takes in every completion.
    fn submit(&mut self, timeout: Option<Duration>) {
        let wanted = u32::from(timeout != Some(Duration::ZERO));
        let timespec = timeout.map(Timespec::from);
        let args =
            timespec.as_ref().map_or(SubmitArgs::new(), |limit| SubmitArgs::new().timespec(limit));
        loop {
            self.stats.submissions += 1;
            let queued = self.uring.submission().len() as u32;
            // Completions are deferred until they are asked for, even when none is waited for.
            let flags = (EnterFlags::GETEVENTS | EnterFlags::EXT_ARG).bits();
            // SAFETY: `args` is the extended argument that the flags announce.
            let result =
                unsafe { self.uring.submitter().enter(queued, wanted, flags, Some(&args)) };
            if let Err(error) = result {
                // Any other error is a fault in this code, and leaves entries that point at
                // memory about to be reused.
                let passing = [libc::ETIME, libc::EINTR, libc::EAGAIN, libc::EBUSY, libc::ENOMEM];
                assert!(
                    passing.map(Some).contains(&error.raw_os_error()),
                    "io_uring_enter: {error}"
                );
            }
            self.reap();
            let queue = self.uring.submission();
            if queue.is_empty() && !queue.cq_overflow() {
                break;
            }
        }
        self.outbox.end_submission();
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // Closing a ring frees its files only later, when a successor may already want the port.
        let _ = self.uring.submitter().register_sync_cancel(None, CancelBuilder::any());
        // A cancelled operation lets go of its file when its completion is asked for.
        self.submit(Some(Duration::ZERO));
        let _ = self.uring.submitter().unregister_files();
        for group in 0..self.pools.len() {
            let _ = self.uring.submitter().unregister_buf_ring(group as u16);
        }
    }
}
