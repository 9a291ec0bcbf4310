use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Subcommand;
use penstock_bibeam::VerifyingKey;
use penstock_control::api::{Appliance, StoreRequest};
use penstock_control::config::Source;
use penstock_control::host;

use crate::output;

#[derive(Subcommand)]
pub enum Command {
    /// Write the whole store, with every key, to a file that only you can read
    Export {
        /// `-` is standard output
        file: PathBuf,
    },
    /// Fill the config's store from such a file, while nothing runs on it
    Import {
        file: PathBuf,
        /// Delete what the store has, with its keys
        #[arg(long)]
        replace: bool,
    },
    /// Have the BiBeam coordinator sign with a new key; invites under the earlier ones still hold
    RotateKey {
        /// Trust no earlier key, which voids every invite that has not been used
        #[arg(long)]
        forget: bool,
    },
}

pub fn run(command: Command, config: Option<&Path>, json: bool) -> Result<()> {
    let appliance = Appliance::find(config)?;
    match command {
        Command::Export { file } if file == Path::new("-") => {
            output::print(appliance.store::<String>(StoreRequest::Export)?)
        }
        Command::Export { file } => {
            host::write_private(&file, &appliance.store::<String>(StoreRequest::Export)?)
        }
        Command::Import { file, replace } => {
            let rows = appliance.import(&Source::read(&file)?, replace)?;
            match json {
                true => output::print_json(&serde_json::json!({ "rows": rows })),
                false => output::print(format_args!("Imported {rows} rows.\n")),
            }
        }
        Command::RotateKey { forget } => {
            let keys: Vec<VerifyingKey> =
                appliance.store(StoreRequest::RotateKey { forgets: forget })?;
            match json {
                true => output::print_json(&serde_json::json!({ "keys": keys })),
                false => output::print(format_args!(
                    "The key is {}; others trusted: {}.\n",
                    keys[0],
                    keys.len() - 1
                )),
            }
        }
    }
}
