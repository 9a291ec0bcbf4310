use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::{CommandFactory, Parser, Subcommand};
use penstock_control::{DATA_PLANE_COMMAND, INHERIT_FLAG};

use crate::commands::{
    bench, credential, drain, expose, invite, join, peer, policy, store, tune, upgrade, wg,
};

/// Under these names, the program is `penstock wg`.
const WG_NAMES: [&str; 2] = ["wireguard-go", "penstock-wg"];

/// A fast WireGuard exit node, alone or in a BiBeam network, a Pilot and Half-Tunnel relay, and a Netbore edge. Start with `sudo penstock up`.
#[derive(Parser)]
#[command(name = "penstock", version, propagate_version = true)]
pub struct Cli {
    /// The config file [default: /etc/penstock/penstock.toml, if it exists]
    #[arg(short, long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Print data as JSON
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the roles in the config file until Ctrl-C; with none, run an exit and print a first client
    Up {
        #[arg(long = INHERIT_FLAG, hide = true)]
        inherits: bool,
    },
    /// Stop `up` and undo its changes to this host, even after a crash
    Down,
    /// Look for mistakes in the config file
    Check,
    /// Apply the config file to what is running
    Reload,
    /// Replace the running program with this one, and apply the config file, while traffic goes on
    Upgrade(upgrade::Arguments),
    /// Move work to other machines, and wait until no traffic comes
    Drain(drain::Arguments),
    /// Back the store up, move it to or from etcd, or change its signing key
    #[command(subcommand)]
    Store(store::Command),
    /// Set one egress policy for a whole fleet
    #[command(subcommand)]
    Policy(policy::Command),
    /// Show what is running, with its peers and shards
    Status,
    /// Watch rates, drops and the busiest peers, live
    Top(crate::commands::top::Arguments),
    /// Add, list, change and remove clients
    #[command(subcommand)]
    Peer(peer::Command),
    /// Make, list or revoke invites to this coordinator's BiBeam network
    Invite(invite::Arguments),
    /// Join a BiBeam network, and send this host's traffic through it until Ctrl-C
    Join(join::Arguments),
    /// Add, list and remove the credentials with which this Netbore edge's tunnels are created
    #[command(subcommand)]
    Credential(credential::Command),
    /// Publish a local HTTP service through a Netbore edge, until Ctrl-C
    Expose(expose::Arguments),
    /// Print the config file that matches a wg-quick file, Half-Tunnel's YAML, Netbore's agent.yaml or Aero's variables
    Import {
        #[arg(value_name = "FILE")]
        file: PathBuf,
    },
    /// Run a plain interface for `wg` and `wg-quick`, in place of wireguard-go
    Wg(wg::Arguments),
    /// Check this host for what would stop or slow Penstock; changes nothing without --apply
    Tune(tune::Arguments),
    /// Measure Penstock beside its peers, in network namespaces of its own
    Bench(Box<bench::Arguments>),
    /// Print the script with which a shell completes these commands
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a directory
    #[command(hide = true)]
    Man { directory: PathBuf },
    #[command(name = DATA_PLANE_COMMAND, hide = true)]
    DataPlane {
        #[arg(long)]
        shards: usize,
        #[command(flatten)]
        processor: wg::ProcessorFlags,
    },
    #[command(name = penstock_shard::RESOLVER_COMMAND, hide = true)]
    Resolver,
    #[command(name = penstock_control::INBOX_COMMAND, hide = true)]
    Inbox { quota_bytes: u64, directory: PathBuf },
}

impl Cli {
    pub fn from_environment() -> Self {
        let mut arguments: Vec<_> = std::env::args_os().collect();
        if is_called_as_wireguard_go(&arguments) {
            arguments.insert(1, "wg".into());
        }
        Self::parse_from(arguments)
    }
}

/// `wg-quick` runs its implementation as one word followed by the interface, with no room for `wg`.
fn is_called_as_wireguard_go(arguments: &[OsString]) -> bool {
    let Some(program) = arguments.first() else { return false };
    let name = Path::new(program).file_name();
    let is_named_so = WG_NAMES.iter().any(|known| name == Some(known.as_ref()));
    let implementation = std::env::var_os("WG_QUICK_USERSPACE_IMPLEMENTATION");
    let is_chosen = implementation.is_some_and(|chosen| Path::new(&chosen).file_name() == name);
    let is_interface = |word: &OsString| {
        word != "help"
            && !word.as_encoded_bytes().starts_with(b"-")
            && Cli::command().find_subcommand(word).is_none()
    };
    is_named_so || is_chosen && matches!(arguments, [_, word] if is_interface(word))
}
