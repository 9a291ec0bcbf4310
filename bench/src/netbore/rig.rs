//! The viewer's, the edge's and the agent's host in a row, and the origin on the last.

use std::rc::Rc;

use anyhow::Result;
use penstock_lab::{Daemon, Host};

use super::{Load, wrk};
use crate::measure::Entrant;
use crate::network;
use crate::nginx::Nginx;

/// The edge's address on the agent's cable, and the agent's.
pub const EDGE_INSIDE: &str = "198.51.100.1";
pub const AGENT: &str = "198.51.100.2";
pub const ORIGIN: &str = "127.0.0.1:8080";
pub const DOMAIN: &str = "tunnel.test";
pub const NAME: &str = "bench";

/// For every `upstream` and `http` block: no connection ends during a benchmark.
pub const KEEP_ALIVE: &str = "keepalive_requests 1000000000; keepalive_timeout 1d;";

/// Both chains use the same one, and take turns.
pub struct Rig {
    pub origin: Daemon,
    pub viewer: Host,
    pub edge: Host,
    pub agent: Host,
}

/// The way from the viewer to the origin.
pub struct Chain {
    pub entrant: Entrant,
    /// Where viewers reach it, on the edge's host.
    pub port: u16,
    /// In that order. Chains can share them.
    pub hops: Vec<Rc<Daemon>>,
}

impl Rig {
    pub fn new(nginx: &Nginx) -> Result<Self> {
        let ((viewer, edge), agent) = (network::pair()?, Host::new()?);
        let [inside, far] = [EDGE_INSIDE, AGENT].map(|address| format!("{address}/24"));
        edge.connect(("eth1", &[&inside]), &agent, ("eth0", &[&far]))?;
        agent.sh(format!("ip route add default via {EDGE_INSIDE}"))?;
        for load in Load::ALL {
            let mut body = vec![0; load.body_len()];
            rand::fill(&mut body[..]);
            for host in [&viewer, &agent] {
                std::fs::write(host.path(load.name()), &body)?;
            }
        }
        // nginx would answer an upload before it had all arrived. `mirror` makes it read the body
        // first, and the 405 with which `empty_gif` meets a POST then leads to the real answer.
        let server = format!(
            "sendfile on; tcp_nopush on; open_file_cache max=8;
             server {{
                 listen {ORIGIN}; root .;
                 location = /upload {{
                     client_body_buffer_size {}; mirror /received;
                     empty_gif; error_page 405 = /received;
                 }}
                 location = /received {{ add_header X-Received $request_length; return 204; }}
             }}",
            Load::Upload.body_len()
        );
        let origin = nginx.start(&agent, "origin", wrk::threads(), &nginx_config(&server))?;
        Ok(Self { origin, viewer, edge, agent })
    }
}

/// `http` with what every nginx here has. It makes its temporary directories even if unused.
pub fn nginx_config(http: &str) -> String {
    let directories = ["client_body", "proxy", "fastcgi", "scgi", "uwsgi"]
        .map(|module| format!("{module}_temp_path temporary;"));
    format!(
        "events {{ worker_connections 4096; }}
         http {{ access_log off; client_max_body_size 0; {KEEP_ALIVE} {}\n{http} }}",
        directories.concat()
    )
}
