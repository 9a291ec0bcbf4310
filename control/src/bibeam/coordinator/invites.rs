//! `penstock invite`, which works the same whether or not the coordinator is running.

use anyhow::{Context, Result};

use super::{Keyring, ledger};
use crate::api::{self, InviteRequest, NewInvite};
use crate::bibeam::{Contact, now};
use crate::config::values::HostPort;
use crate::config::{self, Config};
use crate::host;
use crate::store::{Draft, Store};
use crate::tls::{Authority, Pin};

#[derive(Clone)]
pub struct Desk {
    keyring: Keyring,
    /// Without an invite.
    contact: Contact,
    warning: Option<String>,
}

impl Desk {
    pub fn role(config: &Config) -> Result<&config::Coordinator> {
        config.coordinator.as_ref().context(
            "there is no coordinator here; add a [bibeam.coordinator] table to the config file, and name it with -c FILE",
        )
    }

    pub fn open(config: &Config, store: &Store) -> Result<Self> {
        let coordinator = Self::role(config)?;
        let (mut contact, warning) = match &coordinator.url {
            Some(url) => (url.clone(), None),
            None => guess(coordinator, &config.wireguard.interface)?,
        };
        if config.tls.is_none() {
            let authority = Authority::open(store)?;
            authority.publish(&config.state_dir)?;
            contact.pin = Some(Pin::of(&authority.certificate));
        }
        Ok(Self { keyring: Keyring::open(coordinator, store)?, contact, warning })
    }

    /// In a transaction of its own. A fleet's leader hears of a revocation from the store.
    pub fn handle_stored(self, request: &InviteRequest, store: &Store) -> api::Answer {
        if let InviteRequest::List = request {
            return self.handle(request, &mut Draft::new(store));
        }
        store.change(|| {
            let mut draft = Draft::new(store);
            let answer = self.clone().handle(request, &mut draft)?;
            draft.commit().map(|()| answer)
        })
    }

    /// The answer holds only once the draft is committed.
    pub fn handle(self, request: &InviteRequest, draft: &mut Draft<'_>) -> api::Answer {
        Ok(match request {
            InviteRequest::List => {
                serde_json::to_string(&ledger::list(draft, &self.keyring.trusted)?)?
            }
            InviteRequest::Revoke { id } => serde_json::to_string(&ledger::revoke(draft, id)?)?,
            InviteRequest::Issue(terms) => {
                let (invite, status) = ledger::issue(draft, &self.keyring.key, *terms, now());
                let (text, coordinator) = (invite.to_text(), self.contact.to_string());
                let link = Contact { invite: Some(invite), ..self.contact }.link();
                serde_json::to_string(&NewInvite {
                    link,
                    invite: text,
                    coordinator,
                    status,
                    warning: self.warning,
                })?
            }
        })
    }
}

fn guess(coordinator: &config::Coordinator, tunnel: &str) -> Result<(Contact, Option<String>)> {
    let address = host::likely_address(coordinator.listen.ip(), tunnel).context(
        "this host has no address for clients to connect to; set bibeam.coordinator.url",
    )?;
    let warning = (host::is_private(address) || address.is_loopback()).then(|| {
        "the link has an address that the internet cannot reach; put this host's public name in bibeam.coordinator.url".into()
    });
    let address = HostPort { host: address.to_string(), port: Some(coordinator.listen.port()) };
    Ok((Contact { address, prefix: "/".into(), invite: None, pin: None }, warning))
}
