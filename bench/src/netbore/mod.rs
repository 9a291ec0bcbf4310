//! `penstock bench netbore`.

mod idle;
mod latency;
mod load;
mod ours;
mod proxies;
mod rig;
mod traffic;
mod wrk;

use self::load::Load;
use self::traffic::{compare, compare_hop};
use crate::{Part, Suite};

pub const SUITE: Suite = Suite {
    protocol: "netbore",
    parts: &[
        Part::new("small", "responses of 1 KiB, beside two nginx proxies", |bench| {
            compare(bench, Load::Small)
        }),
        Part::new("download", "responses of 8 MiB, beside the same", |bench| {
            compare(bench, Load::Download)
        }),
        Part::new("upload", "requests of 8 MiB, beside the same", |bench| {
            compare(bench, Load::Upload)
        }),
        Part::new("latency", "small requests at a fixed rate, beside the same", latency::compare),
        Part::new(
            "hop",
            "viewers at a fleet's other edge, beside those at the agent's",
            compare_hop,
        ),
        Part::new("idle", "the memory that idle agents take at the edge", idle::fill),
    ],
    overview: &["small"],
};
