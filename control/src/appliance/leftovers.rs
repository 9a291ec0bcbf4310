//! What an earlier control has left running, or has changed on the host.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use penstock_link::{Greeting, MAX_PEERS, Resource};
use penstock_ring::tun;

use super::{Appliance, data_plane_socket, pilot};
use crate::config::ExitEgress;
use crate::host::forwarding::Forwarding;
use crate::host::{self, firewall};
use crate::runtime;
use crate::store::Store;
use crate::supervisor::Process;
use crate::wireguard::uapi;

/// Stops a data plane that has no control, and undoes what a crashed exit left on the host.
pub(crate) fn clean_up(state_dir: &Path, store: &Store) -> Result<bool> {
    runtime::block_on(async {
        let socket = data_plane_socket(state_dir);
        let was_running = Process::find(&socket)?.map(|process| retire(process, store)).is_some();
        let _ = std::fs::remove_file(socket);
        let mut forwarding = Forwarding::load(state_dir);
        // A killed data plane's rings keep its interface for a moment. One that stays is another's.
        if let Some(name) = forwarding.interface() {
            let is_busy = || host::has_interface(name).then_some(std::io::ErrorKind::ResourceBusy);
            let _ = runtime::once_free(|| is_busy().map_or(Ok(()), |kind| Err(kind.into())));
        }
        Ok(undo_host(&mut forwarding) || was_running)
    })
}

/// Stops a data plane that control is not using, saving the usage that only it knows.
fn retire(mut process: Process, store: &Store) {
    // A cohort's members have no row, and their keys are not ours to keep.
    let (mut usage, members) = (BTreeMap::new(), crate::bibeam::node::stored_keys(store));
    if process.greeting.version == penstock_link::VERSION {
        let _ = process.collect_activity(true, MAX_PEERS, |key, activity| {
            usage.extend([(key, activity.used_bytes)])
        });
        pilot::remove_driver_socket(&process.files(Resource::DriverListener).unwrap_or_default());
    }
    process.stop();
    usage.retain(|key, _| !members.contains(key));
    if let Err(error) = store.put_usage(usage.into_iter()) {
        tracing::error!("{error:#}");
    }
}

/// Says whether there was anything to undo. The journal goes last, so this can be repeated.
pub(super) fn undo_host(forwarding: &mut Forwarding) -> bool {
    let Some(interface) = forwarding.interface().map(String::from) else { return false };
    uapi::remove_if_dead(&interface);
    let is_needed = |other: &String| *other != interface && host::has_interface(other);
    if forwarding.is_ours() && firewall::exits().iter().any(is_needed) {
        tracing::warn!(
            "another exit here needs forwarding, so it stays on, with the rules that guard it; \
             run `penstock down` for this one again after that has stopped"
        );
        return true;
    }
    forwarding.restore();
    match firewall::remove(&interface) {
        Ok(()) => forwarding.forget(),
        Err(error) => tracing::warn!("{error:#}"),
    }
    true
}

impl Appliance {
    /// Takes over a data plane that an earlier control left, or stops it if it does not fit.
    pub(super) fn adopt(&mut self) -> Result<bool> {
        let Some(mut process) = Process::find(&data_plane_socket(&self.config.state_dir))? else {
            return Ok(false);
        };
        let Greeting { version, pid, shards } = process.greeting;
        let is_ours = |queue: &_| {
            tun::describe(queue).is_ok_and(|tun| tun.name == self.config.wireguard.interface)
        };
        let fits = (version, shards as usize)
            == (penstock_link::VERSION, self.supervisor.launch.shards)
            && self.config.has_data_plane()
            && process.files(Resource::WireGuardSockets)?.is_empty()
                != self.config.has_wireguard_port()
            && process.files(Resource::Tun)?.first().map(is_ours)
                == self.has_interface().then_some(true)
            // Nothing tells an exit that has no interface from a forwarder but its NAT.
            && process.has_nat()? == (self.egress == Some(ExitEgress::UserSpace));
        if fits {
            self.supervisor.adopt(process)?;
            tracing::info!(pid, "re-attached to the running data plane");
        } else {
            retire(process, &self.store);
            tracing::info!(pid, "stopped a data plane of another version or shape");
        }
        Ok(fits)
    }
}
