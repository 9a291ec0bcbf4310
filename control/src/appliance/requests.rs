//! What commands, the admin port and `wg` ask of a running exit.

use super::Appliance;
use crate::api::{self, PeerRequest, Request};
use crate::wireguard::uapi::{self, Description};

impl Appliance {
    pub(super) async fn handle(&mut self, request: Request) -> api::Answer {
        Ok(match request {
            Request::Status => serde_json::to_string(&self.status())?,
            Request::Reload(path) => serde_json::to_string(&self.reload(path).await?)?,
            Request::Peer(request) => self.handle_peers(request)?,
            Request::Busiest => serde_json::to_string(self.busiest())?,
            Request::Invite(request) => self.handle_invites(request).await?,
            Request::Credential(request) => self.handle_credentials(request).await?,
            Request::Store(request) => self.handle_store(request).await?,
            Request::Drain(is_on) => serde_json::to_string(&self.set_leaving(is_on).await?)?,
            Request::Stop | Request::Upgrade(_) => unreachable!("the main loop takes these"),
        })
    }

    /// Peers of an exit come from its store and its file, which a `wg set` would bypass.
    pub(super) fn handle_wg(&mut self, request: &uapi::Request) -> uapi::Answer {
        let uapi::Request::Get = request else { return Err(libc::EROFS) };
        self.has_listed = true;
        self.supervisor.refresh_activity();
        let (private_key, state) = (Some(&self.book.private_key), self.supervisor.state());
        Ok(Description { private_key, firewall_mark: 0, state }.to_string())
    }

    fn handle_peers(&mut self, request: PeerRequest) -> api::Answer {
        request.check_role(&self.config)?;
        let done = match &request {
            PeerRequest::List => None,
            PeerRequest::Add { name, .. } => Some(("added a peer", name.clone())),
            PeerRequest::Set { name, .. } => Some(("changed a peer", name.clone())),
            PeerRequest::Remove { name } => Some(("removed a peer", name.clone())),
        };
        if done.is_none() {
            self.has_listed = true;
            self.supervisor.refresh_activity();
        }
        let store = self.store.clone();
        let mut handle = || {
            self.follow_peers(Vec::new())?;
            let peers = &self.supervisor.state().peers;
            let activity = |key: &_| peers.get(key).map(|known| known.1).unwrap_or_default();
            self.book.handle(request.clone(), &self.config.wireguard, &self.store, activity)
        };
        let (answer, changes) = if done.is_some() { store.change(handle) } else { handle() }?;
        self.supervisor.apply(changes);
        if let Some((what, peer)) = done {
            self.push_cohorts();
            tracing::info!(peer, "{what}");
        }
        Ok(answer)
    }
}
