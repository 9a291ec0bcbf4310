//! Starts the data plane's threads inside the sandbox.

use anyhow::Result;
use penstock_sandbox::{Profile, Report, drop_capabilities, without_capabilities};

use crate::commons::Commons;
use crate::dns::Forwarder;
use crate::names::Names;
use crate::process::Options;
use crate::shards::Shards;

/// Call it while there is one thread. Afterwards no file can be opened, no program started and
/// no ring made.
pub fn start(options: &Options, dns: &Forwarder) -> Result<(Shards, Report)> {
    let names = Names::start()?;
    // A reload may bring a role that needs the system's authorities.
    penstock_tls::Trust::default().preload();
    // aws-lc looks for some devices when it is first asked for random bytes.
    let _ = penstock_tls::provider().secure_random.fill(&mut [0]);
    let sandbox = penstock_sandbox::enter(Profile::DataPlane)?;
    let commons = Commons::new(without_capabilities(|| dns.open_desk())?, names);
    let shards = Shards::start(options.shards, options.processor, &commons)?;
    shards.each(|_| drop_capabilities()).into_iter().try_for_each(|dropped| dropped)?;
    Ok((shards, sandbox.seal()?))
}
