use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::Subcommand;
use penstock_control::api::{Appliance, StoreRequest};
use penstock_control::config::{self, Source};

use crate::output;

/// Escaped, it still fits a request on the control socket.
const MAX_LEN: usize = 30 << 10;

#[derive(Subcommand)]
pub enum Command {
    /// Put this file's [egress] table in place of that of every machine on the store
    Set { file: PathBuf },
    /// Print the stored policy
    Show,
    /// Have each machine follow its own config file again
    Clear,
}

pub fn run(command: Command, config: Option<&Path>, json: bool) -> Result<()> {
    let appliance = Appliance::find(config)?;
    match command {
        Command::Set { file } => {
            let source = Source::read(&file)?;
            config::read_policy(&source)?;
            ensure!(
                source.text.len() <= MAX_LEN,
                "{} is over the limit of 30 KiB; keep so long a list in each machine's config file",
                file.display()
            );
            appliance.store(StoreRequest::SetPolicy(Some(source.text)))
        }
        Command::Clear => appliance.store(StoreRequest::SetPolicy(None)),
        Command::Show => match appliance.store::<Option<String>>(StoreRequest::ShowPolicy)? {
            text if json => output::print_json(&serde_json::json!({ "policy": text })),
            Some(text) => output::print(text),
            None => output::print("# There is none; each machine follows its own config file.\n"),
        },
    }
}
