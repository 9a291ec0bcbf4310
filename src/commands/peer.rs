use std::io::{IsTerminal, stderr, stdout};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use jiff::Timestamp;
use penstock_control::api::{
    AddedPeer, Appliance, LimitChanges, PeerRequest, PeerStatus, Reached, Update,
};
use penstock_control::config::values::{self, Parsed};
use penstock_link::Limits;
use penstock_wireguard::PublicKey;

use crate::output;

#[derive(Subcommand)]
pub enum Command {
    /// Add a client and print its wg-quick file, with a QR code on a terminal
    Add {
        #[arg(value_parser = values::peer_name)]
        name: String,
        /// Use this key, whose private half the client keeps, instead of making one
        #[arg(long, value_name = "KEY")]
        public_key: Option<PublicKey>,
        #[command(flatten)]
        limits: LimitArguments,
    },
    /// List the clients, with their state and usage
    List,
    /// Change a client's limits; `none` lifts one
    Set {
        #[arg(value_parser = values::peer_name)]
        name: String,
        #[command(flatten)]
        limits: LimitArguments,
        /// Give the client its whole quota again
        #[arg(long)]
        reset_usage: bool,
    },
    /// Remove a client; its tunnel ends at once
    Remove {
        #[arg(value_parser = values::peer_name)]
        name: String,
    },
}

#[derive(Args)]
pub struct LimitArguments {
    /// The top speed in each direction, such as 50Mbit
    #[arg(long, value_parser = |text: &str| or_none(text, values::rate))]
    rate: Option<Update<u64>>,
    /// The most it may carry in all, such as 100GiB
    #[arg(long, value_name = "SIZE", value_parser = |text: &str| or_none(text, values::size))]
    quota: Option<Update<u64>>,
    /// When its access ends, such as 2030-01-31 or 30d
    #[arg(long, value_name = "WHEN", value_parser = |text: &str| or_none(text, values::future_moment))]
    expires: Option<Update<Duration>>,
}

pub fn or_none<T>(text: &str, parse: fn(&str) -> Parsed<T>) -> Parsed<Update<T>> {
    if text == "none" { Ok(Update::Clear) } else { parse(text).map(Update::Set) }
}

impl LimitArguments {
    fn changes(&self) -> LimitChanges {
        LimitChanges {
            bytes_per_second: self.rate.unwrap_or_default(),
            quota_bytes: self.quota.unwrap_or_default(),
            expires: self.expires.unwrap_or_default(),
        }
    }
}

pub fn run(command: Command, config: Option<&Path>, json: bool) -> Result<()> {
    let appliance = Appliance::find(config)?;
    let reached = match command {
        Command::List => {
            let (peers, _): (Vec<PeerStatus>, _) = appliance.peers(PeerRequest::List)?;
            return if json { output::print_json(&peers) } else { output::print(table(&peers)) };
        }
        Command::Add { name, public_key, limits: arguments } => {
            let mut limits = Limits::default();
            arguments.changes().apply_to(&mut limits);
            let (added, reached) =
                appliance.peers(PeerRequest::Add { name, public_key, limits })?;
            show_added(&added, json, public_key.is_none()).context(
                "the peer was added, but its file could not be written; remove it and add it again",
            )?;
            reached
        }
        Command::Set { name, limits, reset_usage } => {
            let limits = limits.changes();
            ensure!(
                reset_usage || limits != LimitChanges::default(),
                "give --rate, --quota, --expires or --reset-usage"
            );
            appliance.peers::<()>(PeerRequest::Set { name, limits, reset_usage })?.1
        }
        Command::Remove { name } => appliance.peers::<()>(PeerRequest::Remove { name })?.1,
    };
    match reached {
        Reached::Running => {}
        Reached::Stored => output::note(
            "Saved. No exit is running for this user and config; it applies at the next `penstock up`.",
        ),
        Reached::StoredBehindDataPlane => {
            output::note(
                "Saved, but NOT yet in force: the data plane is running without control. Run `penstock up`.",
            );
        }
    }
    Ok(())
}

fn show_added(added: &AddedPeer, json: bool, is_complete: bool) -> Result<()> {
    if json {
        return output::print_json(added);
    }
    output::print(&added.file)?;
    if is_complete && stdout().is_terminal() {
        output::print(format_args!("\n{}", output::qr_code(&added.file, true)?))?;
    } else if is_complete && stderr().is_terminal() {
        output::note(output::qr_code(&added.file, true)?);
    }
    added.warning.iter().for_each(|warning| output::note(format_args!("warning: {warning}")));
    Ok(())
}

pub fn table(peers: &[PeerStatus]) -> String {
    if peers.is_empty() {
        return "There are no peers; add one with `penstock peer add NAME`.\n".to_owned();
    }
    let dash = |cell: Option<String>| cell.unwrap_or("-".into());
    let ago = |at: Timestamp| {
        output::span(Timestamp::now().duration_since(at).as_secs().max(0) as u64) + " ago"
    };
    let rows = peers.iter().map(|peer| {
        let more = if peer.addresses.len() > 1 {
            format!(" +{}", peer.addresses.len() - 1)
        } else {
            String::new()
        };
        let quota = peer.quota_bytes.map(|quota| format!(" of {}", output::bytes(quota)));
        [
            peer.name.clone(),
            dash(peer.addresses.first().map(|first| format!("{first}{more}"))),
            peer.state.label().replace('_', " "),
            dash(peer.last_handshake.map(ago)),
            output::bytes(peer.used_bytes) + &quota.unwrap_or_default(),
            dash(peer.bytes_per_second.map(|rate| format!("{} Mbit/s", rate as f64 / 125_000.0))),
            dash(peer.expires.map(|expires| expires.to_string())),
        ]
    });
    output::table(["NAME", "ADDRESS", "STATE", "HANDSHAKE", "USED", "RATE", "EXPIRES"], rows)
}
