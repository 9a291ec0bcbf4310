//! The secure channel, on port 443: a second layer of encryption, for one stream.

use std::collections::VecDeque;
use std::time::Duration;

use penstock_aead::{NONCE_LEN, SuiteKey, TAG_LEN};

use super::{Violation, fill};
use crate::keys::{Identity, Secret, Signer, nonce};
use crate::{NodeId, Reader};

const KEY_PURPOSE: &[u8] = b"pilot-secure-v1";
pub const MAX_RECORD_LEN: usize = 16 << 20;
const MAX_SKEW_SECS: u64 = 5;

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Server = 1,
    Client = 2,
}

pub struct Channel {
    key: SuiteKey,
    role: Role,
    sent: u64,
    received: u64,
}

impl Channel {
    pub fn new(role: Role, secret: &Secret, peer_public: &[u8; 32]) -> Result<Self, Violation> {
        Ok(Self {
            key: secret.agree(peer_public, KEY_PURPOSE).ok_or(Violation)?,
            role,
            sent: 0,
            received: 0,
        })
    }

    /// A record, with its length.
    pub fn seal(&mut self, text: &[u8]) -> Vec<u8> {
        self.sent += 1;
        let role = (self.role as u32).to_be_bytes();
        let (nonce, len) = (nonce(role, self.sent), (NONCE_LEN + text.len() + TAG_LEN) as u32);
        let mut record = [&len.to_be_bytes()[..], &nonce, text, &[0; TAG_LEN]].concat();
        self.key.seal(nonce, &role, &mut record[4 + NONCE_LEN..]);
        record
    }

    /// Takes a record with its length. Only the peer's next one opens.
    pub fn open<'a>(&mut self, record: &'a mut [u8]) -> Result<&'a [u8], Violation> {
        let role = (if self.role == Role::Server { Role::Client } else { Role::Server } as u32)
            .to_be_bytes();
        let (head, body) = record.split_at_mut_checked(4 + NONCE_LEN).ok_or(Violation)?;
        let expected = nonce(role, self.received + 1);
        let text = self
            .key
            .open(expected, &role, body)
            .filter(|_| head[4..] == expected)
            .ok_or(Violation)?;
        self.received += 1;
        Ok(text)
    }
}

/// The first record of each side, where both are set up to authenticate. It binds the node to
/// its key for this stream, so a replay is of no use to anyone without that key's secret.
pub fn voucher(
    node: NodeId,
    public: &[u8; 32],
    unix: Duration,
    random: [u8; 16],
    signer: &impl Signer,
) -> Vec<u8> {
    let signature = signer.signature(&signed_bytes(node, public, unix.as_secs(), random));
    [&node.0.to_be_bytes()[..], &unix.as_secs().to_be_bytes(), &random, signature.as_flattened()]
        .concat()
}

pub fn is_voucher(
    text: &[u8],
    node: NodeId,
    identity: Identity,
    public: &[u8; 32],
    unix: Duration,
) -> bool {
    let check = |mut fields: Reader<'_>| {
        let (named, seconds, random) = (fields.node()?, fields.u64()?, fields.array()?);
        let signature = [fields.array()?, fields.array()?];
        Some(
            named == node
                && fields.0.is_empty()
                && seconds.abs_diff(unix.as_secs()) <= MAX_SKEW_SECS
                && identity.verifies(&signed_bytes(node, public, seconds, random), &signature),
        )
    };
    check(Reader(text)) == Some(true)
}

fn signed_bytes(node: NodeId, public: &[u8; 32], seconds: u64, random: [u8; 16]) -> Vec<u8> {
    [&b"pilot-secure-auth:"[..], &node.0.to_be_bytes(), public, &seconds.to_be_bytes(), &random]
        .concat()
}

/// Returns each record's text, in a record of its own.
pub struct Echo {
    secret: Secret,
    peer: NodeId,
    /// With the client's public key.
    channel: Option<(Channel, [u8; 32])>,
    check: Check,
    partial: Vec<u8>,
}

enum Check {
    NeedsVoucher,
    AwaitsVoucher,
    Expects(Identity),
    Passed,
}

impl Echo {
    pub fn new(secret: Secret, peer: NodeId, authenticates: bool) -> Self {
        let check = if authenticates { Check::NeedsVoucher } else { Check::Passed };
        Self { secret, peer, channel: None, check, partial: Vec::new() }
    }

    /// Stops while `out` has `limit` bytes. Once, it may return the public key for which
    /// [`Echo::handle_voucher`] must be called before it goes on.
    pub fn serve(
        &mut self,
        received: &mut VecDeque<u8>,
        out: &mut VecDeque<u8>,
        limit: usize,
        unix: Duration,
    ) -> Result<Option<[u8; 32]>, Violation> {
        if self.channel.is_none() && fill(&mut self.partial, received, 32) {
            let public = std::mem::take(&mut self.partial).try_into().or(Err(Violation))?;
            self.channel = Some((Channel::new(Role::Server, &self.secret, &public)?, public));
            out.extend(self.secret.public());
        }
        let Some((channel, public)) = &mut self.channel else { return Ok(None) };
        if let Check::NeedsVoucher = self.check {
            self.check = Check::AwaitsVoucher;
            return Ok(Some(self.secret.public()));
        }
        while !matches!(self.check, Check::AwaitsVoucher)
            && out.len() < limit
            && fill(&mut self.partial, received, 4)
        {
            let len = Reader(&self.partial)
                .u32()
                .map(|len| len as usize)
                .filter(|len| *len <= MAX_RECORD_LEN);
            if !fill(&mut self.partial, received, 4 + len.ok_or(Violation)?) {
                break;
            }
            let mut record = std::mem::take(&mut self.partial);
            let text = channel.open(&mut record)?;
            match self.check {
                Check::Expects(identity) if is_voucher(text, self.peer, identity, public, unix) => {
                    self.check = Check::Passed
                }
                Check::Passed => out.extend(&channel.seal(text)),
                _ => return Err(Violation),
            }
        }
        Ok(None)
    }

    /// Ours, and the key that the client's must be signed with. Returns the record to send.
    pub fn handle_voucher(&mut self, voucher: &[u8], client: Identity) -> Vec<u8> {
        self.check = Check::Expects(client);
        self.channel.as_mut().map(|(channel, _)| channel.seal(voucher)).unwrap_or_default()
    }

    pub fn is_established(&self) -> bool {
        self.channel.is_some() && matches!(self.check, Check::Passed)
    }

    pub fn memory(&self) -> usize {
        self.partial.capacity()
    }
}
