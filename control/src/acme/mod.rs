//! Certificates by ACME (RFC 8555).
//!
//! One task orders one certificate for all names, and writes it to the state directory. Each
//! [`tls::Server`](crate::tls::Server) takes it from there, so nothing ever waits for the task.

mod account;
mod certificate;
mod dns_command;
mod dns_responder;
mod folder;
mod http_responder;
mod order;
mod pace;
mod renewal;
#[cfg(test)]
mod tests;
mod transport;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
pub use certificate::Issued;
use dns_responder::DnsResponder;
pub use dns_responder::Zones;
pub use folder::Folder;
use jiff::Timestamp;
use tokio::sync::Notify;

use crate::config::{Acme, Config};
use crate::runtime::Task;
use crate::tls;

/// Call [`Self::prepare`], and [`Self::start`] once the config is sure to be used.
#[derive(Default)]
pub struct Certifier {
    responder: DnsResponder,
    running: Option<(Plan, Task)>,
    reloads: Arc<Notify>,
}

#[derive(Clone, PartialEq)]
struct Plan {
    acme: Acme,
    names: Vec<String>,
    folder: Folder,
}

impl Certifier {
    /// Does what can fail at once, and asks nothing of the authority.
    pub fn prepare(&mut self, config: &Config) -> Result<()> {
        if config.acme.is_some() {
            Folder::within(&config.state_dir).create()?;
        }
        self.responder.listen(config.acme.as_ref().map_or(&[], |acme| &acme.dns_listen))
    }

    /// On a reload, an order that failed is tried again now.
    pub fn start(&mut self, config: &Config) {
        let Some(acme) = config.acme.clone() else {
            self.running = None;
            return;
        };
        let plan =
            Plan { names: acme.names(config), acme, folder: Folder::within(&config.state_dir) };
        if self.running.as_ref().is_some_and(|(old, _)| *old == plan) {
            return self.reloads.notify_one();
        }
        self.reloads = Arc::default();
        if self.running.take().is_some() {
            self.reloads.notify_one();
        }
        for name in Acme::names_of_roles(config) {
            if !plan.names.iter().any(|ordered| tls::covers(ordered, &name)) {
                tracing::warn!(
                    "{name} is not in tls.acme.names, so its certificate is from our own authority"
                );
            }
        }
        let zones = self.responder.zones.clone();
        zones.reset(
            plan.names
                .iter()
                .filter(|name| plan.acme.http_for(name).is_none())
                .map(|name| record_name(name)),
        );
        let task = Task::spawn(renewal::keep(plan.clone(), zones, self.reloads.clone()));
        self.running = Some((plan, task));
    }
}

/// Where the TXT record that proves `name` is. A wildcard shares its parent's.
fn record_name(name: &str) -> String {
    format!("_acme-challenge.{}", name.trim_start_matches("*."))
}

/// Since the Unix epoch, as all times here are.
fn now() -> Duration {
    penstock_ring::now().unix
}

fn date(time: Duration) -> Timestamp {
    let seconds = time.as_secs().try_into().ok();
    seconds.and_then(|seconds| Timestamp::from_second(seconds).ok()).unwrap_or(Timestamp::MAX)
}

/// Another's words, cut short and made safe for a log.
fn quote(text: &str) -> String {
    const MAX_CHARS: usize = 600;
    let shown =
        |c: char| if "\"'".contains(c) { c.to_string() } else { c.escape_debug().to_string() };
    text.trim().chars().take(MAX_CHARS).map(shown).collect()
}
