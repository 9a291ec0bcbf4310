//! What a data plane hands to the one that takes its place, over a socket between the two.
//!
//! The new one asks for each batch with an [`Answer`] to the one before:
//!
//! 1. The seats, before control tells it of any peer.
//! 2. The live state, for which the old one stops reading packets.
//! 3. While the old one drains, whatever has become ready to move.
//!
//! Only the holder of the [`Baton`] may go on from the second batch, so one key never has two
//! senders, whichever process dies or stalls.
//!
//! Unlike the link's, these types pass between releases. A change to any of them, here or in a
//! protocol's crate, needs a new [`FORMAT`], and the code that reads the one before.

use std::os::fd::{AsFd, OwnedFd};

use penstock_half_tunnel::{MovedSession, MovedStream};
use penstock_nat::FlowKey;
use penstock_netbore::{Claim, SpentToken};
use penstock_pilot::beacon::Learned;
use penstock_wireguard::{Live, PublicKey};
use rustix::event::{EventfdFlags, eventfd};
use serde::{Deserialize, Serialize};

use crate::{Activity, Connection, LinkError, PEERS_PER_MESSAGE};

pub const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
pub enum Record {
    /// The peer is to be on this shard again, since its sessions' indices name that.
    Seat(PublicKey, Activity),
    /// The key under which the sessions that follow were made.
    Identity(PublicKey),
    Peer(PublicKey, Activity, Box<Live>),
    /// With a stream on which IP packets go both ways, each after a 32-bit little-endian length.
    /// They are those of the flows that follow, which the old NAT goes on carrying.
    Bridge,
    Flow(FlowKey),
    Beacon(Learned),
    Claim(Claim),
    SpentToken(SpentToken),
    /// With its socket, if it has one: what has been read from that, and what is still to be sent.
    Stream {
        stream: Box<MovedStream>,
        input: Vec<u8>,
        output: Vec<u8>,
    },
    /// The streams since the last are its own.
    Session(Box<MovedSession>),
}

/// One shard's records, each with its file.
pub type Share = Vec<(Record, Option<OwnedFd>)>;

/// The names of Netbore tunnels whose viewers have waited long.
pub type Answer = Vec<String>;

/// A message is a shard and some of its records, of which only the first can have a file. `None`
/// ends the batch.
type Message<R> = Option<(u8, Vec<R>)>;

pub fn send(link: &mut Connection, shares: &[Share]) -> Result<(), LinkError> {
    let is_alone =
        |(record, file): &(_, Option<_>)| file.is_some() || matches!(record, Record::Stream { .. });
    for (shard, share) in (0..).zip(shares) {
        let runs = share.chunk_by(|one, next| !is_alone(one) && !is_alone(next));
        for part in runs.flat_map(|run| run.chunks(PEERS_PER_MESSAGE)) {
            let message: Message<_> =
                Some((shard, part.iter().map(|(record, _)| record).collect()));
            link.send(&message, part[0].1.as_ref().map(AsFd::as_fd).as_slice())?;
        }
    }
    link.send(&Message::<()>::None, &[])
}

/// After an error, `shares` has what came before it.
pub fn receive(link: &mut Connection, shares: &mut [Share]) -> Result<(), LinkError> {
    while let (Some((shard, records)), mut files) = link.receive::<Message<Record>>()? {
        let share = shares.get_mut(usize::from(shard)).ok_or(LinkError::Garbled)?;
        share.extend(records.into_iter().map(|record| (record, files.pop())));
    }
    Ok(())
}

/// An eventfd that holds 1. Both processes have a copy, and the kernel gives it to one.
pub struct Baton(pub OwnedFd);

impl Baton {
    pub fn new() -> std::io::Result<Self> {
        Ok(Self(eventfd(1, EventfdFlags::NONBLOCK | EventfdFlags::CLOEXEC)?))
    }

    pub fn take(&self) -> bool {
        rustix::io::read(&self.0, &mut [0; 8]).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every later release must read these. If this fails, see the top of this file.
    #[test]
    fn format_one_has_these_bytes() {
        let key = "07".repeat(32);
        // An endpoint with a scope and a chain, our address, a handshake's time, and three counts.
        let activity = format!(
            "01 00c0000201 ec9403 05 01{} 0100c0000202 018002ac02 8101 8201 8301",
            "09".repeat(16)
        );
        // Indices, keys, the counter, the window with one gap, the role and the birth.
        let session = format!("8101 8201 {key}{key} 8301 8401 01 40 8501 01 8601");
        // Bytes, packets, their first number and length, the cursor, the total, credit and ends.
        let outgoing = "02aabb 01038201 8301 02 0102 8401 8501 00 0104";
        let incoming = "00 8101 01 8201 03 01cc 01 8301 8401 8501 8601";
        let records = [
            format!("00 {key} {activity}"),
            format!("01 {key}"),
            format!(
                "02 {key} {activity} 00 01{session} 00 018101 8201 00 018301 00 01{}8401 0102ddee",
                "40".repeat(12)
            ),
            "03".into(),
            "04 01 000a000002 8101 00c6336402 35".into(),
            "05 00 8101 00c0000201 8201 0100c0000202 00 8301 8401".into(),
            "05 01 00c0000201 8201 0100000009 8301".into(),
            "06 026162 0163 018101".into(),
            format!("07 {} 8101", "08".repeat(16)),
            format!("08 8101 {outgoing} {incoming} 00 01 01 01dd 02eeff"),
            format!("09 {} {key} {key} 018101 {} 8201", "0a".repeat(16), "8101".repeat(16)),
        ];
        for text in records {
            let bytes = hex::decode(text.replace(' ', "")).unwrap();
            let (record, rest) = postcard::take_from_bytes::<Record>(&bytes).expect(&text);
            assert_eq!(
                (postcard::to_stdvec(&record).unwrap(), rest.len()),
                (bytes.clone(), 0),
                "{text}"
            );
        }
    }

    #[test]
    fn the_baton_goes_to_one_holder_only() {
        let baton = Baton::new().unwrap();
        let copy = Baton(baton.0.try_clone().unwrap());
        assert_eq!([copy.take(), baton.take(), copy.take()], [true, false, false]);
    }
}
