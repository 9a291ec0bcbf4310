//! The client's conversation with its coordinators: get terms, wait until they need renewing,
//! and again.

use std::net::{Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Error, anyhow};
use penstock_bibeam::Code;
use penstock_bibeam::extensions::{Credentials, Route};
use penstock_bibeam::messages::Event;
use penstock_control::Backoff;
use penstock_control::bibeam::{Events, Failure, Member, Offer, now};
use penstock_wireguard::PrivateKey;
use tokio::sync::{Notify, mpsc};
use tokio::time::{sleep, timeout};

use crate::port::Port;
use crate::terms::Terms;
use crate::{Progress, TunnelOptions};

/// Often enough to show progress, and well within the coordinator's rate limits.
const HOLD_SECS: u64 = 5;
/// The event socket's pings keep a client alive, so this is only a second line.
const HEARTBEAT: Duration = Duration::from_secs(60);
/// How long before its terms end a client that has heard no event asks anyway.
const UNPROMPTED: Duration = Duration::from_secs(25);
/// A cohort hears of its rotation all at once, and comes back over this long at most.
const SPREAD: Duration = Duration::from_secs(4);
const BETWEEN_HOLDS: Duration = Duration::from_millis(100);
/// Rounds of all coordinators before a client that has never reached one gives up.
const FIRST_ROUNDS: usize = 4;

pub enum Update {
    Progress(Progress),
    Registered,
    /// What must be reachable outside the tunnel.
    Servers(Vec<SocketAddr>),
    /// With a port in place of the last one.
    Terms(Box<Terms>, Option<Port>),
}

pub fn new_key() -> PrivateKey {
    rand::random::<[u8; 32]>().into()
}

pub struct Seeker {
    members: Vec<Member>,
    /// The one in use.
    at: usize,
    /// What that one has on record.
    registered: Option<Offer>,
    events: Option<Events>,
    /// One for each coordinator, since an exit that serves two holds one grant for a key.
    keys: Vec<PrivateKey>,
    region: Option<String>,
    settings: TunnelOptions,
    stun: Option<SocketAddr>,
    /// One that the tunnel has not been given yet.
    new_port: Option<Port>,
    /// The port as the outside sees it; zero if there is to be a new one.
    public_port: u16,
    has_reached: bool,
    has_terms: bool,
    shown: Option<Progress>,
    updates: mpsc::Sender<Update>,
    stalled: Arc<Notify>,
}

impl Seeker {
    pub fn new(
        members: Vec<Member>,
        key: PrivateKey,
        region: Option<String>,
        settings: TunnelOptions,
        updates: mpsc::Sender<Update>,
        stalled: Arc<Notify>,
    ) -> Self {
        let keys = std::iter::once(key)
            .chain(std::iter::repeat_with(new_key))
            .take(members.len())
            .collect();
        let (registered, events, stun, new_port, shown) = (None, None, None, None, None);
        let (at, public_port, has_reached, has_terms) = (0, 0, false, false);
        Self {
            members,
            at,
            registered,
            events,
            keys,
            region,
            settings,
            stun,
            new_port,
            public_port,
            has_reached,
            has_terms,
            shown,
            updates,
            stalled,
        }
    }

    /// Returns only before the first terms, if they cannot be had.
    pub async fn run(&mut self) -> Error {
        if let Some(server) = self.settings.stun.clone() {
            match server.resolve(true).or_else(|_| server.resolve(false)) {
                Ok(address) => self.stun = Some(address),
                Err(_) => return anyhow!("the STUN server {server} did not resolve"),
            }
        }
        for at in 0..self.members.len() {
            self.look_up(at).await;
        }
        loop {
            let terms = match self.obtain().await {
                Ok(terms) => terms,
                Err(error) => return error,
            };
            (self.has_terms, self.shown) = (true, None);
            let _ = self
                .updates
                .send(Update::Terms(Box::new(terms.clone()), self.new_port.take()))
                .await;

            let stalled = self.stalled.clone();
            tokio::select! {
                () = self.hold(&terms) => {}
                () = until_nearly(terms.until.unix()) => {}
                // We may have a new address, or a NAT may have given us a new port.
                () = stalled.notified() => {
                    (self.registered, self.events) = (None, None);
                    if self.settings.hops > 0 {
                        self.public_port = 0;
                    }
                    continue;
                }
            }
            if self.settings.shuffle {
                (self.keys[self.at], self.public_port) = (new_key(), 0);
            }
            let left = terms.until.unix().saturating_sub(now());
            sleep(SPREAD.min(left / 6).mul_f64(rand::random())).await;
        }
    }

    pub async fn leave(&mut self) {
        if self.registered.is_some() {
            let _ = self.members[self.at].disconnect().await;
        }
    }

    /// The old addresses stay if this fails: names resolve through the tunnel, which may be dead.
    async fn look_up(&mut self, at: usize) {
        let mut fresh = self.members[at].client.clone();
        fresh.addresses.clear();
        if let Ok(found) = fresh.look_up().await {
            self.members[at].client.addresses = found;
            let servers =
                self.members.iter().flat_map(|member| &member.client.addresses).chain(&self.stun);
            let _ = self.updates.send(Update::Servers(servers.copied().collect())).await;
        }
    }

    async fn obtain(&mut self) -> Result<Terms, Error> {
        let (mut backoff, mut hold_secs, mut failures, mut barred) = (Backoff::default(), 0, 0, 0);
        loop {
            let failure = match self.attempt(hold_secs).await {
                Ok(terms) => return Ok(terms),
                Err(failure) => failure,
            };
            let code = failure.code();
            self.has_reached |= code.is_some();
            if let Some(error) =
                failure.refusal().filter(|error| error.code == Code::InsufficientCohort)
            {
                let progress = error
                    .waiting
                    .zip(error.floor)
                    .map(|(waiting, floor)| Progress::Waiting { waiting, floor });
                self.show(progress.unwrap_or(Progress::Trouble { message: failure.to_string() }))
                    .await;
                // Ours has held the request already; another coordinator may not have.
                if std::mem::replace(&mut hold_secs, HOLD_SECS) > 0 {
                    sleep(if error.floor.is_some() { BETWEEN_HOLDS } else { backoff.next_wait() })
                        .await;
                }
                continue;
            }
            let message = format!("{}: {failure}", self.members[self.at].client.contact);
            let is_final = matches!(
                code,
                Some(
                    Code::InviteInvalid
                        | Code::InviteExhausted
                        | Code::InviteExpired
                        | Code::TokenInvalid
                )
            );
            (failures, barred) = (failures + 1, if is_final { barred + 1 } else { 0 });
            let is_hopeless = barred >= self.members.len()
                || !self.has_reached && failures >= FIRST_ROUNDS * self.members.len();
            if is_hopeless && !self.has_terms {
                return Err(Error::msg(message));
            } else if code != Some(Code::TokenExpired) {
                self.show(Progress::Trouble { message }).await;
            }
            if code.is_none() {
                self.look_up(self.at).await;
            }
            // Another coordinator means another exit, so one lost request is not reason enough.
            let stays = matches!(code, Some(Code::RateLimited | Code::TokenExpired))
                || self.has_terms && failures == 1;
            if !stays && self.members.len() > 1 {
                (self.at, self.registered, self.events) =
                    ((self.at + 1) % self.members.len(), None, None);
            }
            if stays || failures % self.members.len() == 0 {
                sleep(backoff.next_wait().max(failure.retry_after().unwrap_or_default())).await;
            }
        }
    }

    async fn attempt(&mut self, hold_secs: u64) -> Result<Terms, Failure> {
        let (hops, client) = (self.settings.hops, &self.members[self.at].client);
        let first = *client.addresses.first().context("its name did not resolve")?;
        let own =
            client.own_address(Ipv6Addr::UNSPECIFIED.into(), &self.settings.interface).await?;
        if self.public_port == 0 && !self.settings.interface.is_empty() {
            self.public_port = self.new_port.insert(Port::open()?).number;
        }
        // Asked every time, which also keeps the mapping alive while the cohort fills.
        if let Some(port) = self.new_port.as_ref().filter(|_| hops > 0) {
            let server = self.stun.or(self.members[self.at].reached_at).unwrap_or(first);
            self.public_port = port.mapped(server).await.unwrap_or(self.public_port);
        }
        let credentials = Credentials {
            wg_public_key: Some(self.keys[self.at].public_key()),
            region: self.region.clone(),
            ..Credentials::default()
        };
        let offer = Offer {
            address: (own, self.public_port).into(),
            can_exit: false,
            capacity: 0,
            credentials,
        };
        let member = &mut self.members[self.at];
        if member.must_register() || self.registered.as_ref() != Some(&offer) {
            member.register(&offer).await?;
            self.has_reached = true;
            if self.registered.replace(offer).is_none() {
                let _ = self.updates.send(Update::Registered).await;
            }
        }
        let route = Route {
            multi_hop: hops > 0,
            hops: (hops > 1).then_some(hops),
            hold_secs: Some(hold_secs),
        };
        let terms = Terms::check(member.request_match(route).await?, member, &self.keys[self.at])?;
        let found = terms.hops;
        // A shorter path would show our address to more than the user has agreed to.
        Ok((found >= hops).then_some(terms).with_context(|| {
            format!("it has {found} usable forwarders, and --hops asks for {hops}")
        })?)
    }

    /// Returns when the coordinator wants to hear from us.
    async fn hold(&mut self, terms: &Terms) {
        let (member, mut backoff) = (&mut self.members[self.at], Backoff::default());
        loop {
            if self.events.is_none() {
                self.events = member.events().await.ok();
            }
            let event = match &mut self.events {
                Some(events) => timeout(HEARTBEAT, events.next()).await.ok().map(Result::ok),
                None => Some(None),
            };
            match event {
                Some(Some(Event::CohortRotated { rotation })) if rotation.old == terms.cohort => {
                    return;
                }
                Some(Some(_)) => continue,
                Some(None) => {
                    self.events = None;
                    sleep(backoff.next_wait()).await;
                }
                None => backoff = Backoff::default(),
            }
            let is_forgotten =
                member.heartbeat().await.is_err_and(|failure| failure.code().is_some());
            if is_forgotten && member.must_register() {
                return;
            }
        }
    }

    async fn show(&mut self, progress: Progress) {
        if self.shown.replace(progress.clone()).as_ref() != Some(&progress) {
            let _ = self.updates.send(Update::Progress(progress)).await;
        }
    }
}

/// By the wall clock, which goes on while a laptop sleeps.
async fn until_nearly(deadline: Duration) {
    let due = deadline.saturating_sub(UNPROMPTED.min(deadline.saturating_sub(now()) / 3));
    loop {
        sleep(Duration::from_secs(1)).await;
        if now() >= due {
            return;
        }
    }
}
