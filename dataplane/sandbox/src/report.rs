//! Which layers are in force, and what they have refused.

use std::fmt;

use penstock_ring::refusals;
use serde::{Deserialize, Serialize};

/// Capabilities and ring restrictions need no field: without them a data plane does not start.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub seccomp: bool,
    pub landlock: bool,
    pub refused_calls: u64,
}

impl Report {
    /// Each layer's name, and whether it is in force.
    pub fn layers(&self) -> [(&'static str, bool); 4] {
        let Self { seccomp, landlock, .. } = *self;
        [("capabilities", true), ("seccomp", seccomp), ("landlock", landlock), ("ring", true)]
    }

    pub fn refreshed(self) -> Self {
        Self { refused_calls: refusals::count(), ..self }
    }

    pub(crate) fn warn_of_gaps(&self) {
        if !self.seccomp {
            tracing::warn!(
                "this kernel has no seccomp filters, so a compromised data plane could command \
                 control and read its keys; use one with CONFIG_SECCOMP_FILTER"
            );
        }
        if !self.landlock {
            tracing::warn!(
                "Landlock is off or forbidden here, so the resolver and the inbox can open any of \
                 this user's files; add `landlock` to the kernel's `lsm=` list, or allow its calls"
            );
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let describe = |(name, is_on)| format!("{name} {}", if is_on { "on" } else { "OFF" });
        write!(
            f,
            "{}; {} calls refused",
            self.layers().map(describe).join(", "),
            self.refused_calls
        )
    }
}

/// Names the latest system call to have been refused, unless it is the one last named.
pub fn log_refusals() {
    if let Some(call) = refusals::take_news() {
        let processor = std::env::consts::ARCH;
        tracing::warn!(call, processor, "the sandbox refused a system call");
    }
}
