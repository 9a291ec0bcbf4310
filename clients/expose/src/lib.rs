//! `penstock expose`: the Netbore agent. It needs neither io_uring nor root.
#![forbid(unsafe_code)]

mod api;
mod backlog;
mod edge;
mod exchange;
mod failure;
mod handshake;
mod journal;
mod lease;
mod link;
mod memory;
mod origin;
mod relay;
mod request;
pub mod response;
mod streams;
mod wakers;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::time::Duration;

use anyhow::{Error, Result, bail};
use failure::{Failure, Reason};
use futures_util::{StreamExt, stream};
pub use journal::{Journal, Style};
use lease::Lease;
use origin::Pool;
use penstock_control::Backoff;
use penstock_control::config::agent::{self, Credential, Origin};
use penstock_control::runtime::{self, StopSignals};
use penstock_control::tls::{self, Trust};
use penstock_control::web::Url;
use relay::Relay;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until, timeout};

/// With jitter, the longest wait is 30 s.
const BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(20));
/// A link that lasts this long makes the waits start over.
const STEADY: Duration = Duration::from_secs(3);
/// Enough for an edge that is still starting. One that has never answered is likelier a typo.
const FIRST_ATTEMPTS: usize = 4;
/// An edge cannot have us make links faster than this, or keep more of the old ones.
const MOVE_GAP: Duration = Duration::from_millis(250);
const MAX_OLD_LINKS: usize = 16;
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Options {
    pub control: Url,
    /// Dialled in place of the control URL's host and port, for the API and the link alike.
    pub control_address: Option<SocketAddr>,
    /// For the edge, and for an origin with TLS.
    pub trust: Trust,
    pub credential: Option<Credential>,
    pub name: Option<String>,
    pub agent_id: Option<String>,
    /// It offers no extension.
    pub is_plain: bool,
    pub origin: Origin,
    pub host_header: Option<String>,
    /// Where a `name`'s recreate token outlives a crash.
    pub state_dir: Option<PathBuf>,
}

impl Options {
    /// Anonymous, under a random name.
    pub fn new(control: Url, trust: Trust, origin: Origin) -> Self {
        Self {
            control,
            control_address: None,
            trust,
            credential: None,
            name: None,
            agent_id: None,
            is_plain: false,
            origin,
            host_header: None,
            state_dir: None,
        }
    }
}

/// Serves on this thread until a signal.
pub fn run(options: Options, journal: Journal) -> Result<()> {
    runtime::raise_file_limit();
    penstock_aead::choose(true);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    // Waking a task costs less than waking the future that `block_on` has.
    let served = runtime.block_on(runtime.spawn(async move {
        let mut signals = StopSignals::new()?;
        let served = serve(&options, &journal, signals.received()).await;
        journal.finish();
        served
    }));
    // A name's lookup cannot be cancelled, and is not worth waiting for.
    runtime.shutdown_background();
    served?
}

/// Keeps one anonymous tunnel bound, and prints nothing. Only a viewer would have it dial its
/// origin, which is the discard port.
pub async fn hold(control_url: &str, ca_file: &Path) -> Result<Infallible> {
    let control = agent::control_url(control_url).map_err(Error::msg)?;
    let trust = tls::only(tls::read_certificates(ca_file)?);
    let origin = Origin { host: "127.0.0.1".into(), port: 9, has_tls: false };
    let (options, journal) = (Options::new(control, trust, origin), Journal::default());
    keep(&mut Lease::open(&options, &journal).await, &options, &journal).await
}

/// Gives the name back at `stop`. It fails only if the tunnel never comes up, or is deleted.
pub async fn serve(options: &Options, journal: &Journal, stop: impl Future) -> Result<()> {
    let mut lease = Lease::open(options, journal).await;
    tokio::select! {
        Err(error) = keep(&mut lease, options, journal) => return Err(error),
        _ = stop => {}
    }
    let _ = timeout(GOODBYE_TIMEOUT, lease.release()).await;
    Ok(())
}

/// Links that an edge is draining are carried beside the one that has taken their place.
async fn keep(lease: &mut Lease<'_>, options: &Options, journal: &Journal) -> Result<Infallible> {
    let (sender, mut receiver) = mpsc::channel(MAX_OLD_LINKS);
    let old_links = stream::poll_fn(|cx| receiver.poll_recv(cx));
    let drain = old_links
        .for_each_concurrent(MAX_OLD_LINKS, |mut relay: Box<Relay<'_>>| async move {
            while relay.run().await.is_none() {}
        });
    tokio::select! {
        biased;
        failed = keep_linked(lease, options, journal, &sender) => failed,
        () = drain => unreachable!("the sender is still there"),
    }
}

async fn keep_linked<'a>(
    lease: &mut Lease<'_>,
    options: &Options,
    journal: &'a Journal,
    old_links: &mpsc::Sender<Box<Relay<'a>>>,
) -> Result<Infallible> {
    let mut backoff = BACKOFF;
    let (mut attempts, mut published, mut last_trouble) = (0, None, String::new());
    loop {
        attempts += 1;
        // Boxed, so that a tunnel that is up keeps no room for handshakes.
        let trouble = match Box::pin(lease.connect()).await {
            Ok((link, terms)) => {
                announce(lease, &mut published, options, journal);
                last_trouble.clear();
                let since = Instant::now();
                let mut relay = Box::new(Relay::new(link, terms, Pool::new(options), journal));
                let Some(end) = carry(&mut relay, lease).await else {
                    journal.note("The edge is being upgraded or drained. Making a new link.");
                    let _ = old_links.try_send(relay);
                    sleep_until(since + MOVE_GAP).await;
                    continue;
                };
                if end.reason == Reason::Deleted {
                    bail!("the tunnel was deleted at the edge, or taken over by a newer agent");
                } else if since.elapsed() >= STEADY {
                    backoff = BACKOFF;
                }
                format!("The link to the edge is lost: {end}. Reconnecting.")
            }
            Err(failure) if published.is_some() => format!("Still trying: {failure}"),
            Err(failure) if failure.reason == Reason::Passing && attempts < FIRST_ATTEMPTS => {
                format!("Still trying: {failure}")
            }
            Err(failure) => bail!("{failure}"),
        };
        if trouble != last_trouble {
            journal.note(&trouble);
            last_trouble = trouble;
        }
        sleep(backoff.next_wait()).await;
    }
}

fn announce(lease: &Lease<'_>, last: &mut Option<String>, options: &Options, journal: &Journal) {
    let Some(grant) = lease.grant() else { return };
    let url = grant.public_url();
    let note = match last.replace(url.clone()) {
        Some(old) if old == url => return journal.note(&format!("Reconnected as {url}.")),
        Some(old) => format!("The address has CHANGED: {old} is no longer ours, and it is {url}."),
        None => format!("Publishing {}. Ctrl-C stops.", options.origin),
    };
    journal.publish(url, grant.tunnel_id.clone());
    journal.note(&note);
}

/// Relays until the link ends, and keeps the recreate token fresh meanwhile.
async fn carry(relay: &mut Relay<'_>, lease: &mut Lease<'_>) -> Option<Failure> {
    let mut relay = pin!(relay.run());
    loop {
        tokio::select! {
            biased;
            end = &mut relay => return end,
            () = sleep_until(lease.renew_at) => {}
        }
        let mut renewal = Box::pin(lease.renew());
        tokio::select! {
            end = &mut relay => {
                // Its request may have retired the old token already.
                renewal.await;
                return end;
            }
            () = &mut renewal => {}
        }
    }
}
