//! After an upgrade, the old process's NAT carries its flows on, and the new one has the keys. Their
//! packets pass between the two in the clear, on a Unix socket for each shard.

use std::os::fd::OwnedFd;

use penstock_link::DropReason;
use penstock_packet::{Ip, Offload, Segments};
use penstock_ring::{StreamEvent, StreamId};

use super::{Service, Stage};
use crate::shard::Io;

/// A few of the largest windows.
const MAX_BACKLOG: usize = 16 << 20;

pub struct Bridge {
    stream: StreamId,
    /// The start of the next packet.
    input: Vec<u8>,
}

/// A process that is upgraded while the one before it drains has both.
#[derive(Default)]
pub struct Bridges {
    pub forebear: Option<Bridge>,
    pub heir: Option<Bridge>,
}

impl Bridges {
    #[inline]
    pub fn has(&self, stream: StreamId) -> bool {
        [&self.forebear, &self.heir].into_iter().flatten().any(|bridge| bridge.stream == stream)
    }

    /// Of packets for peers.
    #[inline]
    pub fn backlog(&self, io: &Io) -> usize {
        self.heir.as_ref().map_or(0, |bridge| io.ring.backlog(bridge.stream))
    }
}

/// `None` if there is no bridge, or it is too far behind.
fn room<'a>(bridge: &Option<Bridge>, len: usize, io: &'a mut Io) -> Option<&'a mut [u8]> {
    let stream =
        bridge.as_ref().map(|own| own.stream).filter(|own| io.ring.backlog(*own) < MAX_BACKLOG)?;
    let output = io.ring.output(stream);
    output.extend((len as u32).to_le_bytes());
    let start = output.len();
    output.resize(start + len, 0);
    Some(&mut output[start..])
}

impl Service {
    pub(super) fn open_bridge(&self, socket: OwnedFd, io: &mut Io) -> Bridge {
        Bridge { stream: io.ring.add_stream(socket, self.pools.tun), input: Vec::new() }
    }

    #[cold]
    pub(super) fn send_to_heir(&mut self, mut packets: Segments<'_>, io: &mut Io) {
        while let Some(run) = packets.run() {
            let Some(room) = room(&self.bridges.heir, run.len, io) else {
                return self.port.count_drops(DropReason::HandoverFull, packets.count());
            };
            packets.write_next(room);
        }
    }

    #[inline]
    pub(super) fn send_to_forebear(&mut self, packets: &mut Vec<Vec<u8>>, io: &mut Io) {
        for packet in packets.drain(..) {
            match room(&self.bridges.forebear, packet.len(), io) {
                Some(room) => room.copy_from_slice(&packet),
                None => self.port.count_drops(DropReason::HandoverFull, 1),
            }
        }
    }

    #[inline]
    pub fn is_bridge(&self, stream: StreamId) -> bool {
        self.bridges.has(stream)
    }

    #[cold]
    pub fn handle_bridge(&mut self, stream: StreamId, event: StreamEvent, io: &mut Io) {
        let is_heirs = self.bridges.heir.as_ref().is_some_and(|own| own.stream == stream);
        let place = if is_heirs { &mut self.bridges.heir } else { &mut self.bridges.forebear };
        match (event, place) {
            (StreamEvent::Received(bytes), Some(bridge)) => {
                bridge.input.extend_from_slice(&bytes);
                self.take_crossings(is_heirs, io);
            }
            (StreamEvent::Ended(_), place) => {
                *place = None;
                io.ring.close_stream(stream);
                let nats = self.port.rootless.iter_mut().filter(|_| !is_heirs);
                nats.for_each(|own| own.gateway.nat.elsewhere.clear());
            }
            _ => {}
        }
    }

    /// While the sessions are held, packets wait where they are.
    pub(super) fn take_crossings(&mut self, is_from_peers: bool, io: &mut Io) {
        let bridge =
            if is_from_peers { &mut self.bridges.heir } else { &mut self.bridges.forebear };
        let Some(bridge) = bridge.as_mut().filter(|_| self.stage != Stage::Held) else { return };
        let mut rest = &bridge.input[..];
        while let Some((len, after)) = rest.split_first_chunk()
            && let Some(after) = after.get(u32::from_le_bytes(*len) as usize..)
        {
            rest = after;
        }
        // No packet is that long, so the other process is not to be believed.
        let partial = if rest.len() > 2 << 16 { Vec::new() } else { rest.to_vec() };
        let len = bridge.input.len() - rest.len();
        let mut whole = std::mem::replace(&mut bridge.input, partial);
        let mut bytes = &mut whole[..len];
        while let Some(&mut [a, b, c, d]) = bytes.split_off_mut(..4)
            && let Some(packet) = bytes.split_off_mut(..u32::from_le_bytes([a, b, c, d]) as usize)
        {
            if !is_from_peers {
                self.handle_frame(Offload::default(), packet, false, io);
            } else if let Some(ip) = Ip::parse(packet)
                && let Some(peer) = self.device.route(ip.source).filter(|it| it.shard == self.shard)
            {
                self.port.deliver_rootless(peer, packet, &ip, io.now.instant);
            }
        }
    }
}
