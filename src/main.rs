//! The command line: parse, dispatch, print.

mod cli;
mod commands;
mod logging;
mod output;

use std::io::ErrorKind;
use std::process::ExitCode;

use anyhow::Result;
use cli::{Cli, Command};
use commands::{
    appliance, bench, config, credential, drain, expose, invite, join, peer, policy, status, store,
    tune, upgrade, wg,
};

#[global_allocator]
static ALLOCATOR: penstock_ring::Allocator = penstock_ring::Allocator;

fn main() -> ExitCode {
    match dispatch(Cli::from_environment()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // A reader such as `head` has had enough; that needs no message.
            let is_closed = error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|e| e.kind() == ErrorKind::BrokenPipe);
            if !is_closed {
                output::note(format_args!("error: {error:#}"));
            }
            ExitCode::FAILURE
        }
    }
}

fn dispatch(cli: Cli) -> Result<()> {
    let (file, json) = (cli.config.as_deref(), cli.json);
    if !matches!(cli.command, Command::Wg(_)) {
        logging::start(None);
    }
    match cli.command {
        Command::Up { inherits } => appliance::up(file, inherits),
        Command::Upgrade(arguments) => upgrade::run(arguments, file, json),
        Command::Drain(arguments) => drain::run(arguments, file),
        Command::Store(command) => store::run(command, file, json),
        Command::Policy(command) => policy::run(command, file, json),
        Command::Down => appliance::down(file),
        Command::Reload => appliance::reload(file),
        Command::Check => config::check(file, json),
        Command::Import { file } => config::import(&file, json),
        Command::Status => status::show(file, json),
        Command::Top(arguments) => commands::top::run(arguments, file, json),
        Command::Peer(command) => peer::run(command, file, json),
        Command::Invite(arguments) => invite::run(arguments, file, json),
        Command::Join(arguments) => join::run(arguments, file, json),
        Command::Credential(command) => credential::run(command, file, json),
        Command::Expose(arguments) => expose::run(arguments, file, json),
        Command::Wg(arguments) => wg::run(arguments),
        Command::Tune(arguments) => tune::run(arguments, file, json),
        Command::Bench(arguments) => bench::run(*arguments, json),
        Command::Completions { shell } => commands::manual::completions(shell),
        Command::Man { directory } => commands::manual::write_man_pages(&directory),
        Command::DataPlane { shards, processor } => penstock_shard::run(
            penstock_ring::inherited_fd(0)?,
            penstock_shard::Options { shards, processor: processor.into() },
        ),
        Command::Resolver => penstock_shard::run_resolver(penstock_ring::inherited_fd(0)?),
        Command::Inbox { quota_bytes, directory } => {
            penstock_inbox::run(penstock_ring::inherited_fd(0)?, &directory, quota_bytes)
        }
    }
}
