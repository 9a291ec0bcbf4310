//! A real etcd cluster.

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::{Daemon, Host, find_peer, wait_for};

/// One member, whose data is in its host's directory.
pub struct Member {
    pub url: String,
    pub daemon: Option<Daemon>,
    arguments: Vec<String>,
}

pub struct Etcd(pub Vec<Member>);

impl Member {
    pub fn start(&mut self, host: &Host) -> Result<()> {
        self.daemon = Some(host.spawn(host.command(find_peer("etcd")?).args(&self.arguments))?);
        Ok(())
    }

    /// To its JSON gateway. `curl` ends the command, and may give it a certificate or a token.
    pub fn call(&self, host: &Host, path: &str, body: Value, curl: &str) -> Result<Value> {
        let answer =
            host.sh(format!("curl -sSf -m 10 {}/v3/{path} -d '{body}' {curl}", self.url))?;
        Ok(answer.parse()?)
    }

    pub fn is_leader(&self, host: &Host) -> bool {
        let status = self.call(host, "maintenance/status", json!({}), "");
        status.is_ok_and(|status| status["leader"] == status["header"]["member_id"])
    }
}

impl Etcd {
    /// A member on each host and address, which is ready when this returns.
    pub fn start(places: &[(&Host, &str)]) -> Result<Self> {
        Self::start_with(places, "http", "")
    }

    pub fn start_with(places: &[(&Host, &str)], scheme: &str, flags: &str) -> Result<Self> {
        let peers = places.iter().map(|(_, address)| format!("{address}=http://{address}:2380"));
        let peers = Vec::from_iter(peers).join(",");
        let mut cluster = Self(Vec::new());
        for (host, address) in places {
            let (url, own) =
                (format!("{scheme}://{address}:2379"), format!("http://{address}:2380"));
            let arguments = format!(
                "--name {address} --data-dir etcd-{address} --initial-cluster {peers} --listen-client-urls {url} \
                 --advertise-client-urls {url} --listen-peer-urls {own} --initial-advertise-peer-urls {own} --pre-vote {flags}"
            );
            let arguments = arguments.split_whitespace().map(String::from).collect();
            cluster.0.push_mut(Member { url, daemon: None, arguments }).start(host)?;
        }
        for daemon in cluster.0.iter().filter_map(|member| member.daemon.as_ref()) {
            let is_ready =
                || daemon.stderr().contains("ready to serve client requests").then_some(());
            wait_for("etcd to serve", is_ready).with_context(|| daemon.stderr())?;
        }
        Ok(cluster)
    }

    /// The start of a config's `[store]` table.
    pub fn table(&self) -> String {
        format!("[store]\netcd = {:?}\n", Vec::from_iter(self.0.iter().map(|member| &member.url)))
    }
}
