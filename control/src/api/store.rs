//! `penstock store` and `penstock policy`, which work the same whether or not control is running.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result};
use penstock_link::Egress;
use serde::{Deserialize, Serialize};

use super::Answer;
use crate::bibeam::coordinator::{Desk, Keyring};
use crate::config::{self, Config, Source};
use crate::store::{Draft, Store, archive};

/// The text of a file that [`config::read_policy`] reads.
const POLICY: &str = "setting/egress.policy";

#[derive(Debug, Serialize, Deserialize)]
pub enum StoreRequest {
    Export,
    RotateKey {
        forgets: bool,
    },
    ShowPolicy,
    /// `None` has each machine follow its own file again.
    SetPolicy(Option<String>),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct FleetStatus {
    /// Where the other members reach this one.
    pub address: IpAddr,
    pub members: usize,
    /// Why etcd is not answering.
    pub error: Option<String>,
    /// Of this member's roles that have one: `here`, an address, or nothing while there is none.
    pub leaders: BTreeMap<String, Option<String>>,
}

fn parse_policy(text: &str) -> Result<Egress> {
    config::read_policy(&Source::decode(Path::new("the stored policy"), text.as_bytes())?)
}

pub(crate) fn stored_policy(store: &Store) -> Result<Option<Egress>> {
    let policy = Draft::new(store).peek::<String>(POLICY)?.as_deref().map(parse_policy).transpose();
    policy.context("replace it with `penstock policy set`")
}

impl StoreRequest {
    pub(crate) fn handle(&self, config: &Config, store: &Store) -> Answer {
        let mut draft = Draft::new(store);
        Ok(match self {
            Self::Export => serde_json::to_string(&archive::export(store)?)?,
            Self::RotateKey { forgets } => {
                serde_json::to_string(&Keyring::rotate(Desk::role(config)?, store, *forgets)?)?
            }
            Self::ShowPolicy => serde_json::to_string(&draft.peek::<String>(POLICY)?)?,
            Self::SetPolicy(text) => {
                match text {
                    Some(text) => parse_policy(text).map(|_| draft.put(POLICY.into(), text))?,
                    None => draft.delete(POLICY.into()),
                }
                serde_json::to_string(&draft.commit()?)?
            }
        })
    }
}
