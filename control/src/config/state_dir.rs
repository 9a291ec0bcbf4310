//! Which state directory a config means.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use toml::de::DeTable;

use super::table::{self, Table};
use super::{SYSTEM_FILE, Source};
use crate::store::Store;

/// Where the packaged service keeps its state.
const SERVICE_DIR: &str = "/var/lib/penstock";

/// Only the state directory, so that a mistake elsewhere in the file does not cut commands off
/// from the exit that is still running.
pub fn find_state_dir(source: Option<&Source>) -> Result<PathBuf> {
    let Some(source) = source else { return default(None) };
    // The key can only be above the first table, and a million peers may follow.
    let lines = source.text.split_inclusive('\n');
    let top_len = lines.take_while(|line| !line.trim_start().starts_with('[')).map(str::len).sum();
    if let Ok(top) = DeTable::parse(&source.text[..top_len]) {
        return read(&mut Table::root(source, top.get_ref()));
    }
    let (document, errors) = DeTable::parse_recoverable(&source.text);
    if !errors.is_empty()
        && source.text.contains("state_dir")
        && document.get_ref().get("state_dir").is_none()
    {
        table::parse(source)?;
    }
    read(&mut Table::root(source, document.get_ref()))
}

pub(super) fn read(root: &mut Table<'_>) -> Result<PathBuf> {
    let source = root.source;
    let directory = root.get("state_dir", |text| source.path_in(text))?;
    directory.map_or_else(|| default(Some(&source.path)), Ok)
}

fn default(file: Option<&Path>) -> Result<PathBuf> {
    let variable =
        |name| std::env::split_paths(&std::env::var_os(name)?).find(|path| path.is_absolute());
    let user = || {
        variable("XDG_STATE_HOME").or(std::env::home_dir().map(|home| home.join(".local/state")))
    };
    let own = user().map(|user| user.join("penstock"));
    variable("STATE_DIRECTORY")
        .or_else(|| of_service(file?, own.as_deref()))
        .or(own)
        .context("there is no home directory to keep state in; set `state_dir` in a config file")
}

/// The service's directory, if `file` is its config and this is root or its user. Someone who ran
/// that file before the package came keeps their `own`, until the service has a store.
fn of_service(file: &Path, own: Option<&Path>) -> Option<PathBuf> {
    let (directory, user) = (Path::new(SERVICE_DIR), rustix::process::geteuid());
    let is_its_config = file.canonicalize().ok()? == Path::new(SYSTEM_FILE).canonicalize().ok()?;
    let owner = directory.metadata().ok()?.uid();
    let is_permitted = user.is_root() || user.as_raw() == owner;
    let is_current = Store::exists_in(directory) || !own.is_some_and(Store::exists_in);
    (is_its_config && is_permitted && is_current).then(|| directory.to_owned())
}
