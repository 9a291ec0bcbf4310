//! BiBeam's control plane: the coordinator, a node's side, and the client that both a node and
//! `penstock join` use.

mod client;
mod contact;
pub(crate) mod coordinator;
mod member;
pub(crate) mod node;

pub use client::{Client, Events, Failure};
pub use contact::Contact;
pub use member::{Member, Offer};
use penstock_bibeam::SigningKey;

use crate::store::Store;

pub fn new_key() -> SigningKey {
    SigningKey::from_seed(&rand::random())
}

/// Made on first use.
fn stored_key(store: &Store, name: &str) -> anyhow::Result<SigningKey> {
    Ok(store.secret(name, || Ok(new_key().to_base64()))?.parse()?)
}

/// Since the Unix epoch.
pub fn now() -> std::time::Duration {
    penstock_ring::now().unix
}
