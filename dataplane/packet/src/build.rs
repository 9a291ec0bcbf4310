//! Packets of our own making.

use std::net::IpAddr;

use arrayvec::ArrayVec;

use crate::checksum::Checksum;
use crate::ip::{V4_HEADER_LEN, V6_HEADER_LEN, write_v4_checksum};
use crate::{Ip, UDP_CHECKSUM_AT, protocol, put_u16};

const ICMP_CHECKSUM_AT: usize = 2;

/// It has room for a TCP header after the IP one.
pub type Header = ArrayVec<u8, { V6_HEADER_LEN + 60 }>;

/// What an IP header says. Two addresses of different families make an IPv6 one.
#[derive(Clone, Copy, Debug)]
pub struct Envelope {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub hop_limit: u8,
}

impl Envelope {
    pub fn new(source: IpAddr, destination: IpAddr, protocol: u8) -> Self {
        Self { source, destination, protocol, hop_limit: 64 }
    }

    /// The most that one packet can carry after its IP header.
    pub fn max_payload_len(&self) -> usize {
        usize::from(u16::MAX) - if self.source.is_ipv4() { V4_HEADER_LEN } else { 0 }
    }

    #[inline]
    pub fn header(&self, payload_len: usize) -> Header {
        const DONT_FRAGMENT: u8 = 0x40;
        let (mut header, Self { protocol, hop_limit, .. }) = (Header::new(), *self);
        if let (IpAddr::V4(from), IpAddr::V4(to)) = (self.source, self.destination) {
            header.extend([0x45, 0, 0, 0, 0, 0, DONT_FRAGMENT, 0, hop_limit, protocol, 0, 0]);
            header.extend(from.octets().into_iter().chain(to.octets()));
            put_u16(&mut header, 2, (V4_HEADER_LEN + payload_len) as u16);
            write_v4_checksum(&mut header);
            return header;
        }
        header.extend([0x60, 0, 0, 0, 0, 0, protocol, hop_limit]);
        put_u16(&mut header, 4, payload_len as u16);
        for address in [self.source, self.destination] {
            header.extend(match address {
                IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
                IpAddr::V6(address) => address.octets(),
            });
        }
        header
    }

    /// A UDP or ICMP packet, with its checksum. `parts` begin with its own header.
    pub fn packet(&self, parts: &[&[u8]]) -> Vec<u8> {
        let mut packet = self.header(parts.iter().map(|part| part.len()).sum()).to_vec();
        parts.iter().for_each(|part| packet.extend_from_slice(part));
        write_checksum(&mut packet);
        packet
    }
}

pub(crate) fn write_checksum(packet: &mut [u8]) -> Option<()> {
    let ip = Ip::parse(packet)?;
    let message = &mut packet[ip.transport..];
    let at = if ip.protocol == protocol::UDP { UDP_CHECKSUM_AT } else { ICMP_CHECKSUM_AT };
    message.get_mut(at..at + 2)?.fill(0);
    let start = match ip.protocol {
        protocol::ICMP => Checksum::default(),
        _ => Checksum::pseudo_header(&ip, message.len()),
    };
    let sum = start.bytes(message);
    put_u16(message, at, if at == UDP_CHECKSUM_AT { sum.finish_nonzero() } else { sum.finish() });
    Some(())
}
