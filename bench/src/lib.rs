//! The benchmark harness. docs/harness.md gives the method.
#![forbid(unsafe_code)]

mod aero;
mod bench;
mod bibeam;
mod certificate;
mod fleet;
mod half_tunnel;
mod load;
mod measure;
mod netbore;
mod network;
mod nginx;
mod pilot;
mod relay;
pub mod remote;
pub mod report;
mod suites;
mod wireguard;

pub use bench::Options;
pub use load::Direction;
pub use load::stream::MAX_CONNECTIONS;
pub use suites::{Part, SUITES, Selection, Suite, run};

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

fn machine() -> String {
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    let cpus = read("/proc/cpuinfo");
    let field = |name| {
        cpus.lines().find_map(|line| Some(line.strip_prefix(name)?.split_once(':')?.1.trim()))
    };
    // A virtual machine's model name often leaves out the generation.
    let family = field("cpu family").map(|family| format!(" (family {family})"));
    format!(
        "{}{}, {} cores, Linux {}",
        field("model name").unwrap_or(std::env::consts::ARCH),
        family.unwrap_or_default(),
        cores(),
        read("/proc/sys/kernel/osrelease").trim()
    )
}
