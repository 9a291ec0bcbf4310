//! The files that control passes: how many each resource has, and which service reads them.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use anyhow::{Result, ensure};
use penstock_link::Resource;
use penstock_ring::tun;

use super::Process;
use crate::shard::Order;
use crate::{beacon, pilot, web, wireguard};

impl Process {
    pub(super) fn attach(
        &mut self,
        resource: Resource,
        files: Vec<Arc<OwnedFd>>,
    ) -> Result<Option<Order>> {
        let expected = match resource {
            Resource::BeaconSockets
            | Resource::NodeSockets
            | Resource::DriverListener
            | Resource::WebRtcSockets
                if files.is_empty() =>
            {
                0
            }
            Resource::WireGuardSockets
            | Resource::BeaconSockets
            | Resource::NodeSockets
            | Resource::WebRtcSockets => 2 * self.shards.count(),
            Resource::Tun | Resource::NodeLinks => self.shards.count(),
            Resource::DriverListener => 1,
            Resource::Listeners(_) => files.len().min(self.shards.count()),
            Resource::ControlDoor | Resource::Inbox => files.len().min(1),
            Resource::DnsSockets => 2,
        };
        ensure!(
            files.len() == expected,
            "{resource:?} takes {expected} files, not {}",
            files.len()
        );
        let order = match resource {
            Resource::WireGuardSockets => {
                Some(Order::WireGuard(wireguard::Order::Sockets(files.clone())))
            }
            Resource::BeaconSockets => Some(Order::Beacon(beacon::Order::Sockets(files.clone()))),
            Resource::NodeSockets => Some(Order::Pilot(pilot::Order::Sockets(files.clone()))),
            Resource::DriverListener => {
                Some(Order::Pilot(pilot::Order::Listener(files.first().cloned())))
            }
            Resource::Listeners(address) => {
                Some(Order::Web(web::Order::Listen(address, files.clone())))
            }
            Resource::WebRtcSockets => Some(Order::Web(web::Order::WebRtcSockets(files.clone()))),
            Resource::ControlDoor => Some(Order::Web(web::Order::Door(files.first().cloned()))),
            Resource::NodeLinks => return Ok(Some(Order::Pilot(pilot::Order::Links(files)))),
            Resource::Inbox => {
                return Ok(Some(Order::Pilot(pilot::Order::Inbox(files.first().cloned()))));
            }
            Resource::Tun => {
                let has_offload_header = tun::describe(&files[0])?.has_offload_header;
                Some(Order::WireGuard(wireguard::Order::Tun {
                    queues: files.clone(),
                    has_offload_header,
                }))
            }
            Resource::DnsSockets => {
                self.dns.listen(files[0].try_clone()?.into(), files[1].try_clone()?.into())?;
                None
            }
        };
        self.files.insert(resource, files);
        self.files.retain(|_, files| !files.is_empty());
        Ok(order)
    }
}
