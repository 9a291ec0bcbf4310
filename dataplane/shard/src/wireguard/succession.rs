//! WireGuard's part in an upgrade.

use std::os::fd::OwnedFd;

use penstock_link::Activity;
use penstock_link::succession::{Record, Share};
use penstock_nat::FlowKey;
use penstock_wireguard::{Live, PublicKey};

use super::{Order, Service};
use crate::shard::Io;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Stage {
    #[default]
    Serving,
    /// Another process may have the same sessions, so none is used.
    Held,
    /// It has no keys any more, and only its NAT runs.
    Draining,
}

impl Service {
    pub fn is_settled(&self) -> bool {
        !self.device.has_waiting()
    }

    pub fn seats(&mut self, limit: usize, reset: bool) -> Share {
        let peers = self.activity(reset, limit).into_iter();
        peers.map(|(key, activity)| (Record::Seat(key, activity), None)).collect()
    }

    /// `bridge` is the other process's end, if there is a NAT to need one.
    pub fn export(&mut self, bridge: OwnedFd) -> Share {
        self.stage = Stage::Held;
        let peers = self.device.export().map(|(id, key, activity, live)| {
            Record::Peer(key, self.port.report(id, activity), Box::new(live))
        });
        let records = self.device.public_key().map(Record::Identity).into_iter().chain(peers);
        let mut share = Share::from_iter(records.map(|record| (record, None)));
        if let Some(nat) = self.port.rootless.as_ref().map(|own| &own.gateway.nat) {
            share.push((Record::Bridge, Some(bridge)));
            let flows = nat.lasting_flows().chain(nat.elsewhere.iter().copied());
            share.extend(flows.map(|flow| (Record::Flow(flow), None)));
        }
        share
    }

    pub fn resume(&mut self, io: &mut Io) {
        self.stage = Stage::Serving;
        self.take_crossings(false, io);
    }

    /// Forgets every key.
    pub fn abdicate(&mut self, bridge: OwnedFd, io: &mut Io) {
        self.stage = Stage::Draining;
        self.device.set_private_key(None, io.now);
        self.obey(&Order::Sockets(Vec::new()), io);
        self.port.tun.take().into_iter().for_each(|queue| io.ring.remove(queue));
        self.bridges.heir = self.port.rootless.is_some().then(|| self.open_bridge(bridge, io));
        self.take_crossings(false, io);
    }

    /// Resets the NAT's streams at both ends.
    pub fn dismiss(&mut self) {
        self.port.rootless.iter_mut().for_each(|own| own.gateway.end_flows());
    }

    pub fn has_key(&self, key: PublicKey) -> bool {
        self.device.public_key() == Some(key)
    }

    pub fn import(&mut self, key: &PublicKey, activity: Activity, live: Live) {
        if let Some(id) = self.device.import(key, activity.into(), live) {
            self.port.accounts[id.slot as usize].used_bytes = activity.used_bytes;
        }
    }

    pub fn import_bridge(&mut self, socket: OwnedFd, io: &mut Io) {
        self.bridges.forebear = self.port.rootless.is_some().then(|| self.open_bridge(socket, io));
    }

    pub fn import_flow(&mut self, flow: FlowKey) {
        self.port.rootless.iter_mut().for_each(|own| _ = own.gateway.nat.elsewhere.insert(flow));
    }
}
