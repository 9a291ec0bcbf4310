//! Who reads and writes each stream, and what our own services do with theirs.

use std::collections::BTreeSet;

use foldhash::HashMap;
use rand::RngExt;

use super::Transport;
use super::table::Slot;
use crate::keys::{Identity, Secret};
use crate::node::limits::{
    DELIVERY_TIMEOUT, HANDSHAKE_TIMEOUT, IDLE_TIMEOUT, MAX_SUBSCRIBER_BACKLOG,
    MAX_TRUST_MESSAGE_LEN, STALL_TIMEOUT,
};
use crate::node::outlet::Outlet;
use crate::node::{Answer, DriverId, Host, Refusal, Report, Settings, Ticket};
use crate::services::events::{EVERY_TOPIC, Event};
use crate::services::{Violation, consume, port, secure};
use crate::{Address, NodeId};

pub enum Owner {
    /// It is closing, and what still arrives is dropped.
    Nobody,
    /// A driver that waits to hear of its dial.
    Dialler(DriverId),
    Driver(DriverId),
    Echo,
    /// With the ticket of a voucher that is on its way.
    Secure(Box<secure::Echo>, Option<Ticket>),
    /// Reads one trust message.
    Trust,
    /// Delivers one, of this length.
    Courier(Ticket, u64),
    /// The topic, once it has subscribed, and the start of its next frame.
    Events(Option<Vec<u8>>, Vec<u8>),
}

pub type Subscribers = HashMap<Vec<u8>, BTreeSet<Slot>>;

impl Owner {
    pub fn memory(&self) -> usize {
        match self {
            Self::Secure(echo, _) => echo.memory(),
            Self::Events(topic, partial) => {
                topic.as_ref().map_or(0, Vec::capacity) + partial.capacity()
            }
            _ => 0,
        }
    }
}

impl Transport {
    /// Data exchange is not among them: it writes files, so it is a driver in another process.
    pub(super) fn service(
        &mut self,
        port: u16,
        peer: NodeId,
        settings: &Settings,
    ) -> Option<Owner> {
        match port {
            _ if !settings.services.contains(&port) => None,
            port::ECHO => Some(Owner::Echo),
            port::SECURE => {
                let echo =
                    secure::Echo::new(Secret(self.rng.random()), peer, settings.authenticates);
                Some(Owner::Secure(Box::new(echo), None))
            }
            port::TRUST => Some(Owner::Trust),
            port::EVENTS => Some(Owner::Events(None, Vec::new())),
            _ => None,
        }
    }

    /// Lets the stream's owner read and write.
    pub(super) fn run_owner(&mut self, slot: Slot, outlet: &mut Outlet<'_, impl Host>) {
        let result = match self.table.entries[slot].owner {
            Owner::Dialler(driver) | Owner::Driver(driver) => {
                return self.serve_driver(slot, driver, outlet);
            }
            Owner::Events(..) => self.serve_events(slot),
            _ => self.serve_alone(slot, outlet),
        };
        let stream = &mut self.table.entries[slot].stream;
        if result.is_err() {
            outlet.cx.host.refuse(Refusal::Malformed);
            stream.abort();
        }
        if stream.has_ended() {
            self.release(slot, outlet.cx.host);
        }
    }

    #[inline]
    fn serve_alone(
        &mut self,
        slot: Slot,
        outlet: &mut Outlet<'_, impl Host>,
    ) -> Result<(), Violation> {
        let entry = &mut self.table.entries[slot];
        let (peer, (acked, _)) = (entry.peer(), entry.stream.progress());
        match (&mut entry.owner, entry.stream.queues()) {
            (Owner::Echo, (received, Some(out))) => {
                let len = received.len().min(entry.limit.saturating_sub(out.len()));
                consume(received, len, |pieces| {
                    pieces.iter().for_each(|piece| penstock_primitives::append(out, piece))
                });
            }
            (Owner::Secure(echo, waiting), (received, Some(out))) => {
                if let Some(public) = echo.serve(received, out, entry.limit, outlet.unix)? {
                    self.last_ticket.0 += 1;
                    self.vouchers.insert(*waiting.insert(self.last_ticket), slot);
                    outlet.cx.host.report(Report::Vouch(self.last_ticket, peer, public));
                }
            }
            (Owner::Trust, (received, _)) if received.len() > MAX_TRUST_MESSAGE_LEN => {
                return Err(Violation);
            }
            // It is one JSON object, with no length before it.
            (Owner::Trust, (received, _)) => {
                if received.make_contiguous().trim_ascii_end().ends_with(b"}") {
                    outlet.cx.host.report(Report::Trust(peer, std::mem::take(received).into()));
                    self.release(slot, outlet.cx.host);
                }
            }
            (Owner::Courier(_, len), _) if acked == *len => self.release(slot, outlet.cx.host),
            (_, (received, _)) => received.clear(),
        }
        Ok(())
    }

    fn serve_events(&mut self, slot: Slot) -> Result<(), Violation> {
        loop {
            let entry = &mut self.table.entries[slot];
            let Owner::Events(topic, partial) = &mut entry.owner else { return Ok(()) };
            let Some(event) = Event::read(partial, entry.stream.queues().0)? else { return Ok(()) };
            if topic.is_none() {
                *topic = Some(event.topic().to_vec());
                self.subscribers.entry(event.topic().to_vec()).or_default().insert(slot);
                continue;
            }
            let topics = [EVERY_TOPIC]
                .into_iter()
                .chain(Some(event.topic()).filter(|topic| *topic != EVERY_TOPIC));
            let readers = topics.filter_map(|topic| self.subscribers.get(topic)).flatten();
            for &reader in readers.filter(|reader| **reader != slot) {
                let stream = &mut self.table.touch(reader).stream;
                if stream.backlog() + event.0.len() > MAX_SUBSCRIBER_BACKLOG {
                    stream.abort();
                }
                stream.write(&event.0);
                self.table.account(reader);
            }
        }
    }

    /// The owner is done with the stream, which closes once what was written has arrived.
    pub(super) fn release(&mut self, slot: Slot, host: &mut impl Host) {
        let entry = &mut self.table.entries[slot];
        match std::mem::replace(&mut entry.owner, Owner::Nobody) {
            Owner::Nobody => return,
            Owner::Courier(ticket, len) => {
                let is_delivered = entry.stream.progress().0 == len;
                host.report(Report::Answer(ticket, Answer::Delivered(is_delivered)));
            }
            Owner::Secure(_, Some(ticket)) => _ = self.vouchers.remove(&ticket),
            Owner::Events(Some(topic), _) => {
                let slots = self.subscribers.get_mut(&topic).expect("it has subscribed");
                slots.remove(&slot);
                if slots.is_empty() {
                    self.subscribers.remove(&topic);
                }
            }
            _ => {}
        }
        self.disown(slot);
    }

    pub(super) fn disown(&mut self, slot: Slot) {
        let entry = self.table.touch(slot);
        (entry.owner, entry.expires, *entry.stream.queues().0) =
            (Owner::Nobody, None, Default::default());
        entry.stream.close();
    }

    /// Sets when the owner will give the stream up. A subscriber never does.
    pub(super) fn set_expiry(&mut self, slot: Slot, now: penstock_primitives::Instant) {
        let entry = &mut self.table.entries[slot];
        let (patience, is_renewed) = match &entry.owner {
            Owner::Driver(driver) if self.drivers[driver].is_service => (IDLE_TIMEOUT, true),
            Owner::Driver(driver) if self.drivers[driver].is_held_up_by(entry.id) => {
                // Only what the peer takes counts.
                (STALL_TIMEOUT, entry.stream.progress().0 != entry.progress.0)
            }
            Owner::Dialler(_) | Owner::Driver(_) | Owner::Events(Some(_), _) => {
                return entry.expires = None;
            }
            Owner::Secure(echo, _) if !echo.is_established() => (HANDSHAKE_TIMEOUT, false),
            Owner::Trust => (HANDSHAKE_TIMEOUT, false),
            Owner::Courier(..) => (DELIVERY_TIMEOUT, false),
            // What a closed stream's peer sends is no reason to wait for it.
            Owner::Nobody if entry.stream.progress().0 == entry.progress.0 => (IDLE_TIMEOUT, false),
            _ => (IDLE_TIMEOUT, true),
        };
        let has_moved =
            std::mem::replace(&mut entry.progress, entry.stream.progress()) != entry.progress;
        if entry.expires.is_none() || is_renewed && has_moved {
            entry.expires = Some(now + patience);
        }
    }

    pub fn handle_voucher(&mut self, ticket: Ticket, voucher: Option<(Vec<u8>, Identity)>) {
        let Some(entry) = self.vouchers.remove(&ticket).map(|slot| self.table.touch(slot)) else {
            return;
        };
        match (&mut entry.owner, voucher) {
            (Owner::Secure(echo, _), Some((ours, theirs))) => {
                entry.stream.write(&echo.handle_voucher(&ours, theirs))
            }
            _ => entry.stream.abort(),
        }
    }

    pub fn deliver(
        &mut self,
        ticket: Ticket,
        peer: NodeId,
        message: &[u8],
        outlet: &mut Outlet<'_, impl Host>,
    ) {
        let courier = Owner::Courier(ticket, message.len() as u64);
        match self.dial(Address::backbone(peer).port(port::TRUST), courier, outlet) {
            Ok(slot) => self.table.entries[slot].stream.write(message),
            Err(_) => _ = outlet.cx.host.report(Report::Answer(ticket, Answer::Delivered(false))),
        }
    }
}
