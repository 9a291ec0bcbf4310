//! Two devices, with the fuzzer as the network between them and as the sender of their packets.

use std::collections::VecDeque;
use std::time::Duration;

use blake2::digest::consts::U16;
use blake2::digest::{KeyInit, Mac};
use blake2::{Blake2s256, Blake2sMac, Digest};
use penstock_packet::build::Envelope;
use penstock_packet::{Ip, Segments, protocol};
use penstock_primitives::{Instant, Now, Path, Placement, Tag};
use penstock_wireguard::*;

use crate::script;

const PEER: PeerId = PeerId { shard: 0, slot: 0 };

const SEND: u8 = 0;
const DELIVER: u8 = 1;
const DELIVER_ALL: u8 = 2;
const FLOOD: u8 = 3;
const INJECT: u8 = 4;
const WAIT: u8 = 5;
/// Added to an action, it has the second device do it.
const SECOND: u8 = 6;

#[derive(Default)]
struct Port {
    outbox: VecDeque<Vec<u8>>,
    /// What the other device has been asked to send, and this one has not delivered.
    expected: Vec<Vec<u8>>,
    has_delivered: bool,
    draws: u8,
}

impl Host for Port {
    fn datagrams(&mut self, _: Path, len: usize, _: usize) -> &mut [u8] {
        self.outbox.push_back_mut(vec![0; len])
    }

    fn deliver(&mut self, _: PeerId, packet: &mut [u8], ip: &Ip, _: usize) {
        assert!(allowed().contains(&ip.source), "a spoofed source");
        // A packet that claims more than it has is given the padding.
        let is_it = |sent: &Vec<u8>| sent.iter().chain(&[0; 15]).take(ip.len).eq(&packet[..ip.len]);
        self.expected.remove(self.expected.iter().position(is_it).expect("forged or replayed"));
        self.has_delivered = true;
    }

    fn admits(&mut self, _: PeerId) -> bool {
        true
    }

    fn hand_over_datagrams(&mut self, _: u8, _: &[u8], _: usize, _: Path) {
        panic!("there is one shard");
    }

    fn hand_over_initiation(&mut self, _: u8, _: Box<Initiation>) {
        panic!("there is one shard");
    }

    fn entropy(&mut self) -> [u8; 32] {
        self.draws = self.draws.wrapping_add(1);
        [self.draws; 32]
    }

    fn observe(&mut self, _: Event) {}
}

fn allowed() -> ipnet::IpNet {
    ipnet::IpNet::new_assert([10, 0, 0, 0].into(), 24)
}

struct End {
    device: Device,
    port: Port,
    key: PublicKey,
    path: Path,
}

impl End {
    fn new(own: u8, other: u8, tag: Option<Tag>, now: Now) -> Self {
        let seeds = Seeds { own: [own; 32], cookies: [own; 32] };
        let mut device = Device::new(Placement { shard: 0, shards: 1 }, seeds);
        let (key, mut port) = (PrivateKey::from([own; 32]), Port::default());
        let settings = PeerSettings {
            public_key: PrivateKey::from([other; 32]).public_key(),
            preshared_key: [9; 32].into(),
            persistent_keepalive_secs: None,
        };
        let path = Path { tag, ..Path::to(([192, 0, 2, other], 51820).into()) };
        device.set_private_key(Some(&key), now);
        device.set_peer(PEER, &settings, now);
        device.add_route(allowed(), PEER);
        device.set_endpoint(PEER, path, now, &mut port);
        Self { device, port, key: key.public_key(), path }
    }

    fn receive(&mut self, mut datagrams: Vec<u8>, stride: usize, now: Now) {
        self.device.handle_datagrams(&mut datagrams, stride, self.path, now, &mut self.port);
    }

    /// Anyone who knows the public key can, and it is what gets a message to the key exchange.
    fn stamp(&self, datagram: &mut [u8]) {
        let message = &mut datagram[self.path.prefix().len()..];
        if matches!(message[0], wire::INITIATION | wire::RESPONSE) {
            let key = Blake2s256::digest([b"mac1----", &self.key.as_bytes()[..]].concat());
            let (covered, macs) = message.split_at_mut(message.len() - 32);
            let mac = Blake2sMac::<U16>::new_from_slice(&key).unwrap().chain_update(covered);
            macs[..16].copy_from_slice(&mac.finalize().into_bytes());
        }
    }
}

pub fn run(input: &[u8]) -> bool {
    let Some((is_relayed, input)) = input.split_first() else { return false };
    let tag = (is_relayed % 2 == 1).then_some(Tag([1; 16]));
    let mut now = Now { instant: Instant::default(), unix: Duration::from_secs(1_800_000_000) };
    let (mut first, mut second) = (End::new(1, 2, tag, now), End::new(2, 1, tag, now));
    for (action, bytes) in script::steps(input) {
        let is_second = action / SECOND % 2 == 1;
        let (from, to) =
            if is_second { (&mut second, &mut first) } else { (&mut first, &mut second) };
        match action % SECOND {
            SEND if !bytes.is_empty() => {
                to.port.expected.push(bytes.into());
                from.device.send(PEER, Segments::whole(bytes), now, &mut from.port);
            }
            kind @ (DELIVER | FLOOD) if let Some(mut datagram) = from.port.outbox.pop_front() => {
                script::damage(&mut datagram, bytes);
                to.stamp(&mut datagram);
                let copies = if kind == FLOOD { limits::UNDER_LOAD_QUEUE + 1 } else { 1 };
                to.receive(datagram.repeat(copies), datagram.len(), now);
            }
            DELIVER_ALL => {
                let stride = from.port.outbox.front().map_or(0, Vec::len);
                to.receive(from.port.outbox.drain(..).flatten().collect(), stride, now);
            }
            INJECT if let Some((stride, datagrams)) = bytes.split_first() => {
                to.receive(datagrams.into(), usize::from(*stride), now);
            }
            WAIT => now = now + script::span(bytes),
            _ => {}
        }
        for end in [from, to] {
            end.device.handle_timeout(now, &mut end.port);
        }
    }
    first.port.has_delivered || second.port.has_delivered
}

pub fn seeds() -> Vec<Vec<u8>> {
    let envelope = Envelope::new([10, 0, 0, 1].into(), [10, 0, 0, 2].into(), protocol::UDP);
    let packet = &envelope.packet(&[&[0, 1, 0, 2, 0, 10, 0, 0], b"hi"])[..];
    let greeted = script::of(&[
        (SEND, packet),
        (DELIVER, &[0; 148]),
        (SECOND + DELIVER, &[0; 92]),
        (DELIVER, &[]),
    ]);
    let batch = script::of(&[
        (SECOND + SEND, packet),
        (SECOND + SEND, packet),
        (SECOND + DELIVER_ALL, &[]),
    ]);
    let cookie = [&[64, wire::COOKIE_REPLY][..], &[0; 63]].concat();
    let rekeyed = script::of(&[
        (WAIT, &[180]),
        (SEND, packet),
        (DELIVER, &[]),
        (FLOOD, &[]),
        (INJECT, &cookie),
    ]);
    [(0, batch.clone()), (1, batch), (0, rekeyed)]
        .map(|(is_relayed, rest)| script::of(&[(is_relayed, &greeted), (rest[0], &rest[1..])]))
        .into()
}
