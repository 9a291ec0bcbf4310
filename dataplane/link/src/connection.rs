use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt::{set_socket_passcred, socket_passcred};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

pub const VERSION: u32 = 9;

const MAGIC: [u8; 4] = *b"PSTK";
/// Room for a peer with two million allowed ranges.
pub(crate) const MAX_MESSAGE_LEN: usize = 64 << 20;
const FILES_SPACE: usize = rustix::cmsg_space!(ScmRights(253));

#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    #[error("the other process has closed the link")]
    Closed,
    #[error("the other end of the link is not Penstock, or sent a damaged message")]
    Garbled,
    #[error("a message is over the link's limit of 64 MiB")]
    TooLarge,
    #[error("files sent over the link were cut off; raise the open file limit (`ulimit -n`)")]
    FilesLost,
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for LinkError {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        match error.kind() {
            BrokenPipe | ConnectionReset | UnexpectedEof => Self::Closed,
            _ => Self::Io(error),
        }
    }
}

/// The data plane's first sixteen bytes. Their layout is the same in every version, so that
/// any control can tell whom it has reached, and can end a process it cannot talk to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Greeting {
    pub version: u32,
    pub pid: u32,
    pub shards: u32,
}

/// Whether the process at the other end runs as our user, or as root.
pub fn is_own_user(socket: impl AsFd) -> bool {
    rustix::net::sockopt::socket_peercred(socket)
        .is_ok_and(|peer| peer.uid.is_root() || peer.uid == rustix::process::geteuid())
}

/// Messages are a 32-bit little-endian length, then postcard. Files travel with the length.
pub struct Connection(UnixStream);

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Connection {
    pub fn new(stream: UnixStream) -> Self {
        Self(stream)
    }

    /// Whether a message, or the link's end, has come within this time.
    pub fn has_news(&self, within: Duration) -> bool {
        let (timeout, watched) =
            (Timespec::try_from(within).ok(), &mut [PollFd::new(self, PollFlags::IN)]);
        rustix::io::retry_on_intr(|| poll(watched, timeout.as_ref())) != Ok(0)
    }

    pub fn greet(&mut self, greeting: Greeting) -> Result<(), LinkError> {
        let [version, pid, shards] =
            [greeting.version, greeting.pid, greeting.shards].map(u32::to_le_bytes);
        Ok(self.0.write_all([MAGIC, version, pid, shards].as_flattened())?)
    }

    /// On a socket that has had `SO_PASSCRED` from the start, the kernel vouches for its `pid`.
    pub fn receive_greeting(&mut self) -> Result<Greeting, LinkError> {
        let mut words = [[0; 4]; 4];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmCredentials(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = rustix::io::retry_on_intr(|| {
            let parts = &mut [IoSliceMut::new(words.as_flattened_mut())];
            rustix::net::recvmsg(&self.0, parts, &mut control, RecvFlags::CMSG_CLOEXEC)
        });
        let start = received.map_err(io::Error::from)?.bytes;
        self.0.read_exact(&mut words.as_flattened_mut()[start..])?;
        let was_asked = socket_passcred(&self.0).map_err(io::Error::from)?;
        set_socket_passcred(&self.0, false).map_err(io::Error::from)?;
        let sender = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmCredentials(sender) => Some(sender.pid.as_raw_pid() as u32),
            _ => None,
        });
        let [_, version, pid, shards] = words.map(u32::from_le_bytes);
        if words[0] == MAGIC && (!was_asked || sender == Some(pid)) {
            Ok(Greeting { version, pid, shards })
        } else {
            Err(LinkError::Garbled)
        }
    }

    pub fn send(
        &mut self,
        message: &impl Serialize,
        files: &[BorrowedFd<'_>],
    ) -> Result<(), LinkError> {
        let body = Zeroizing::new(postcard::to_stdvec(message).or(Err(LinkError::Garbled))?);
        if body.len() > MAX_MESSAGE_LEN {
            return Err(LinkError::TooLarge);
        }
        let mut space = [MaybeUninit::uninit(); FILES_SPACE];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if !files.is_empty() && !control.push(SendAncillaryMessage::ScmRights(files)) {
            return Err(LinkError::TooLarge);
        }
        let len = (body.len() as u32).to_le_bytes();
        let sent = rustix::io::retry_on_intr(|| {
            rustix::net::sendmsg(&self.0, &[IoSlice::new(&len)], &mut control, SendFlags::NOSIGNAL)
        });
        self.0.write_all(&len[sent.map_err(io::Error::from)?..])?;
        Ok(self.0.write_all(&body)?)
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<(T, Vec<OwnedFd>), LinkError> {
        let mut space = [MaybeUninit::uninit(); FILES_SPACE];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let mut len = [0; 4];
        let received = rustix::io::retry_on_intr(|| {
            let parts = &mut [IoSliceMut::new(&mut len)];
            rustix::net::recvmsg(&self.0, parts, &mut control, RecvFlags::CMSG_CLOEXEC)
        });
        let received = received.map_err(io::Error::from)?;
        let mut files = Vec::new();
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(rights) = message {
                files.extend(rights);
            }
        }
        if received.flags.contains(ReturnFlags::CTRUNC) {
            return Err(LinkError::FilesLost);
        }
        self.0.read_exact(&mut len[received.bytes..])?;
        let len = u32::from_le_bytes(len) as usize;
        if len > MAX_MESSAGE_LEN {
            return Err(LinkError::TooLarge);
        }
        let mut body = Zeroizing::new(vec![0; len]);
        self.0.read_exact(&mut body)?;
        Ok((postcard::from_bytes(&body).or(Err(LinkError::Garbled))?, files))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Activity, Change, Peer, Request};

    fn pair() -> (Connection, Connection) {
        let (left, right) = UnixStream::pair().unwrap();
        (Connection::new(left), Connection::new(right))
    }

    #[test]
    fn a_greeting_cannot_name_another_process() {
        for (pid, is_taken) in [(std::process::id(), true), (1, false)] {
            let (mut left, mut right) = pair();
            set_socket_passcred(&right, true).unwrap();
            left.greet(Greeting { version: VERSION, pid, shards: 2 }).unwrap();
            assert_eq!(right.receive_greeting().is_ok(), is_taken);
        }
    }

    /// If this fails, the wire has changed: raise `VERSION`, but keep the greeting's layout.
    #[test]
    fn this_version_has_these_bytes() {
        let (mut left, mut right) = pair();
        left.greet(Greeting { version: VERSION, pid: 0x1234, shards: 2 }).unwrap();
        let peer =
            Peer { allowed_ips: vec!["10.0.0.2/32".parse().unwrap()], ..Peer::new([1; 32].into()) };
        left.send(
            &Request::Apply(vec![Change::SetPeer { peer, history: Activity::default() }]),
            &[],
        )
        .unwrap();
        drop(left);
        let mut bytes = Vec::new();
        right.0.read_to_end(&mut bytes).unwrap();
        let expected = [
            "5053544b090000003412000002000000",
            "56000000000106",
            &"01".repeat(32),
            &"00".repeat(32),
            "01000a00000220",
            &"00".repeat(12),
        ];
        assert_eq!(hex::encode(bytes), expected.concat());
    }

    #[test]
    fn files_arrive_with_their_own_message() {
        let (mut left, mut right) = pair();
        let (mut reader, writer) = io::pipe().unwrap();
        left.send(&Request::Counters, &[]).unwrap();
        left.send(&Request::Stop, &[writer.as_fd()]).unwrap();
        drop(writer);
        assert!(right.receive::<Request>().unwrap().1.is_empty());
        std::fs::File::from(right.receive::<Request>().unwrap().1.remove(0))
            .write_all(b"hi")
            .unwrap();
        assert_eq!(io::read_to_string(&mut reader).unwrap(), "hi");
    }

    #[test]
    fn bad_input_is_an_error_that_names_its_kind() {
        let outcome = |bytes: &[u8]| {
            let (mut left, mut right) = pair();
            left.0.write_all(bytes).unwrap();
            drop(left);
            right.receive::<Request>().unwrap_err()
        };
        assert!(matches!(outcome(b""), LinkError::Closed));
        assert!(matches!(outcome(&[9, 0, 0, 0, 1]), LinkError::Closed));
        assert!(matches!(outcome(&[255; 4]), LinkError::TooLarge));
        assert!(matches!(outcome(&[1, 0, 0, 0, 99]), LinkError::Garbled));
    }
}
