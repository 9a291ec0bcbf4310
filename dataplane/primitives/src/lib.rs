//! The parts that every protocol shares. Nothing here touches the clock or the OS, but for
//! [`simulation`], which reads the tests' seeds from the environment.
#![forbid(unsafe_code)]

mod copy;
mod path;
mod placement;
mod prefixes;
mod rate;
mod replay;
mod reserved;
mod rtt;
mod seats;
pub mod simulation;
mod sources;
mod time;
mod wheel;

pub use copy::{append, pieces};
pub use path::{Path, Tag};
pub use placement::Placement;
pub use prefixes::Prefixes;
pub use rate::{Bucket, Rate, SharedBucket};
pub use replay::{ReplayWindow, Seen};
pub use reserved::is_reserved;
pub use rtt::Rtt;
pub use seats::{Seat, Seats};
pub use sources::{Sources, source_of};
pub use time::{Instant, Now};
pub use wheel::Wheel;
