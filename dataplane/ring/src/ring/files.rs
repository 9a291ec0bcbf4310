//! A ring's UDP sockets, TUN queues and watched files, and the packets that are sent on them.

use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;

use io_uring::opcode;
use io_uring::types::{CancelBuilder, Fd, Fixed};
use penstock_primitives::Path;

use super::completion::Token;
use super::{Event, Ring};
use crate::outbox::Target;
use crate::{PoolId, Span};

pub(crate) const MAX_FILES: usize = 32;

/// A socket or device in one ring. Ids are not reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileId(pub(super) u32);

/// Packets of one file that the kernel would not take, or could not give whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Losses {
    pub unsent: u64,
    pub truncated: u64,
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Udp(PoolId),
    Tun(PoolId),
    Waker,
    Watched,
}

impl Kind {
    fn has_packets(self) -> bool {
        matches!(self, Self::Udp(_) | Self::Tun(_))
    }
}

pub(super) struct File {
    id: FileId,
    fd: Arc<OwnedFd>,
    /// In the ring's own table, which spares each send a look-up in the process's.
    slot: u32,
    kind: Kind,
    pub needs_arming: bool,
    pub losses: Losses,
}

impl Ring {
    pub fn add_udp(&mut self, socket: Arc<OwnedFd>, pool: PoolId) -> FileId {
        self.add(socket, Kind::Udp(pool))
    }

    pub fn add_tun(&mut self, queue: Arc<OwnedFd>, pool: PoolId) -> FileId {
        self.add(queue, Kind::Tun(pool))
    }

    /// Its owner reads it.
    pub fn watch(&mut self, file: Arc<OwnedFd>) -> FileId {
        self.add(file, Kind::Watched)
    }

    pub(super) fn add(&mut self, fd: Arc<OwnedFd>, kind: Kind) -> FileId {
        let is_free = |slot: &u32| self.files.iter().all(|file| file.slot != *slot);
        let slot = (0..MAX_FILES as u32).find(is_free).expect("a shard has few files");
        self.register(slot, fd.as_raw_fd());
        let id = FileId(self.next_file);
        self.next_file += 1;
        self.files.push(File { id, fd, slot, kind, needs_arming: true, losses: Losses::default() });
        id
    }

    /// Sends what is queued and lets go of the file. Events already read from it still arrive.
    pub fn remove(&mut self, id: FileId) {
        self.flush();
        let Some(at) = self.files.iter().position(|file| file.id == id) else { return };
        let file = self.files.remove(at);
        self.cancel_now(CancelBuilder::fd(Fd(file.fd.as_raw_fd())).all());
        self.register(file.slot, -1);
    }

    /// Stops reading every UDP socket and TUN queue, or starts again. What has been read still arrives.
    pub fn hold_packets(&mut self, is_holding: bool) {
        self.is_holding = is_holding;
        self.flush();
        let files = self.files.iter().filter(|file| is_holding && file.kind.has_packets());
        for token in Vec::from_iter(files.map(|file| Token::Input(file.id, file.kind).encode())) {
            self.cancel_now(CancelBuilder::user_data(token));
        }
        self.flush();
    }

    /// Whether the kernel has let go of every such file, and all that it read has been taken.
    pub fn has_stopped_reading(&self) -> bool {
        let is_packet = |event: &Event| matches!(event, Event::Datagrams { .. } | Event::Frame(_));
        self.files.iter().all(|file| file.needs_arming || !file.kind.has_packets())
            && !self.events.iter().any(is_packet)
    }

    /// With -1, the slot is emptied.
    fn register(&mut self, slot: u32, fd: RawFd) {
        let updated = self.uring.submitter().register_files_update(slot, &[fd]);
        updated.expect("the slot exists, and the file is open");
    }

    /// Room for between one and `count` datagrams of `len` bytes, to be filled before the next
    /// call. Consecutive datagrams along one path leave in one segmented send.
    ///
    /// # Panics
    /// If `len` is zero or more than a datagram holds, or `socket` was removed.
    pub fn datagrams(&mut self, socket: FileId, path: Path, len: usize, count: usize) -> &mut [u8] {
        let target = self.target(socket);
        let range = self.outbox.reserve(target, path, len, count).unwrap_or_else(|| {
            self.flush();
            self.outbox.reserve(target, path, len, count).expect("an empty outbox has room")
        });
        self.outbox.bytes(range)
    }

    /// Sends received datagrams of `stride` bytes from where they lie; the last may be shorter.
    /// Consecutive ones along one path leave in one segmented send, whatever buffers they are in.
    pub fn forward(&mut self, socket: FileId, path: Path, datagrams: Span, stride: usize) {
        let target = self.target(socket);
        let mut rest = self.pools[usize::from(datagrams.pool.0)].resolve(datagrams);
        while rest.iov_len > 0 {
            let queued = self.outbox.forward(target, path, rest, stride.max(1));
            if queued == 0 {
                self.flush();
            }
            rest.iov_base = rest.iov_base.wrapping_byte_add(queued);
            rest.iov_len -= queued;
        }
    }

    /// One frame for a TUN device: a copy of each of `copied`, then `pieces` from where they lie.
    pub fn write(&mut self, tun: FileId, copied: &[&[u8]], pieces: &[Span]) {
        if !self.outbox.has_room_to_write(copied.iter().map(|part| part.len()).sum(), pieces.len())
        {
            self.flush();
        }
        let target = self.target(tun);
        let pieces = pieces.iter().map(|&span| self.pools[usize::from(span.pool.0)].resolve(span));
        self.outbox.write(target, copied, pieces);
    }

    /// The losses since the last call.
    pub fn take_losses(&mut self, id: FileId) -> Losses {
        self.file(id).map(|file| std::mem::take(&mut file.losses)).unwrap_or_default()
    }

    pub(super) fn file(&mut self, id: FileId) -> Option<&mut File> {
        self.files.iter_mut().find(|file| file.id == id)
    }

    fn target(&mut self, id: FileId) -> Target {
        Target { file: id, slot: Fixed(self.file(id).expect("the file is in the ring").slot) }
    }

    pub(super) fn arm(&mut self) {
        let mut queue = self.uring.submission();
        let is_due =
            |file: &&mut File| file.needs_arming && !(self.is_holding && file.kind.has_packets());
        for file in self.files.iter_mut().filter(is_due) {
            file.needs_arming = false;
            let fd = Fd(file.fd.as_raw_fd());
            let entry = match file.kind {
                Kind::Udp(pool) => {
                    opcode::RecvMsgMulti::new(fd, &*self.receive_header, pool.0.into()).build()
                }
                Kind::Tun(pool) => opcode::ReadMulti::new(fd, 0, pool.0.into()).build(),
                Kind::Waker | Kind::Watched => {
                    opcode::PollAdd::new(fd, libc::POLLIN as u32).multi(true).build()
                }
            };
            // SAFETY: the header and the pool live as long as the ring.
            let pushed =
                unsafe { queue.push(&entry.user_data(Token::Input(file.id, file.kind).encode())) };
            pushed.expect("the queue has room for every file");
        }
    }
}
