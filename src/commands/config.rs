use std::path::Path;

use anyhow::Result;
use penstock_control::api::{Appliance, Checked};
use penstock_control::config::{self, Source, import};
use serde_json::json;

use crate::output;

pub fn check(file: Option<&Path>, as_json: bool) -> Result<()> {
    let checked = match config::read(file)? {
        Some(source) if file.is_some() && import::is_yaml(&source) && import::is_agent(&source) => {
            warn(&import::agent_config(&source)?.1);
            Checked { config: Some(source.path), roles: Vec::new(), peers: 0 }
        }
        source => Appliance::of(source, file.is_some())?.check()?,
    };
    show(&checked, as_json)
}

fn show(checked: &Checked, as_json: bool) -> Result<()> {
    match &checked.config {
        _ if as_json => output::print_json(checked),
        Some(path) if checked.roles.is_empty() => {
            output::print(format_args!("{} is valid, for `penstock expose`.\n", path.display()))
        }
        Some(path) => {
            let (path, roles, peers) = (path.display(), checked.roles.join(", "), checked.peers);
            output::print(format_args!("{path} is valid. Roles: {roles}. Peers in it: {peers}.\n"))
        }
        None => output::print("There is no config file; `penstock up` would use the defaults.\n"),
    }
}

pub fn import(file: &Path, as_json: bool) -> Result<()> {
    let imported = import::any(&Source::read(file)?)?;
    if as_json {
        return output::print_json(
            &json!({ "toml": imported.toml, "warnings": imported.warnings }),
        );
    }
    warn(&imported.warnings);
    output::print(imported.toml)
}

pub fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| output::note(format_args!("warning: {warning}")));
}
