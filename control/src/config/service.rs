//! Where the packaged service keeps its state, so that root's commands find it.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::SYSTEM_FILE;
use crate::store::Store;

const STATE_DIR: &str = "/var/lib/penstock";

/// The service's directory, if `file` is its config and this is root or its user. Someone who ran
/// that file before the package came keeps their `own`, until the service has a store.
pub(super) fn state_dir(file: &Path, own: Option<&Path>) -> Option<PathBuf> {
    let (directory, user) = (Path::new(STATE_DIR), rustix::process::geteuid());
    let is_its_config = file.canonicalize().ok()? == Path::new(SYSTEM_FILE).canonicalize().ok()?;
    let owner = directory.metadata().ok()?.uid();
    let is_permitted = user.is_root() || user.as_raw() == owner;
    let is_current = Store::exists_in(directory) || !own.is_some_and(Store::exists_in);
    (is_its_config && is_permitted && is_current).then(|| directory.to_owned())
}
