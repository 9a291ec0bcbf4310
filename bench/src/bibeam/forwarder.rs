//! The forwarder, with leases from a real coordinator.

use anyhow::{Result, bail};
use futures_util::{StreamExt, TryStreamExt, stream};
use penstock_bibeam::Id;
use penstock_bibeam::extensions::{Assignment, Route};
use penstock_control::bibeam::{Client, Contact};
use penstock_control::runtime;
use penstock_wireguard::wire;

use crate::Direction;
use crate::bench::Bench;
use crate::network;
use crate::relay::{Protocol, Rig, SINK, SOURCES};

/// Each source's chain.
struct Chains(Vec<Id>);

impl Protocol for Chains {
    const ROLE: &str = "forwarder";
    /// At an MTU of 1404.
    const BULK_LEN: usize = 1452;
    const SHRINK: usize = 0;

    /// A transport message of session `number`, behind its chain id.
    fn header(&self, number: usize, _: Direction) -> Vec<u8> {
        [
            &self.0[number].as_bytes()[..],
            &[wire::TRANSPORT, 0, 0, 0],
            &(number as u32).to_le_bytes(),
        ]
        .concat()
    }
}

pub fn compare(bench: &Bench) -> Result<()> {
    let (rig, ours) = (Rig::new()?, &bench.ours);
    // All the sources have one address.
    let limits = "[bibeam.coordinator.rate_limit]\nregister_per_ip = 9999\nmatch_per_ip = 9999\nother_per_ip = 9999";
    let config = format!(
        "[bibeam.coordinator]\ndevelopment = true\ncohort_floor = 1\nrotation = '1d'\n{limits}"
    );
    let _coordinator = network::up(&rig.near, ours, &config)?;
    let link = super::invite(&rig.near, ours, "--node --uses 9999")?;
    let forwarder = super::start_node(&rig.relay, ours, &link, "", "roles = 'forwarder'")?;

    bench.say(format_args!("leasing {SOURCES} chains"));
    let chains = rig.near.enter(|| runtime::block_on(lease(&rig, link)))?;
    rig.compare(bench, Chains(chains), forwarder)
}

/// The sink registers as an exit, and each source is given a chain to it.
async fn lease(rig: &Rig, link: Contact) -> Result<Vec<Id>> {
    let client = Client::new(link, Vec::new());
    super::register(client.clone(), SINK.parse()?, true).await?;
    let one = async |source: &std::net::UdpSocket| {
        let mut member = super::register(client.clone(), source.local_addr()?, false).await?;
        match member.request_match(Route { multi_hop: true, ..Route::default() }).await? {
            Assignment::MultiHopAssignment(answer) => Ok(answer.base.forwarder_chain[0].chain_id),
            Assignment::SingleHop(_) => bail!("the coordinator gave no chain"),
        }
    };
    stream::iter(&rig.sources).map(one).buffered(50).try_collect().await
}
