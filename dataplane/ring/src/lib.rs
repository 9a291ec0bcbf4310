//! The kernel, behind a safe interface: io_uring and its buffer rings, UDP, TUN and streams.
#![allow(unsafe_code)]

mod allocator;
mod control_message;
pub mod ethtool;
mod outbox;
mod pool;
pub mod refusals;
mod restrictions;
mod ring;
mod setup;
mod sys;
pub mod tcp;
pub mod tun;
pub mod udp;
mod waker;

pub use allocator::{Allocator, allocations_on_this_thread, release_free_memory, use_one_heap};
pub use pool::{Buffer, Origin, PoolId, Span};
pub use ring::{Event, FileId, ListenerId, Losses, Ring, Stats, StreamEvent, StreamId};
pub use setup::{SetupError, check_support};
pub use sys::{close_inherited_files, inherited_fd, now};
pub use waker::Waker;
