//! A bound link at work. Each turn reads the link, serves every stream that is ready, and writes
//! all that they made at once.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use penstock_netbore::frame::{Kind, StreamId};
use penstock_netbore::limits::{HOLD_UP, MAX_LINK_BACKLOG};
use penstock_websocket::Opcode;
use tokio::task::{coop, yield_now};
use tokio::time::{Instant, Sleep, sleep_until};

use crate::Journal;
use crate::exchange::Common;
use crate::failure::Failure;
use crate::handshake::Terms;
use crate::link::{self, Link};
use crate::origin::Pool;
use crate::streams::Streams;

/// The second finds the socket empty, unless the link is busy.
const READS_PER_TURN: usize = 2;
/// A link's only stream holds up none but new requests, which cannot be seen meanwhile.
const LONE_HOLD_UP: Duration = Duration::from_secs(10);

pub struct Relay<'a> {
    link: Link,
    streams: Streams<'a>,
    last_heard: Instant,
    next_heartbeat: Instant,
    /// While the link is not read, when those who hold it up are failed.
    hold_until: Option<Instant>,
}

impl<'a> Relay<'a> {
    pub fn new(mut link: Link, terms: Terms, pool: Pool, journal: &'a Journal) -> Self {
        let now = Instant::now();
        let streams = Streams::new(Common { terms, pool, journal, now, json: Vec::new() });
        link.shrink();
        let next_heartbeat = now + terms.heartbeat_interval;
        Self { link, streams, last_heard: now, next_heartbeat, hold_until: None }
    }

    /// Requests in flight end with the link, and are never replayed. `None` if the edge has asked
    /// for another link, beside which this one is to be run again.
    pub async fn run(&mut self) -> Option<Failure> {
        let mut alarm = pin!(sleep_until(self.next_heartbeat));
        let end = loop {
            // A turn bounds its own work. The runtime's budget would split its batch.
            let turn = poll_fn(|cx| link::with_scratch(|room| self.turn(cx, alarm.as_mut(), room)));
            match coop::unconstrained(turn).await {
                Ok(()) if std::mem::take(&mut self.streams.is_told_to_move) => return None,
                Ok(()) => yield_now().await,
                Err(end) => break end,
            }
        };
        self.streams.abandon();
        Some(end)
    }

    /// It is ready if there is more to do, once the runtime has looked at the sockets.
    fn turn(
        &mut self,
        cx: &mut Context<'_>,
        mut alarm: Pin<&mut Sleep>,
        scratch: &mut [u8],
    ) -> Poll<Result<(), Failure>> {
        let now = Instant::now();
        self.streams.common.now = now;
        let has_drained = self.may_read() && self.read_link(cx, scratch)?;
        self.streams.send(cx, &mut self.link.output);
        self.streams.receive(scratch, &mut self.link.output);
        self.watch_overfull(now);
        if self.link.flush(cx) || self.hold_until.is_some() {
            self.last_heard = now;
        }
        if now >= self.next_heartbeat {
            self.beat(cx, now)?;
        }
        let due = self.hold_until.unwrap_or(self.next_heartbeat).min(self.next_heartbeat);
        if alarm.deadline() != due {
            alarm.as_mut().reset(due);
        }
        let is_busy = alarm.poll(cx).is_ready()
            || self.streams.is_told_to_move
            || !has_drained && self.may_read()
            || self.streams.has_work(&self.link.output);
        if is_busy { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    fn may_read(&self) -> bool {
        self.hold_until.is_none() && self.link.output.backlog() < MAX_LINK_BACKLOG
    }

    /// Returns whether it has read all that there is.
    fn read_link(&mut self, cx: &mut Context<'_>, scratch: &mut [u8]) -> Result<bool, Failure> {
        let Self { link, streams, last_heard, .. } = self;
        for _ in 0..READS_PER_TURN {
            let fresh = match link.unread.is_empty() {
                true => match link.poll_read(cx, scratch)? {
                    Poll::Ready(fresh) => fresh,
                    Poll::Pending => return Ok(true),
                },
                false => &mut [],
            };
            *last_heard = streams.common.now;
            link.decode(fresh, |message, output| streams.handle(message, output).map(|()| true))?;
        }
        Ok(false)
    }

    /// Without credit, not reading is the only way to slow the edge, and it slows every stream.
    fn watch_overfull(&mut self, now: Instant) {
        if self.hold_until.is_some_and(|until| now >= until) {
            self.streams.fail_overfull(&mut self.link.output);
        }
        let is_held = self.streams.has_overfull();
        let patience = if self.streams.is_shared() { HOLD_UP } else { LONE_HOLD_UP };
        self.hold_until = is_held.then(|| self.hold_until.unwrap_or(now + patience));
    }

    /// An edge need not echo a heartbeat, but it must answer a ping.
    fn beat(&mut self, cx: &mut Context<'_>, now: Instant) -> Result<(), Failure> {
        self.streams.fail_idle(&mut self.link.output);
        let Common { terms, pool, json, .. } = &mut self.streams.common;
        // This process was stopped, so the edge has had no ping to answer.
        if now > self.next_heartbeat + terms.heartbeat_interval {
            self.last_heard = self.last_heard.max(now - terms.heartbeat_interval);
        }
        let silence = now - self.last_heard;
        if silence >= terms.silence_timeout {
            return Err(Failure::passing(format_args!(
                "it was silent for {} s",
                silence.as_secs()
            )));
        }
        self.next_heartbeat = now + terms.heartbeat_interval;
        self.link.output.frame(Kind::Heartbeat, StreamId::CONNECTION, &[]);
        self.link.output.send(Opcode::Ping, &[]);
        self.link.flush(cx);
        self.link.shrink();
        pool.sweep(now);
        *json = Vec::new();
        Ok(())
    }
}
