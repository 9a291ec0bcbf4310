use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use penstock_control::api::Appliance;
use penstock_control::config::values;

use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    /// The program to run from now on [default: the one that runs this command]
    #[arg(long, value_name = "FILE")]
    program: Option<PathBuf>,
    /// How long the old program may go on with streams that cannot move
    #[arg(long, value_name = "TIME", default_value = "15m", value_parser = values::wait)]
    drain: Duration,
}

pub fn run(arguments: Arguments, config: Option<&Path>, json: bool) -> Result<()> {
    let program = arguments.program.map_or_else(std::env::current_exe, std::path::absolute);
    let program = program.context("the new program cannot be found; name it with --program")?;
    let upgraded = Appliance::find(config)?.upgrade(program, arguments.drain)?;
    if json {
        return output::print_json(&upgraded);
    }
    let pause = upgraded
        .pause_microseconds
        .map(|pause| format!(" Packets waited up to {:.1} ms.", pause as f64 / 1e3));
    output::print(format_args!("Upgraded to {}.{}\n", upgraded.version, pause.unwrap_or_default()))
}
