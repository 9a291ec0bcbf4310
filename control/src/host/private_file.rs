//! Files that hold a key.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result};

/// Replaces a file in one step, with one that only its owner can read. A link, a pipe or a device
/// is written through instead.
pub fn write_private(path: &Path, text: &str) -> Result<()> {
    let write = || -> Result<()> {
        if path.symlink_metadata().is_ok_and(|found| !found.is_file()) {
            let mut file =
                File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
            return Ok(file.write_all(text.as_bytes())?);
        }
        Ok(penstock_tuning::durable::write(path, text.as_bytes())?)
    };
    write().with_context(|| format!("{} cannot be written", path.display()))
}
