//! How a process that can make no Unix socket reaches a server: it makes a connected pair, and
//! passes one end through a socket that it was given.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketFlags, SocketType, recvmsg, sendmsg, socketpair,
    sockopt,
};

const FILE_SPACE: usize = rustix::cmsg_space!(ScmRights(1));
/// Some 4000 connections may wait, or an eighth of that under the usual `net.core.wmem_max`.
const BACKLOG_BYTES: usize = 3 << 19;

/// The server's end, and the clients'.
pub fn open() -> io::Result<(OwnedFd, OwnedFd)> {
    let (server, client) =
        socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
    sockopt::set_socket_send_buffer_size_force(&client, BACKLOG_BYTES)
        .or_else(|_| sockopt::set_socket_send_buffer_size(&client, BACKLOG_BYTES))?;
    Ok((server, client))
}

/// Never waits. It fails with `BrokenPipe` if the server has gone.
pub fn connect(hatch: impl AsFd) -> io::Result<UnixStream> {
    let (ours, theirs) = UnixStream::pair()?;
    let (files, mut space) = ([theirs.as_fd()], [MaybeUninit::uninit(); FILE_SPACE]);
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&files));
    sendmsg(hatch, &[IoSlice::new(&[0])], &mut control, SendFlags::DONTWAIT | SendFlags::NOSIGNAL)?;
    Ok(ours)
}

/// `None` if the connection was lost for want of a descriptor. It fails with `UnexpectedEof` once
/// no client is left.
pub fn accept(hatch: impl AsFd) -> io::Result<Option<UnixStream>> {
    let mut space = [MaybeUninit::uninit(); FILE_SPACE];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let received = rustix::io::retry_on_intr(|| {
        recvmsg(&hatch, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::CMSG_CLOEXEC)
    })?;
    if received.bytes == 0 {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    Ok(control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut files) => files.next().map(UnixStream::from),
        _ => None,
    }))
}
