//! A live upgrade, between the control that serves and the one that it starts in its place.
//!
//! The new one has a socket to the old as its standard input. The old one makes an [`Offer`], and
//! stops nothing until that is accepted. It then lets go of the store, sends its files as
//! [`Item`]s, and waits for a [`Verdict`]. The two data planes speak for themselves, as
//! [`penstock_link::succession`] describes.
//!
//! These messages pass between releases, so each is JSON, and a release reads those of every
//! earlier one.

mod forebears;
mod keeper;
pub mod listeners;
mod predecessor;
mod successor;

use std::collections::BTreeMap;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
pub use forebears::Forebears;
pub use keeper::{Keeper, Leash};
use penstock_link::{Activity, Connection, Resource};
use penstock_wireguard::PublicKey;
pub use predecessor::Predecessor;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
pub use successor::Successor;

use crate::api::Upgraded;
use crate::config::{self, Config, ExitEgress};

/// The hidden flag of `up` by which it is the new control.
pub const INHERIT_FLAG: &str = "inherit";
const VERSION: u32 = 1;

/// What the open files have been made for, and what else the new control must keep to.
#[derive(Clone, Serialize, Deserialize)]
pub struct Shape {
    pub state_dir: PathBuf,
    /// `None` without a data plane.
    pub shards: Option<usize>,
    /// What the config said, which may have been nothing.
    pub shards_asked: Option<usize>,
    pub egress: Option<ExitEgress>,
    pub interface: String,
    /// `penstock drain` is in force.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_leaving: bool,
}

impl Shape {
    /// Fails if the config has a change that only a restart can make.
    pub fn check(&self, config: &Config) -> Result<()> {
        let (wireguard, stays_exit) = (&config.wireguard, config.is_exit());
        let shards = config.shards.unwrap_or_else(config::default_shards);
        let changes = [
            (
                "state_dir",
                config.state_dir.canonicalize().ok() != self.state_dir.canonicalize().ok(),
            ),
            (
                "shards",
                config.shards != self.shards_asked && self.shards.is_some_and(|own| own != shards),
            ),
            (
                "wireguard.egress",
                wireguard.egress.zip(self.egress).is_some_and(|(new, old)| new != old),
            ),
            (
                "wireguard.interface",
                stays_exit && self.egress.is_some() && wireguard.interface != self.interface,
            ),
        ];
        match changes.iter().find(|(_, has_changed)| *has_changed) {
            Some((key, _)) => anyhow::bail!(
                "{key} cannot change while the exit runs; put it back, or run `penstock down`, then `up`"
            ),
            None => Ok(()),
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Offer {
    version: u32,
    /// The old data plane's [`penstock_link::succession::FORMAT`].
    format: u32,
    shape: Shape,
}

#[derive(Serialize, Deserialize)]
enum Item {
    Files(Resource),
    Callers(Callers),
    Listener,
    Succession,
    /// With a pidfd, and when its time to drain is up.
    Forebear(Duration),
    Leash,
    End,
}

#[derive(Serialize, Deserialize)]
enum Verdict {
    Accepted,
    Serving(Upgraded),
    Failed(String),
}

/// Peers that may have a session. They are called back if the old data plane dies before it has
/// handed those over.
pub type Callers = Vec<(PublicKey, Activity)>;

/// What passes from control to control for as long as the service runs.
#[derive(Default)]
pub struct Lineage {
    pub leash: Option<Leash>,
    pub forebears: Forebears,
}

/// The data plane's part of what is handed over.
#[derive(Default)]
pub struct Estate {
    pub files: BTreeMap<Resource, Vec<OwnedFd>>,
    /// The new one's socket and baton. Empty if there is no old one.
    pub succession: Vec<OwnedFd>,
    pub callers: Callers,
}

fn send(link: &mut Connection, message: &impl Serialize, files: &[BorrowedFd<'_>]) -> Result<()> {
    Ok(link.send(&serde_json::to_string(message)?, files)?)
}

fn receive<T: DeserializeOwned>(link: &mut Connection) -> Result<(T, Vec<OwnedFd>)> {
    let (json, files) = link.receive::<String>()?;
    Ok((serde_json::from_str(&json)?, files))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every later release must read these, and the first release these verdicts.
    #[test]
    fn version_one_has_these_messages() {
        fn check<T: Serialize + DeserializeOwned>(json: &str) {
            assert_eq!(
                serde_json::to_string(&serde_json::from_str::<T>(json).unwrap()).unwrap(),
                json
            );
        }
        check::<Offer>(concat!(
            r#"{"version":1,"format":1,"shape":{"state_dir":"/s","shards":2,"shards_asked":null,"#,
            r#""egress":"user-space","interface":"wg0"}}"#
        ));
        check::<Vec<Item>>(concat!(
            r#"[{"Files":"WireGuardSockets"},{"Files":"Tun"},{"Files":"DnsSockets"},{"Files":"BeaconSockets"},"#,
            r#"{"Files":"NodeSockets"},{"Files":"DriverListener"},{"Files":{"Listeners":"[::]:443"}},"#,
            r#"{"Files":"ControlDoor"},{"Files":"WebRtcSockets"},"Listener","Succession","#,
            r#"{"Forebear":{"secs":1,"nanos":0}},"Leash","End"]"#
        ));
        check::<Item>(concat!(
            r#"{"Callers":[["AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE=",{"endpoint":["192.0.2.1",5,0,null],"#,
            r#""local_address":null,"last_handshake":{"secs":1,"nanos":2},"received_bytes":3,"sent_bytes":4,"#,
            r#""used_bytes":5}]]}"#
        ));
        check::<Vec<Verdict>>(concat!(
            r#"["Accepted",{"Failed":"why"},{"Serving":{"version":"0.1.0","control_pid":7,"#,
            r#""data_plane_pid":8,"pause_microseconds":900}}]"#
        ));
    }
}
