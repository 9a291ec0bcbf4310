//! What a client remembers. Its identity is what has spent the invite, so it must last.

use std::fs::{DirBuilder, File};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use penstock_bibeam::SigningKey;
use penstock_control::bibeam::{Contact, new_key};
use penstock_control::host::write_private;
use penstock_wireguard::PrivateKey;
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Stored {
    format: u32,
    identity_key: String,
    file_key: PrivateKey,
    links: Vec<String>,
}

pub struct Profile {
    pub identity: Arc<SigningKey>,
    pub file_key: PrivateKey,
    pub coordinators: Vec<Contact>,
    path: PathBuf,
    _lock: File,
}

impl Profile {
    /// `given` replaces the remembered coordinators at the next [`Profile::save`].
    pub fn open(state_dir: &Path, name: &str, given: Vec<Contact>) -> Result<Self> {
        let directory = state_dir.join("join");
        let path = directory.join(format!("{name}.json"));
        let lock = DirBuilder::new().recursive(true).mode(0o700).create(&directory);
        let lock = lock.and_then(|()| File::create(path.with_extension("lock")));
        let lock = lock.with_context(|| format!("{} cannot be written", directory.display()))?;
        lock.try_lock().map_err(|_| anyhow!("`penstock join` is already running as {name:?}; stop it, or give this one another --name"))?;

        let mut profile = Self {
            identity: Arc::new(new_key()),
            file_key: crate::seeker::new_key(),
            coordinators: Vec::new(),
            path,
            _lock: lock,
        };
        match std::fs::read(&profile.path) {
            // Before it is used, so that a crash cannot lose an identity that has spent an invite.
            Err(error) if error.kind() == ErrorKind::NotFound => profile.save()?,
            bytes => profile
                .read(bytes)
                .with_context(|| format!("{} cannot be read", profile.path.display()))?,
        }
        if !given.is_empty() {
            profile.coordinators = given;
        }
        ensure!(
            !profile.coordinators.is_empty(),
            "give the link that `penstock invite` printed; none is remembered for {name:?}"
        );
        Ok(profile)
    }

    fn read(&mut self, bytes: std::io::Result<Vec<u8>>) -> Result<()> {
        const DAMAGED: &str = "it is damaged; restore it, or delete it and use a new invite";
        let value: serde_json::Value = serde_json::from_slice(&bytes?).ok().context(DAMAGED)?;
        ensure!(
            value["format"].as_u64().is_none_or(|format| format <= FORMAT.into()),
            "it is from a newer Penstock; run that"
        );
        let stored: Stored = serde_json::from_value(value).ok().context(DAMAGED)?;
        self.identity = Arc::new(stored.identity_key.parse().context(DAMAGED)?);
        self.file_key = stored.file_key;
        self.coordinators = stored
            .links
            .iter()
            .map(|link| Contact::parse(link).ok())
            .collect::<Option<_>>()
            .context(DAMAGED)?;
        Ok(())
    }

    pub fn save(&self) -> Result<()> {
        let links = self.coordinators.iter().map(Contact::link).collect();
        let stored = Stored {
            format: FORMAT,
            identity_key: self.identity.to_base64(),
            file_key: self.file_key.clone(),
            links,
        };
        write_private(&self.path, &serde_json::to_string_pretty(&stored)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// This is what format 1 holds. Every later release must read it.
    #[test]
    fn format_one_is_read_whole_by_one_process_at_a_time() {
        let directory = tempfile::tempdir().unwrap();
        let key = PrivateKey::from([64; 32]).to_base64();
        let text = format!(
            r#"{{"format":1,"identity_key":"{key}","file_key":"{key}","links":["https://a.test:1/#"]}}"#
        );
        std::fs::create_dir(directory.path().join("join")).unwrap();
        std::fs::write(directory.path().join("join/a.json"), &text).unwrap();
        let open = || Profile::open(directory.path(), "a", Vec::new());
        let profile = open().unwrap();
        assert_eq!(
            (&*profile.identity, &profile.file_key),
            (&SigningKey::from_seed(&[64; 32]), &[64; 32].into())
        );
        assert_eq!(profile.coordinators[0].to_string(), "https://a.test:1/");
        assert!(open().err().unwrap().to_string().contains("already running"));

        drop(profile);
        std::fs::write(directory.path().join("join/a.json"), text.replace(":1,", ":2,")).unwrap();
        assert!(format!("{:#}", open().err().unwrap()).contains("newer Penstock"));
    }
}
