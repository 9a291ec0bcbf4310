//! Turns the Go Half-Tunnel's server and client YAML into our TOML.

mod client;
mod forwards;
mod scalars;
mod server;
mod shared;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::keys::Keys;
use super::{Imported, Toml, yaml};
use crate::config::Source;

const REMOVED: [&str; 6] =
    ["keepalive_timeout", "buffer_mode", "tcp_nodelay", "ip_version", "resolve_ip", "chisel"];

/// The range of our timeouts.
const SHORTEST: Duration = Duration::from_secs(1);
const LONGEST: Duration = Duration::from_secs(30 * 86_400);

/// `variables` are the names in the environment.
pub fn import(source: &Source, variables: &[String]) -> Result<Imported> {
    let neither = || {
        let cause = match source.text.trim() {
            "" => "this is empty",
            _ => "there is no [Interface], `server:` or `client:` section",
        };
        let remedy = "give a wg-quick file, Half-Tunnel's YAML, a Netbore agent.yaml with `origin:` \
                      and `control_url:`, or a file of AERO_L2_* variables";
        source.error_on(1, format_args!("{cause}; {remedy}"))
    };
    let documents = yaml::parse(source)?;
    let keys = Keys::new(source, "", documents.first().ok_or_else(neither)?);
    let has_any = |sections: &[&str]| sections.iter().any(|section| keys.has(section));
    let is_client =
        keys.has("client") || !keys.has("server") && has_any(&["socks5", "port_forwards"]);
    let is_server = keys.has("server")
        || !is_client && has_any(&["access", "tunnel.session", "observability.health"]);
    if !is_client && !is_server {
        return Err(neither());
    }

    let mut importer = Importer { keys, toml: Toml::default(), listeners: HashMap::new() };
    if is_server {
        importer.server(is_client)?;
    }
    if is_client {
        importer.client()?;
    }
    importer.shared(is_server)?;

    let mut warnings = importer.keys.finish(&REMOVED);
    let mut warn =
        |line, text: &str| warnings.push((line, source.error_on(line, text).to_string()));
    if let Some(second) = documents.get(1) {
        warn(second.line, "left out: Half-Tunnel read only the first document; import this apart");
    }
    warnings.sort_by_key(|(line, _)| *line);
    let overrides = variables.iter().filter(|name| {
        is_server && name.starts_with("HT_SERVER_") || is_client && name.starts_with("HT_CLIENT_")
    });
    let overrides = overrides.map(|name| {
        let name = name.escape_debug();
        format!("{name} is set, and Penstock does not read it; put its value in the config file")
    });
    let warnings = warnings.into_iter().map(|(_, text)| text).chain(overrides).collect();
    Ok(Imported { toml: importer.toml.0, warnings })
}

struct Importer<'a> {
    keys: Keys<'a>,
    toml: Toml,
    /// By port: each address that is taken, and the line that took it.
    listeners: HashMap<u16, Vec<(IpAddr, usize)>>,
}

impl Importer<'_> {
    /// Fails with the line of a listener that is in the way.
    fn claim(&mut self, address: SocketAddr, line: usize) -> Result<(), usize> {
        let (new, taken) = (address.ip(), self.listeners.entry(address.port()).or_default());
        match taken
            .iter()
            .find(|(old, _)| *old == new || old.is_unspecified() || new.is_unspecified())
        {
            Some(&(_, line)) => Err(line),
            None => {
                taken.push((new, line));
                Ok(())
            }
        }
    }

    /// The nearest span that we take, as we write it.
    fn span(&mut self, key: &str, span: Duration) -> String {
        let secs = span.clamp(SHORTEST, LONGEST).as_secs();
        if Duration::from_secs(secs) != span {
            self.keys.warn(key, format_args!("now {secs}s: ours is whole seconds, from 1s to 30d"));
        }
        if secs.is_multiple_of(60) { format!("{}m", secs / 60) } else { format!("{secs}s") }
    }

    fn path(&mut self, key: &str) -> Result<Option<String>> {
        let path = self.keys.text(key)?;
        if path.contains(char::is_control) {
            return Err(self
                .keys
                .error(key, "this is not a file's name; give the path of a PEM file"));
        } else if !path.is_empty() && Path::new(&path).is_relative() {
            self.keys.warn(
                key,
                "this path is now relative to the config file, not to the working directory",
            );
        }
        Ok(Some(path).filter(|path| !path.is_empty()))
    }

    /// Only a warning, since the files may be on the host that the output is for.
    fn check_files<T>(&mut self, key: &str, read: Result<T>) {
        if let Err(error) = read {
            self.keys.warn(key, format_args!("{error:#}; Penstock needs this mended to start"));
        }
    }
}
