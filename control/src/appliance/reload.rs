//! A new config, taken whole or not at all.

use std::path::PathBuf;

use anyhow::{Result, bail};

use super::Appliance;
use crate::config::Config;
use crate::notify;
use crate::wireguard::book::Book;

impl Appliance {
    pub(super) async fn reload(&mut self, path: Option<PathBuf>) -> Result<()> {
        notify::reloading();
        let result = self.try_reload(path.or_else(|| self.config.path.clone())).await;
        notify::ready();
        penstock_ring::release_free_memory();
        match &result {
            Ok(()) => {
                tracing::info!("reloaded the config");
                self.warn_of_open_aero();
            }
            Err(error) => tracing::warn!(error = format!("{error:#}"), "refused a reload"),
        }
        result.map_err(|error| {
            anyhow::anyhow!("{error:#}\nThe exit keeps running with its old config.")
        })
    }

    async fn try_reload(&mut self, path: Option<PathBuf>) -> Result<()> {
        let path = path.as_deref().map(crate::config::rereadable).transpose()?;
        let (mut config, old) = (Config::load(path.as_deref())?, &self.config);
        self.shape().check(&config)?;
        let fixed = [
            ("[store]", config.etcd != old.etcd),
            ("pin", config.processor.pin != old.processor.pin),
            ("avx512", config.processor.avx512 != old.processor.avx512),
            ("busy_poll", config.processor.busy_poll != old.processor.busy_poll),
            ("whether it is an exit", config.is_exit() != old.is_exit()),
            (
                "whether it has a WireGuard port",
                config.has_wireguard_port() != old.has_wireguard_port(),
            ),
            ("whether it carries packets", config.has_data_plane() != old.has_data_plane()),
        ];
        if let Some((key, _)) = fixed.iter().find(|(_, has_changed)| *has_changed) {
            bail!("{key} cannot change in a reload; put it back, or run `penstock upgrade`");
        }
        let book = Book::open(&mut config, &self.store, true)?;
        let old =
            (std::mem::replace(&mut self.config, config), std::mem::replace(&mut self.book, book));
        let result = self.converge().await;
        if result.is_err() {
            (self.config, self.book) = old;
            if let Err(error) = self.converge().await {
                tracing::error!("the old config could not be put back in full: {error:#}");
            }
        }
        result
    }
}
