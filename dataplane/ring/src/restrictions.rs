//! All that a ring may be asked to do. seccomp sees none of it, so nothing here may open a file
//! or make a socket.

use std::io;

use io_uring::register::Restriction;
use io_uring::squeue::Flags;
use io_uring::{IoUring, opcode};

const OPERATIONS: [u8; 12] = [
    opcode::AcceptMulti::CODE,
    opcode::AsyncCancel::CODE,
    opcode::Connect::CODE,
    opcode::FilesUpdate::CODE,
    opcode::PollAdd::CODE,
    opcode::ReadMulti::CODE,
    opcode::RecvMsgMulti::CODE,
    opcode::RecvMulti::CODE,
    opcode::Send::CODE,
    opcode::SendMsg::CODE,
    opcode::SendZc::CODE,
    opcode::Writev::CODE,
];
const FLAGS: Flags = Flags::FIXED_FILE.union(Flags::BUFFER_SELECT).union(Flags::SKIP_SUCCESS);

// From `enum io_uring_register_op`, which the library does not export.
const UNREGISTER_FILES: u8 = 3;
const REGISTER_FILES_UPDATE: u8 = 6;
const REGISTER_FILES2: u8 = 13;
const REGISTER_PBUF_RING: u8 = 22;
const UNREGISTER_PBUF_RING: u8 = 23;
const REGISTER_SYNC_CANCEL: u8 = 24;
const REGISTRATIONS: [u8; 6] = [
    UNREGISTER_FILES,
    REGISTER_FILES_UPDATE,
    REGISTER_FILES2,
    REGISTER_PBUF_RING,
    UNREGISTER_PBUF_RING,
    REGISTER_SYNC_CANCEL,
];

/// Enables a ring that was made disabled. Whatever else it is then asked fails with `EACCES`.
pub(crate) fn enable(uring: &IoUring) -> io::Result<()> {
    let mut allowed = vec![Restriction::sqe_flags_allowed(FLAGS.bits())];
    allowed.extend(OPERATIONS.map(Restriction::sqe_op));
    allowed.extend(REGISTRATIONS.map(Restriction::register_op));
    uring.submitter().register_restrictions(&mut allowed)?;
    uring.submitter().register_enable_rings()
}

#[cfg(test)]
mod tests {
    use io_uring::types::Fd;

    use super::*;

    /// The results of opening a file, making a Unix socket and registering credentials.
    fn attempts(mut uring: IoUring) -> [i32; 3] {
        let open = opcode::OpenAt::new(Fd(libc::AT_FDCWD), c"/dev/null".as_ptr()).build();
        let socket = opcode::Socket::new(libc::AF_UNIX, libc::SOCK_STREAM, 0).build();
        let [opened, made] = [open, socket].map(|entry| {
            // SAFETY: the only pointer is to a static string.
            unsafe { uring.submission().push(&entry) }.unwrap();
            uring.submit_and_wait(1).unwrap();
            uring.completion().next().unwrap().result()
        });
        let registered = uring.submitter().register_personality();
        [opened, made, registered.map_or_else(|error| -error.raw_os_error().unwrap(), i32::from)]
    }

    #[test]
    fn a_shards_ring_refuses_what_an_ordinary_one_does() {
        assert!(attempts(IoUring::new(4).unwrap()).iter().all(|result| *result >= 0));
        assert_eq!(attempts(crate::setup::create().unwrap()), [-libc::EACCES; 3]);
    }
}
