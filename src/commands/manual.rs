//! Shell completions and man pages, made from the command line's own definitions.

use std::path::Path;

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;

use crate::cli::Cli;
use crate::output;

pub fn completions(shell: Shell) -> Result<()> {
    // The generators would offer hidden commands too.
    let all = Cli::command();
    let mut shown = Command::new("penstock")
        .version(env!("CARGO_PKG_VERSION"))
        .args(all.get_arguments())
        .subcommands(all.get_subcommands().filter(|command| !command.is_hide_set()));
    // They panic if a write fails, as one to a closed pipe does.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut shown, "penstock", &mut script);
    output::print(String::from_utf8(script)?)
}

/// One page for each command.
pub fn write_man_pages(directory: &Path) -> Result<()> {
    std::fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), directory))
        .with_context(|| format!("man pages cannot be written in {}", directory.display()))
}
