//! Turns other programs' config files into our TOML.

mod aero;
mod agent;
mod env;
mod half_tunnel;
mod keys;
mod wg_quick;
mod yaml;

use std::fmt::Write;

pub use agent::{agent_config, is_agent, is_yaml};
use anyhow::Result;
use ipnet::IpNet;
pub use wg_quick::wg_quick;

use super::Source;

pub struct Imported {
    pub toml: String,
    /// One for each thing in the file that will not work as it did.
    pub warnings: Vec<String>,
}

/// A wg-quick file, Half-Tunnel's YAML, Netbore's `agent.yaml` or Aero's variables, whatever the file is called.
pub fn any(source: &Source) -> Result<Imported> {
    source.refuse_fences()?;
    let lines = source.text.lines().map(|line| line.split('#').next().unwrap_or_default());
    let mut lines = lines.map(|line| String::from_iter(line.split_whitespace()).to_lowercase());
    let is_heading = |line: &str| matches!(line, "[interface]" | "[peer]");
    let first = lines.find(|line| !line.is_empty()).unwrap_or_default();
    if aero::is_aero(source) {
        return aero::import(source);
    } else if first.starts_with('[') || lines.any(|line| is_heading(&line)) {
        return wg_quick(source);
    } else if is_agent(source) {
        return agent::import(source);
    }
    let mut variables =
        Vec::from_iter(std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()));
    variables.sort();
    half_tunnel::import(source, &variables)
}

/// The output, in the order in which it is written.
#[derive(Default)]
struct Toml(String);

impl Toml {
    fn heading(&mut self, heading: &str) {
        let gap = if self.0.is_empty() { "" } else { "\n" };
        let _ = writeln!(self.0, "{gap}{heading}");
    }

    /// Only a short, printable text is kept.
    fn comment(&mut self, text: &str) {
        if let Ok(text) = super::values::peer_name(text) {
            let _ = writeln!(self.0, "# {text}");
        }
    }

    fn put(&mut self, key: &str, value: Option<impl Into<toml::Value>>) {
        if let Some(value) = value {
            let _ = writeln!(self.0, "{key} = {}", value.into());
        }
    }
}

fn texts(ranges: &[IpNet]) -> Option<Vec<String>> {
    (!ranges.is_empty()).then(|| ranges.iter().map(IpNet::to_string).collect())
}
