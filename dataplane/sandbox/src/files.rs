//! Landlock: which files may be opened. It also keeps a process out of others' memory and, on
//! newer kernels, from signalling them and from their Unix sockets.

use std::path::{Path, PathBuf};

use anyhow::Result;
use landlock::{
    ABI, Access, AccessFs, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetStatus, Scope,
    make_bitflags, path_beneath_rules,
};

use crate::Profile;

/// The newest whose rights are used. An older kernel enforces those that it knows.
const RIGHTS: ABI = ABI::V9;
/// Whole directories, since a rule follows the inode and `resolv.conf` and `hosts` get replaced.
/// The rest hold the C library's look-up modules.
const SYSTEM: [&str; 7] = ["/etc", "/run", "/usr", "/lib", "/lib64", "/nix/store", "/gnu/store"];

/// False if this kernel has no Landlock.
pub(crate) fn restrict(profile: &Profile) -> Result<bool> {
    let (directories, rights) = match profile {
        Profile::DataPlane => (Vec::new(), AccessFs::ReadFile.into()),
        Profile::Resolver => (system_directories(), AccessFs::ReadFile.into()),
        Profile::Inbox(directories) => (
            directories.clone(),
            make_bitflags!(AccessFs::{
                ReadFile | ReadDir | WriteFile | Truncate | MakeReg | MakeDir | RemoveFile | Refer
            }),
        ),
    };
    let status = Ruleset::default()
        .handle_access(AccessFs::from_all(RIGHTS))?
        .scope(Scope::from_all(RIGHTS))?
        .create()?
        .add_rules(path_beneath_rules(directories, rights))?
        .restrict_self()?;
    Ok(status.ruleset != RulesetStatus::NotEnforced)
}

/// With wherever else the two files' links lead.
fn system_directories() -> Vec<PathBuf> {
    let home = |file| {
        let target = Path::new(file).canonicalize().ok()?;
        let directory = target.parent().filter(|parent| parent.parent().is_some());
        Some(directory.unwrap_or(&target).to_owned())
    };
    let linked = ["/etc/resolv.conf", "/etc/hosts"].into_iter().filter_map(home);
    SYSTEM.into_iter().map(PathBuf::from).chain(linked).collect()
}
