//! From completion entries to events, retries and losses.

use std::io;

use io_uring::cqueue;
use io_uring::types::RecvMsgOut;

use super::{Event, FileId, Kind, ListenerId, Ring, StreamId};
use crate::outbox::Operation;
use crate::{Buffer, PoolId, control_message};

/// What an operation's `user_data` says. An input names its pool, because its last completions
/// can come after its file has gone.
#[derive(Clone, Copy)]
pub(super) enum Token {
    /// A position in the outbox.
    Send(u32),
    /// So many packets. A failed write can complete late, when the outbox holds other things.
    Write(FileId, u8),
    Input(FileId, Kind),
    Receive(StreamId, PoolId),
    Sent(StreamId),
    /// A zero-copy send, by its loan.
    Lent(u32),
    Watch(StreamId),
    Accept(ListenerId),
    Cancel,
}

impl Token {
    pub fn encode(self) -> u64 {
        let (tag, detail, number) = match self {
            Self::Send(position) => (0, 0, position),
            Self::Write(file, packets) => (4, packets, file.0),
            Self::Input(file, Kind::Udp(pool)) => (1, pool.0, file.0),
            Self::Input(file, Kind::Tun(pool)) => (2, pool.0, file.0),
            Self::Input(file, Kind::Waker) => (3, 0, file.0),
            Self::Input(file, Kind::Watched) => (11, 0, file.0),
            Self::Accept(listener) => (5, 0, listener.0),
            Self::Receive(stream, pool) => (6, pool.0, stream.0),
            Self::Sent(stream) => (7, 0, stream.0),
            Self::Watch(stream) => (8, 0, stream.0),
            Self::Lent(loan) => (9, 0, loan),
            Self::Cancel => (10, 0, 0),
        };
        tag << 40 | u64::from(detail) << 32 | u64::from(number)
    }

    fn decode(data: u64) -> Self {
        let (pool, file) = (PoolId((data >> 32) as u8), FileId(data as u32));
        match data >> 40 {
            0 => Self::Send(data as u32),
            1 => Self::Input(file, Kind::Udp(pool)),
            2 => Self::Input(file, Kind::Tun(pool)),
            3 => Self::Input(file, Kind::Waker),
            4 => Self::Write(file, (data >> 32) as u8),
            5 => Self::Accept(ListenerId(data as u32)),
            6 => Self::Receive(StreamId(data as u32), pool),
            7 => Self::Sent(StreamId(data as u32)),
            8 => Self::Watch(StreamId(data as u32)),
            9 => Self::Lent(data as u32),
            11 => Self::Input(file, Kind::Watched),
            _ => Self::Cancel,
        }
    }
}

impl Ring {
    pub(super) fn reap(&mut self) {
        loop {
            let Some(entry) = self.uring.completion().next() else { return };
            match Token::decode(entry.user_data()) {
                Token::Send(position) => {
                    self.handle_failed_send(position as usize, -entry.result())
                }
                Token::Write(file, packets) => self.count_unsent(file, packets.into()),
                Token::Input(file, kind) => self.handle_input(file, kind, &entry),
                Token::Receive(stream, pool) => self.handle_receive(stream, pool, &entry),
                Token::Sent(stream) => self.handle_sent(stream, entry.result()),
                Token::Watch(stream) => self.handle_watch(stream, entry.result()),
                Token::Lent(loan) => self.handle_lent(loan, &entry),
                Token::Accept(listener) => self.handle_accept(listener, &entry),
                // The operation had ended by itself.
                Token::Cancel => {}
            }
        }
    }

    /// Call it once for a completion.
    pub(super) fn take_buffer(&self, pool: PoolId, entry: &cqueue::Entry) -> Option<Buffer> {
        let (buffer, len) = (cqueue::buffer_select(entry.flags())?, entry.result().max(0) as usize);
        // SAFETY: this completion hands the buffer back, and is seen once.
        Some(unsafe { self.pools[usize::from(pool.0)].take(buffer, len) })
    }

    fn handle_input(&mut self, file: FileId, kind: Kind, entry: &cqueue::Entry) {
        match kind {
            Kind::Waker => self.woken = true,
            Kind::Watched => self.events.push_back(Event::Readable(file)),
            Kind::Udp(pool) | Kind::Tun(pool) => {
                match (self.take_buffer(pool, entry).filter(|_| entry.result() >= 0), kind) {
                    (None, _) => {}
                    (Some(buffer), Kind::Udp(_)) => self.handle_datagrams(file, buffer),
                    (Some(buffer), _) => self.events.push_back(Event::Frame(buffer)),
                }
            }
        }
        if cqueue::more(entry.flags()) {
            return;
        }
        let Some(state) = self.file(file) else { return };
        match -entry.result() {
            ..=0 | libc::ENOBUFS | libc::ENOMEM | libc::EINTR | libc::EAGAIN | libc::ECANCELED => {
                state.needs_arming = true;
            }
            // One frame could not be copied out.
            libc::EINVAL | libc::EFAULT if matches!(kind, Kind::Tun(_)) => {
                state.losses.truncated += 1;
                state.needs_arming = true;
            }
            code => self
                .events
                .push_back(Event::Failed { file, error: io::Error::from_raw_os_error(code) }),
        }
    }

    fn handle_datagrams(&mut self, file: FileId, mut buffer: Buffer) {
        let message = RecvMsgOut::parse(&buffer, &self.receive_header).ok();
        let parsed =
            message.filter(|message| !message.is_payload_truncated()).and_then(|message| {
                let (path, stride) =
                    control_message::parse(message.name_data(), message.control_data())?;
                Some((path, stride, message.payload_data().len()))
            });
        if let Some((path, stride, len)) = parsed {
            buffer.advance(buffer.len() - len);
            self.events.push_back(Event::Datagrams {
                file,
                buffer,
                stride: stride.unwrap_or(len),
                path,
            });
        } else if let Some(file) = self.file(file) {
            file.losses.truncated += 1;
        }
    }

    fn handle_failed_send(&mut self, position: usize, code: i32) {
        let Some(Operation::Send(send)) = self.outbox.operations.get(position) else { return };
        let mut send = send.clone();
        match code {
            // The route's MTU is below the segment size, or its device cannot segment.
            libc::EIO | libc::EINVAL | libc::EMSGSIZE if send.count() > 1 => {
                self.stats.segmentation_fallbacks += 1;
                self.outbox.note_refusal(&send);
                self.retries.push_back(send);
            }
            // The address that the peer wrote to is no longer ours.
            libc::EINVAL | libc::ENETUNREACH | libc::EADDRNOTAVAIL if send.path.local.is_some() => {
                send.path.local = None;
                self.retries.push_back(send);
            }
            _ => self.count_unsent(send.target.file, send.count()),
        }
    }

    fn count_unsent(&mut self, file: FileId, packets: usize) {
        if let Some(file) = self.file(file) {
            file.losses.unsent += packets as u64;
        }
    }
}
