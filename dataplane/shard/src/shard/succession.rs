//! A shard's part in an upgrade, in the order that the old process and then the new one call it.

use std::os::fd::OwnedFd;

use penstock_link::succession::{Answer, Record, Share};

use super::{Order, Shard};
use crate::net::Emigrant;
use crate::web::Sweep;
use crate::{beacon, pilot};

/// What keeps a draining shard.
#[derive(Clone, Copy, Default)]
pub struct Remains {
    /// Connections, and flows of an exit's NAT.
    pub streams: usize,
    pub has_arrivals: bool,
    pub is_moving: bool,
}

impl Shard {
    /// Packets wait in the kernel from now on.
    pub fn hold(&mut self) {
        self.io.ring.hold_packets(true);
    }

    /// Whether it has dealt with every packet that it read.
    pub fn is_settled(&self) -> bool {
        self.io.ring.has_stopped_reading() && self.io.post.is_empty() && self.wireguard.is_settled()
    }

    /// Either [`Shard::resume`] or [`Shard::abdicate`] follows.
    pub fn export(&mut self, bridge: OwnedFd) -> Share {
        let mut share = self.wireguard.export(bridge);
        let learned = self.beacon.beacon.export(self.io.now.instant).map(Record::Beacon);
        share.extend(learned.chain(self.web.export(&self.io)).map(|record| (record, None)));
        share
    }

    pub fn resume(&mut self) {
        self.wireguard.resume(&mut self.io);
        self.web.edge().set_draining(false);
        self.io.ring.hold_packets(false);
    }

    /// Lets go of every file that the new process has too.
    pub fn abdicate(&mut self, bridge: OwnedFd) {
        self.web.abdicate(&mut self.io);
        self.wireguard.abdicate(bridge, &mut self.io);
        self.obey(&Order::Beacon(beacon::Order::Sockets(Vec::new())));
        self.obey(&Order::Pilot(pilot::Order::Listener(None)));
        self.obey(&Order::Pilot(pilot::Order::Sockets(Vec::new())));
    }

    /// Returns what has become ready to move.
    pub fn drain(&mut self, sweep: &Sweep) -> Share {
        self.web.drain(sweep, &mut self.io)
    }

    pub fn remains(&mut self) -> Remains {
        let flows = self.wireguard.census().map_or(0, |nat| nat.tcp_flows + nat.udp_flows);
        Remains {
            streams: self.web.table.connections() + flows,
            has_arrivals: self.web.has_arrivals(&mut self.io),
            is_moving: self.web.is_moving(),
        }
    }

    /// Ends its streams so that their other ends see why.
    pub fn dismiss(&mut self) {
        self.web.dismiss(&mut self.io);
        self.wireguard.dismiss();
    }

    /// `shared` are the records of all shards that every shard needs.
    pub fn import(&mut self, own: Share, shared: &[Record]) -> Answer {
        let mut is_our_key = false;
        for (record, file) in own {
            match (record, file) {
                (Record::Identity(key), _) => is_our_key = self.wireguard.has_key(key),
                (Record::Peer(key, activity, live), _) if is_our_key => {
                    self.wireguard.import(&key, activity, *live)
                }
                (Record::Bridge, Some(socket)) => {
                    self.wireguard.import_bridge(socket, &mut self.io)
                }
                (Record::Flow(flow), _) => self.wireguard.import_flow(flow),
                (Record::SpentToken(token), _) => self.web.edge().remember(token),
                (Record::Stream { stream, input, output }, file) => self
                    .web
                    .import_stream(*stream, file.map(|socket| Emigrant { socket, input, output })),
                (Record::Session(session), _) => self.web.import_session(*session, &mut self.io),
                _ => {}
            }
        }
        let (now, mut wanted) = (self.io.now.instant, Answer::new());
        for record in shared {
            match record {
                Record::Beacon(learned) => self.beacon.beacon.import(learned, now),
                Record::Claim(claim) => {
                    wanted.extend(self.web.edge().honour(claim, now).map(String::from))
                }
                _ => {}
            }
        }
        wanted
    }
}
