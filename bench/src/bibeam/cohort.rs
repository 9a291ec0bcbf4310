//! A cohort's member beside a static peer, on one exit and with the same client program.

use anyhow::Result;
use penstock_lab::Host;

use crate::bench::Bench;
use crate::load::stream;
use crate::network::{self, SERVER_ADDRESS};

/// A difference of a few percent shows better in many short runs than in few long ones.
const SPLIT: u32 = 2;
/// Every limit is checked for each packet, and none is reached.
const RATES: &str = "peer_rate = '1000Gbit'\ncohort_rate = '1000Gbit'\nper_peer_pps = 100000000\nper_cohort_pps = 100000000";

pub fn compare(bench: &Bench) -> Result<()> {
    let ours = &bench.ours;
    let ((member, server), other) = (network::pair()?, Host::new()?);
    let beyond = network::beyond(&server)?;
    server.connect(("eth2", &["203.0.113.1/24"]), &other, ("eth0", &["203.0.113.2/24"]))?;
    other.sh("ip route add 192.0.2.0/24 via 203.0.113.1")?;
    let coordinator = "[bibeam.coordinator]\ndevelopment = true\ncohort_floor = 1\nrotation = '1d'\nmax_bytes = '1PB'";
    let _coordinator = network::up(&member, ours, coordinator)?;
    let link = super::invite(&member, ours, "--node --uses 2")?;
    let tables =
        format!("[egress]\nallow = '198.51.100.0/24'\n[wireguard]\nendpoint = '{SERVER_ADDRESS}'");
    let exit = super::start_node(&server, ours, &link, &tables, RATES)?;

    let clients = [&member, &other];
    let files = [
        network::command(&member, ours, &format!("join {} --write -", link.link()))?,
        network::command(&server, ours, "peer add static")?,
    ];
    let _interfaces = clients
        .iter()
        .zip(files)
        .map(|(host, file)| network::client(host, ours, &file))
        .collect::<Result<Vec<_>>>()?;
    let entrants = [bench.entrant("member"), bench.entrant("static peer").baseline()];
    let (rounds, duration) = (bench.rounds * SPLIT as usize * 2, bench.duration / SPLIT);
    let (count, target) = (bench.connections(), (&beyond, [198, 51, 100, 2].into()));
    bench.directions().into_iter().try_for_each(|direction| {
        let name = stream::name("exit", direction, count);
        bench.compare_in((rounds, duration), name, &entrants, |at| {
            stream::measure(
                stream::connect(clients[at], target, count)?,
                direction,
                &[&exit],
                duration,
            )
        })
    })
}
