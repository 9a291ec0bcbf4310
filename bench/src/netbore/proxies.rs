//! Two nginx proxies, one in the place of the edge and one in that of the agent.

use std::rc::Rc;

use anyhow::Result;

use super::Load;
use super::rig::{AGENT, Chain, DOMAIN, KEEP_ALIVE, ORIGIN, Rig, nginx_config};
use crate::certificate;
use crate::network::SERVER_ADDRESS;
use crate::nginx::Nginx;

const PORT: u16 = 9443;
/// Our edge takes the client's first choice, and this is both wrk's and our agent's.
const SUITE: &str = "TLS_AES_256_GCM_SHA384";

/// The second has one worker, as our agent has one thread.
pub fn start(rig: &Rig, nginx: &Nginx, edge_workers: usize) -> Result<Chain> {
    for host in [&rig.edge, &rig.agent] {
        certificate::make(host, DOMAIN)?;
    }
    let (front, back) = (format!("{SERVER_ADDRESS}:{PORT}"), format!("{AGENT}:{PORT}"));
    let edge = format!(
        "proxy_ssl_protocols TLSv1.3; proxy_ssl_name {DOMAIN};
         proxy_ssl_verify on; proxy_ssl_trusted_certificate {:?};
         proxy_set_header X-Forwarded-For $remote_addr;",
        rig.agent.path("cert.pem")
    );
    let hops = [
        nginx.start(&rig.edge, "proxy", edge_workers, &config(&front, ("https", &back), &edge))?,
        nginx.start(&rig.agent, "proxy", 1, &config(&back, ("http", ORIGIN), ""))?,
    ];
    Ok(Chain { entrant: nginx.entrant(), port: PORT, hops: hops.map(Rc::new).into() })
}

/// Bodies stream, so no file is written. With `proxy_ignore_client_abort`, the end of a run
/// leaves the connections to the next hop open for the next run.
fn config(listen: &str, (scheme, next): (&str, &str), more: &str) -> String {
    let locations = Load::ALL.map(|load| {
        // nginx allocates these for each request, so every load has the size that suits it.
        let buffers = match load {
            Load::Small => "",
            Load::Download => "proxy_buffer_size 256k; proxy_buffers 4 256k;",
            Load::Upload => "client_body_buffer_size 256k;",
        };
        format!("location = /{} {{ proxy_pass {scheme}://next; {buffers} }}\n", load.name())
    });
    nginx_config(&format!(
        "upstream next {{ server {next}; keepalive 1024; {KEEP_ALIVE} }}
         server {{
             listen {listen} ssl reuseport;
             ssl_certificate cert.pem; ssl_certificate_key key.pem;
             ssl_protocols TLSv1.3; ssl_conf_command Ciphersuites {SUITE};
             proxy_http_version 1.1; proxy_set_header Connection ''; proxy_set_header Host $host;
             proxy_buffering off; proxy_request_buffering off; proxy_ignore_client_abort on;
             {more}
             {}
         }}",
        locations.concat()
    ))
}
