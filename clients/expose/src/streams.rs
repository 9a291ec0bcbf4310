//! The streams of one link: which frame is whose, and whose turn it is.

use std::collections::VecDeque;
use std::task::Context;

use foldhash::HashMap;
use penstock_netbore::frame::{Fault, Frame, Kind, StreamId, code};
use penstock_netbore::limits::{LINK_WINDOW, TUNNEL_WINDOW};
use penstock_websocket::Message;

use crate::exchange::{Common, Exchange, Progress};
use crate::failure::{Failure, printable};
use crate::handshake::Terms;
use crate::link::Output;
use crate::wakers::Wakers;

/// With credit, the widest that a request's window gets.
const WIDE_WINDOW: usize = 2 << 20;
/// Without credit, a request that has more than this waiting holds up the link.
const MAX_WAITING_LEN: usize = 1 << 20;

/// In each turn: [`Self::handle`] for every message, [`Self::send`], then [`Self::receive`].
pub struct Streams<'a> {
    open: HashMap<StreamId, Box<Exchange>>,
    highest: StreamId,
    wakers: Wakers,
    /// Those that may have something to send. An id may repeat, or have closed.
    woken: Vec<StreamId>,
    /// Those that may have something to read, who take turns at the link's room.
    readers: VecDeque<StreamId>,
    overfull: Vec<StreamId>,
    /// The edge has asked for another link.
    pub is_told_to_move: bool,
    pub common: Common<'a>,
}

impl<'a> Streams<'a> {
    pub fn new(common: Common<'a>) -> Self {
        Self {
            open: HashMap::default(),
            highest: StreamId::CONNECTION,
            wakers: Wakers::default(),
            woken: Vec::new(),
            readers: VecDeque::new(),
            overfull: Vec::new(),
            is_told_to_move: false,
            common,
        }
    }

    /// An error ends the link.
    pub fn handle(&mut self, message: Message<'_>, output: &mut Output) -> Result<(), Failure> {
        let violation = |fault: Fault, output: &mut Output| {
            output.error(StreamId::CONNECTION, &fault);
            Failure::passing(format_args!("it broke the protocol: {}", fault.message))
        };
        let Message::Binary(bytes) = message else {
            return Err(violation(Fault::protocol("a text message follows the handshake"), output));
        };
        let mut bytes = &*bytes;
        while !bytes.is_empty() {
            let Frame { kind, stream, payload } =
                Frame::take(&mut bytes).map_err(|fault| violation(fault, output))?;
            let handled = match kind {
                None | Some(Kind::Heartbeat) => continue,
                Some(Kind::Move) => {
                    self.is_told_to_move = true;
                    continue;
                }
                Some(Kind::Credit) if self.common.terms.window.is_none() => continue,
                Some(Kind::Error) if stream == StreamId::CONNECTION => {
                    let fault = read_fault(payload);
                    return Err(Failure::of_code(&fault.code, &fault.message));
                }
                Some(Kind::RequestHead) if stream != StreamId::CONNECTION => {
                    self.begin(stream, payload)
                }
                Some(_) if stream == StreamId::CONNECTION || stream > self.highest => {
                    return Err(violation(Fault::protocol("a stream was never opened"), output));
                }
                Some(kind) => self.handle_frame(kind, stream, payload),
            };
            match handled {
                Ok(()) if self.woken.last() == Some(&stream) => {}
                Ok(()) => self.woken.push(stream),
                Err(fault) => self.fail(stream, &fault, output),
            }
        }
        Ok(())
    }

    fn begin(&mut self, id: StreamId, json: &[u8]) -> Result<(), Fault> {
        self.highest = self.highest.max(id);
        self.common.journal.debug(|| format!("stream {} opened", id.0));
        if self.open.contains_key(&id) {
            return Err(Fault::protocol("a request has two heads"));
        } else if self.open.len() >= self.common.terms.max_streams {
            return Err(Fault::new(code::TOO_MANY_STREAMS, 503, "the agent has no free stream"));
        }
        // Checked whole, the text need not be checked string by string.
        let head = str::from_utf8(json).ok().and_then(|json| serde_json::from_str(json).ok());
        let head = head.ok_or(Fault::protocol("the request's head is not valid"))?;
        let exchange = Exchange::new(id, head, self.wakers.make(id), &mut self.common)?;
        self.open.insert(id, Box::new(exchange));
        Ok(())
    }

    fn handle_frame(&mut self, kind: Kind, id: StreamId, payload: &[u8]) -> Result<(), Fault> {
        let Some(exchange) = self.open.get_mut(&id) else { return Ok(()) };
        match kind {
            Kind::RequestBody => exchange.handle_body(payload),
            Kind::RequestEnd => exchange.handle_end(),
            Kind::Credit => exchange.handle_credit(payload),
            Kind::Error => {
                self.close(id, Some(&printable(&read_fault(payload).code)));
                Ok(())
            }
            _ => Err(Fault::protocol("only an agent sends that frame")),
        }
    }

    pub fn send(&mut self, cx: &Context<'_>, output: &mut Output) {
        let mut woken = std::mem::take(&mut self.woken);
        self.wakers.collect(cx, &mut woken);
        let window = self.common.terms.window;
        let share = (TUNNEL_WINDOW / self.open.len().max(1)).min(WIDE_WINDOW);
        for id in woken.drain(..) {
            let Some(exchange) = self.open.get_mut(&id) else { continue };
            if let Err(fault) = exchange.send(&mut self.common) {
                self.fail(id, &fault, output);
                continue;
            }
            match window {
                Some(window) => exchange.grant(share.max(window as usize), output),
                None if exchange.backlog() > MAX_WAITING_LEN && !self.overfull.contains(&id) => {
                    self.overfull.push(id);
                }
                None => {}
            }
            if !std::mem::replace(&mut exchange.is_queued, true) {
                self.readers.push_back(id);
            }
        }
        self.woken = woken;
    }

    pub fn receive(&mut self, scratch: &mut [u8], output: &mut Output) {
        // A stream whose reads make no frames must not keep the turn going.
        for _ in 0..2 * self.readers.len() {
            let has_room = output.backlog() < LINK_WINDOW;
            let Some(id) = self.readers.pop_front_if(|_| has_room) else { break };
            let Some(exchange) = self.open.get_mut(&id) else { continue };
            let progress = exchange.receive(scratch, output, &mut self.common);
            exchange.is_queued = matches!(progress, Ok(Progress::Moved));
            match progress {
                Ok(Progress::Waiting) => {}
                Ok(Progress::Moved) => self.readers.push_back(id),
                Ok(Progress::Restarted) => self.woken.push(id),
                Ok(Progress::Done) => {
                    output.frame(Kind::ResponseEnd, id, &[]);
                    self.close(id, None);
                }
                Err(fault) => self.fail(id, &fault, output),
            }
        }
    }

    pub fn has_work(&self, output: &Output) -> bool {
        !self.woken.is_empty() || !self.readers.is_empty() && output.backlog() < LINK_WINDOW
    }

    pub fn has_overfull(&mut self) -> bool {
        let is_over = |exchange: &Exchange| exchange.backlog() > MAX_WAITING_LEN;
        self.overfull.retain(|id| self.open.get(id).is_some_and(|exchange| is_over(exchange)));
        !self.overfull.is_empty()
    }

    pub fn fail_overfull(&mut self, output: &mut Output) {
        let fault = Fault::new(code::TOO_LARGE, 413, "the origin takes the body too slowly");
        if self.has_overfull() {
            std::mem::take(&mut self.overfull).iter().for_each(|&id| self.fail(id, &fault, output));
        }
    }

    pub fn is_shared(&self) -> bool {
        self.open.len() > 1
    }

    /// An edge of Milestone 1 need not say that it has given a stream up.
    pub fn fail_idle(&mut self, output: &mut Output) {
        let Common { terms: Terms { idle_timeout: Some(timeout), .. }, now, .. } = self.common
        else {
            return;
        };
        let idle = self.open.iter().filter(|(_, exchange)| now >= exchange.moved_at + timeout);
        let fault = Fault::new(code::IDLE_TIMEOUT, 504, "the stream has been idle for too long");
        for id in Vec::from_iter(idle.map(|(&id, _)| id)) {
            self.fail(id, &fault, output);
        }
    }

    pub fn abandon(&mut self) {
        for entry in self.open.drain().filter_map(|(_, exchange)| exchange.entry) {
            self.common.journal.end(entry, Some("the link to the edge was lost"));
        }
    }

    fn fail(&mut self, id: StreamId, fault: &Fault, output: &mut Output) {
        output.error(id, fault);
        let entry = self.open.get_mut(&id).and_then(|exchange| exchange.entry.as_mut());
        entry.into_iter().for_each(|entry| entry.status = entry.status.or(Some(502)));
        self.close(id, Some(&fault.message));
    }

    fn close(&mut self, id: StreamId, error: Option<&str>) {
        let journal = self.common.journal;
        journal.debug(|| format!("stream {} closed: {}", id.0, error.unwrap_or("complete")));
        let Some(mut exchange) = self.open.remove(&id) else { return };
        exchange.entry.take().into_iter().for_each(|entry| journal.end(entry, error));
        // A stream that closes while the link is full would leave its id behind.
        if exchange.is_queued {
            self.readers.retain(|&reader| reader != id);
        }
        exchange.recycle(&mut self.common);
    }
}

fn read_fault(json: &[u8]) -> Fault {
    serde_json::from_slice(json).unwrap_or(Fault::protocol("its ERROR cannot be read"))
}
