//! The store that a fleet shares. etcd decides the order of changes; we have no consensus of our own.

mod client;
mod commit;
mod election;
mod mirror;
mod presence;
mod wire;

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use client::Client;
pub use election::{Election, Leader, Term};
use mirror::Mirror;
use presence::Presence;
use tokio::runtime::{Builder, Handle, Runtime};
use wire::Codec;

use super::feed::Feeds;
use super::records::get_or_make;
use super::{FORMAT, Records, Values};
use crate::config::Config;

/// Rows that begin so are under a member's lease.
pub const LIVE: &str = "live/";
/// Empty, by a member's address and id.
const MEMBERS: &str = "live/member/";
/// Written by every transaction, so that its revision says how far a mirror has to be.
const HEAD: &str = "etcd/head";
const FORMAT_KEY: &str = "etcd/format";
const KEY: &str = "setting/fleet.key";

/// For a member of etcd to answer a read, and a write.
const PATIENCE: Duration = Duration::from_millis(1500);
const COMMIT_TIMEOUT: Duration = Duration::from_secs(4);

/// Whether a row is state, and not news of who is running.
pub fn is_lasting(key: &str) -> bool {
    !key.starts_with(LIVE) && !key.starts_with("etcd/")
}

struct Shared {
    client: Client,
    codec: Codec,
    mirror: Mirror,
    presence: Presence,
}

/// It has a thread of its own, so any thread may wait for it.
#[derive(Clone)]
pub struct Fleet {
    shared: Arc<Shared>,
    own: Arc<Own>,
}

struct Own {
    runtime: Option<Runtime>,
    id: String,
    address: IpAddr,
    /// From when it is a member.
    key: OnceLock<[u8; 32]>,
}

impl Drop for Own {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

fn wait<T: Send + 'static>(runtime: &Handle, work: impl Future<Output = T> + Send + 'static) -> T {
    let (sender, receiver) = std::sync::mpsc::sync_channel(1);
    runtime.spawn(async move { sender.send(work.await) });
    receiver.recv().expect("the runtime outlives its callers")
}

impl Fleet {
    /// Returns with every row read. `None` if the config names no etcd.
    pub fn connect(config: &Config) -> Result<Option<Self>> {
        let Some(settings) = &config.etcd else { return Ok(None) };
        let (client, codec, (mirror, presence)) =
            (Client::new(settings)?, Codec::new(settings), Default::default());
        let shared = Arc::new(Shared { client, codec, mirror, presence });
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("etcd")
            .enable_all()
            .build()?;
        let (id, handle) = (hex::encode(rand::random::<[u8; 8]>()), runtime.handle().clone());
        let mut own =
            Own { runtime: Some(runtime), id, address: [0; 4].into(), key: OnceLock::new() };
        let (loader, follower) = (shared.clone(), shared.clone());
        wait(&handle, async move { loader.load().await }).context("the store cannot be opened")?;
        handle.spawn(async move { follower.follow().await });
        own.address = settings
            .address
            .or(shared.client.local_address.get().copied())
            .context("it has connected")?;
        let fleet = Self { shared, own: Arc::new(own) };
        let format = get_or_make(&fleet, FORMAT_KEY, || Ok(FORMAT))?;
        ensure!(
            format == FORMAT,
            "etcd has format {format}, and this release reads {FORMAT}; run a newer Penstock"
        );
        Ok(Some(fleet))
    }

    /// Makes this process a member, until [`Fleet::leave`] or its death.
    pub fn enter(&self) -> Result<()> {
        let key: [u8; 32] = get_or_make(self, KEY, || Ok(rand::random()))?;
        if self.own.key.set(key).is_ok() {
            let (keeper, publisher) = (self.shared.clone(), self.shared.clone());
            self.runtime().spawn(async move { keeper.keep_lease().await });
            self.runtime().spawn(async move { publisher.keep_published().await });
            self.publish(format!("{MEMBERS}{}/{}", self.address(), self.id()), Some("null".into()));
            let mut standing = self.shared.presence.standing.subscribe();
            wait(self.runtime(), async move { standing.changed().await })?;
        }
        Ok(())
    }

    pub fn leave(&self) {
        let shared = self.shared.clone();
        wait(self.runtime(), async move { shared.revoke().await });
    }

    pub fn id(&self) -> &str {
        &self.own.id
    }

    pub fn address(&self) -> IpAddr {
        self.own.address
    }

    /// Where other members reach a listener of ours.
    pub fn advertise(&self, listen: SocketAddr) -> SocketAddr {
        if listen.ip().is_unspecified() { (self.address(), listen.port()).into() } else { listen }
    }

    /// A secret that all members have.
    pub fn key(&self, purpose: &str) -> [u8; 32] {
        blake3::keyed_hash(self.own.key.get().expect("it is a member"), purpose.as_bytes()).into()
    }

    /// Keeps a row under [`LIVE`] while we live, without waiting. The last member to write it has it,
    /// and `None` removes it if that is still we.
    pub fn publish(&self, key: String, value: Option<String>) {
        self.shared.presence.wish(key, value);
    }

    pub fn members(&self) -> usize {
        self.keys(MEMBERS)
    }

    pub fn has_member_at(&self, address: IpAddr) -> bool {
        self.keys(&format!("{MEMBERS}{address}/")) > 0
    }

    fn keys(&self, prefix: &str) -> usize {
        let rows = self.shared.mirror.rows();
        rows.range(prefix.to_owned()..).take_while(|(key, _)| key.starts_with(prefix)).count()
    }

    /// Why etcd did not answer a member the last time.
    pub fn trouble(&self) -> Option<String> {
        self.shared.presence.standing.borrow().trouble.clone()
    }

    pub fn is_reachable(&self) -> bool {
        self.trouble().is_none()
    }

    /// Returns once reads show every change that any member had made before the call.
    pub fn sync(&self) -> Result<()> {
        self.check()?;
        let shared = self.shared.clone();
        wait(self.runtime(), async move {
            let head = shared.head().await?;
            ensure!(
                shared.mirror.reach(head, COMMIT_TIMEOUT).await,
                "etcd's changes are not arriving"
            );
            Ok(())
        })
    }

    /// Refuses at once, where a call would wait for each of etcd's members.
    fn check(&self) -> Result<()> {
        match self.trouble() {
            Some(trouble) => bail!("nothing can be changed now: {trouble}"),
            None => Ok(()),
        }
    }

    pub(super) fn feeds(&self) -> Arc<Feeds> {
        self.shared.mirror.feeds.clone()
    }

    fn runtime(&self) -> &Handle {
        self.own.runtime.as_ref().expect("it is taken only when dropped").handle()
    }
}

impl Records for Fleet {
    fn get(&self, key: &str) -> Result<Option<String>> {
        Ok(self.shared.mirror.rows().get(key).map(|row| row.value.to_string()))
    }

    fn scan(&self, prefix: &str) -> Result<Vec<(String, String)>> {
        let rows = self.shared.mirror.rows();
        let rows = rows.range(prefix.to_owned()..).take_while(|(key, _)| key.starts_with(prefix));
        Ok(rows.map(|(key, row)| (key.clone(), row.value.to_string())).collect())
    }

    fn commit(&self, expected: &Values, writes: &Values) -> Result<bool> {
        self.check()?;
        let (shared, expected, writes) = (self.shared.clone(), expected.clone(), writes.clone());
        wait(self.runtime(), async move { shared.commit(expected, writes, 0).await })
    }
}
