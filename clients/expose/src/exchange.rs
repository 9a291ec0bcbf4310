//! One stream: its request on the way to the origin, and its response on the way back.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use penstock_netbore::frame::{Fault, Kind, StreamId, code};
use penstock_netbore::head::RequestHead;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;

use crate::Journal;
use crate::backlog::Backlog;
use crate::handshake::Terms;
use crate::journal::Entry;
use crate::link::Output;
use crate::origin::{Dial, Pool, Socket};
use crate::request::Request;
use crate::response::{Piece, Response};

const fn unreachable(message: &'static str) -> Fault {
    Fault::new(code::ORIGIN_UNREACHABLE, 502, message)
}

/// What the streams of a link share.
pub struct Common<'a> {
    pub terms: Terms,
    pub pool: Pool,
    pub journal: &'a Journal,
    /// When this turn began.
    pub now: Instant,
    pub json: Vec<u8>,
}

enum Origin {
    Dialling(Dial),
    Open { socket: Socket, is_reused: bool },
}

/// What [`Exchange::receive`] has come to.
pub enum Progress {
    /// Until its waker is woken, or credit comes.
    Waiting,
    /// There may be more.
    Moved,
    /// The request is to be sent again.
    Restarted,
    Done,
}

/// The credit that the edge has for a request's body.
struct Allowance {
    left: usize,
    window: usize,
}

/// Call [`Self::send`] and then [`Self::receive`] after each `handle_*`, and when woken.
pub struct Exchange {
    id: StreamId,
    waker: Waker,
    origin: Origin,
    request: Request,
    response: Response,
    /// For the response's body.
    credit: u64,
    allowance: Option<Allowance>,
    /// Nothing more is written to the origin, which may still answer.
    is_shut: bool,
    /// A write has taken the socket's one error, so a read would take the reset for an end.
    was_reset: bool,
    pub moved_at: Instant,
    pub entry: Option<Box<Entry>>,
    /// It is in the queue of those that wait to read.
    pub is_queued: bool,
}

impl Exchange {
    pub fn new(
        id: StreamId,
        mut head: RequestHead<'_>,
        waker: Waker,
        common: &mut Common<'_>,
    ) -> Result<Self, Fault> {
        let request = Request::new(&mut head, common.terms.has_upgrades, &common.pool)?;
        let window = common.terms.window.map(|window| window as usize);
        Ok(Self {
            id,
            waker,
            origin: match common.pool.take(request.is_repeatable, common.now) {
                Some(socket) => Origin::Open { socket, is_reused: true },
                None => Origin::Dialling(common.pool.dial()),
            },
            response: Response::new(head.method == "HEAD", request.is_upgrade()),
            request,
            credit: window.map_or(u64::MAX, |window| window as u64),
            allowance: window.map(|window| Allowance { left: window, window }),
            is_shut: false,
            was_reset: false,
            moved_at: common.now,
            entry: common.journal.begin(&head, common.now),
            is_queued: false,
        })
    }

    pub fn handle_body(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        const OVERDRAWN: Fault = Fault::new(code::TOO_LARGE, 413, "the body is beyond its credit");
        if let Some(Allowance { left, .. }) = &mut self.allowance {
            *left = left.checked_sub(bytes.len()).ok_or(OVERDRAWN)?;
        }
        self.request.handle_body(bytes)
    }

    pub fn handle_end(&mut self) -> Result<(), Fault> {
        self.request.handle_end()
    }

    pub fn handle_credit(&mut self, payload: &[u8]) -> Result<(), Fault> {
        let more = payload.try_into().or(Err(Fault::protocol("credit is not four bytes")))?;
        self.credit = self.credit.saturating_add(u32::from_be_bytes(more).into());
        Ok(())
    }

    /// How much of the request waits for the origin.
    pub fn backlog(&self) -> usize {
        self.request.backlog.len()
    }

    pub fn send(&mut self, common: &mut Common<'_>) -> Result<(), Fault> {
        self.moved_at = common.now;
        let cx = &mut Context::from_waker(&self.waker);
        if let Origin::Dialling(dial) = &mut self.origin {
            let Poll::Ready(dialled) = dial.as_mut().poll(cx) else { return Ok(()) };
            common.pool.report(dialled.as_ref().err(), common.journal);
            let socket = dialled.or(Err(unreachable("the origin cannot be reached")))?;
            self.origin = Origin::Open { socket, is_reused: false };
        }
        let (Origin::Open { socket, .. }, request) = (&mut self.origin, &mut self.request) else {
            return Ok(());
        };
        if !self.is_shut {
            self.is_shut = match request.backlog.poll_send(cx, socket) {
                Poll::Ready(Ok(())) if request.is_upgrade() && request.has_ended => {
                    Pin::new(socket).poll_shutdown(cx).is_ready()
                }
                Poll::Ready(Err(error)) => {
                    self.was_reset = error.kind() == std::io::ErrorKind::ConnectionReset;
                    true
                }
                _ => false,
            };
        }
        if self.is_shut && !request.is_repeatable {
            request.backlog = Backlog::default();
        }
        Ok(())
    }

    /// Once half of a window has been written, opens it again as wide as `share`.
    pub fn grant(&mut self, share: usize, output: &mut Output) {
        let Some(Allowance { left, window }) = &mut self.allowance else { return };
        let held = *left + self.request.backlog.len();
        if held <= *window / 2 && !self.request.is_whole() && !self.is_shut {
            (*window, *left) = (share.max(held), *left + share.saturating_sub(held));
            if share > held {
                output.frame(Kind::Credit, self.id, &((share - held) as u32).to_be_bytes());
            }
        }
    }

    /// Reads once, and no more than the credit covers.
    pub fn receive(
        &mut self,
        scratch: &mut [u8],
        output: &mut Output,
        common: &mut Common<'_>,
    ) -> Result<Progress, Fault> {
        let len = self.credit.max(self.response.awaits_head().into()).min(scratch.len() as u64);
        let (Origin::Open { socket, is_reused }, 1..) = (&mut self.origin, len) else {
            return Ok(Progress::Waiting);
        };
        let (cx, mut buffer) =
            (&mut Context::from_waker(&self.waker), ReadBuf::new(&mut scratch[..len as usize]));
        let Poll::Ready(read) = Pin::new(socket).poll_read(cx, &mut buffer) else {
            return Ok(Progress::Waiting);
        };
        if read.is_ok() && !buffer.filled().is_empty() {
            self.moved_at = common.now;
            self.pass_on(buffer.filled(), output, &mut common.json)?;
            return Ok(if self.response.is_done() { Progress::Done } else { Progress::Moved });
        } else if read.is_ok() && !self.was_reset {
            self.response.handle_close();
        }
        match self.response.has_begun {
            true if self.response.is_done() => Ok(Progress::Done),
            true => Err(unreachable("the origin's response was cut short")),
            false if *is_reused && self.request.is_repeatable => {
                self.request.backlog.rewind();
                self.origin = Origin::Dialling(common.pool.dial());
                (self.is_shut, self.was_reset) = (false, false);
                Ok(Progress::Restarted)
            }
            false => Err(unreachable("the origin closed the connection without an answer")),
        }
    }

    fn pass_on(&mut self, bytes: &[u8], to: &mut Output, json: &mut Vec<u8>) -> Result<(), Fault> {
        self.response.handle_input(bytes, json, |piece| match piece {
            Piece::Head(status, json) => {
                to.frame(Kind::ResponseHead, self.id, json);
                self.entry.iter_mut().for_each(|entry| entry.status = Some(status));
            }
            Piece::Body(bytes) => {
                to.body(self.id, bytes);
                self.credit = self.credit.saturating_sub(bytes.len() as u64);
                self.entry.iter_mut().for_each(|entry| entry.bytes += bytes.len() as u64);
            }
        })
    }

    /// Its connection goes back to the pool, if both directions came to their ends.
    pub fn recycle(self, common: &mut Common<'_>) {
        let is_sent = self.request.is_whole() && self.backlog() == 0 && !self.is_shut;
        let is_clean = is_sent && self.response.is_done() && self.response.keeps_alive;
        if let (Origin::Open { socket, .. }, true) = (self.origin, is_clean) {
            common.pool.put(socket, common.now);
        }
    }
}
