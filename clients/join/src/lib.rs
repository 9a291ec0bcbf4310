//! `penstock join`: a BiBeam client that runs the tunnel itself, or writes a file for a stock app.
#![forbid(unsafe_code)]

mod dns;
mod port;
mod profile;
mod routes;
mod seeker;
mod terms;
mod tunnel;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use ipnet::IpNet;
use penstock_bibeam::Moment;
use penstock_control::bibeam::{Client, Contact, Member};
use penstock_control::config::values::HostPort;
use penstock_control::runtime::{self, StopSignals};
use penstock_control::tls::Certificate;
use port::Port;
use profile::Profile;
pub use routes::clean_up;
use seeker::{Seeker, Update};
use serde::Serialize;
use terms::Terms;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, mpsc};
use tunnel::Tunnel;

const GOODBYE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Options {
    /// Tried in turn. If empty, those that this profile used last.
    pub coordinators: Vec<Contact>,
    pub certificates: Vec<Certificate>,
    pub state_dir: PathBuf,
    /// Each name is a member of its own.
    pub name: String,
    pub region: Option<String>,
    pub mode: Mode,
}

pub enum Mode {
    Tunnel(TunnelOptions),
    /// With `renew`, it stays to keep the file valid.
    File {
        renew: bool,
    },
}

#[derive(Clone, Default)]
pub struct TunnelOptions {
    pub interface: String,
    pub hops: usize,
    /// A new WireGuard key for each cohort, and with it a new exit and addresses.
    pub shuffle: bool,
    pub routes: bool,
    pub dns: bool,
    /// `None` asks the coordinator.
    pub stun: Option<HostPort>,
}

#[derive(Clone, PartialEq, Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Progress {
    Waiting {
        waiting: usize,
        floor: usize,
    },
    /// It keeps trying.
    Trouble {
        message: String,
    },
    /// `renewed` says that only the time has changed.
    Connected {
        endpoint: SocketAddr,
        hops: usize,
        addresses: Vec<IpNet>,
        until: Moment,
        renewed: bool,
    },
    File {
        file: String,
        until: Moment,
        renewed: bool,
    },
}

/// Returns on a signal, or in file mode when the file is done. Once a tunnel is up, no failure
/// ends this: that would let traffic out in the clear.
pub fn run(options: Options, mut show: impl FnMut(Progress) -> Result<()>) -> Result<()> {
    let profile = Profile::open(&options.state_dir, &options.name, options.coordinators)?;
    runtime::block_on(async {
        let (mut signals, mut hangup) = (StopSignals::new()?, signal(SignalKind::hangup())?);
        let (mut tunnel, settings) = match &options.mode {
            Mode::Tunnel(settings) => {
                (Some(Tunnel::open(settings, &options.state_dir).await?), settings.clone())
            }
            Mode::File { .. } => (None, TunnelOptions::default()),
        };
        // A file keeps its key, so that running this again renews the one that the app has.
        let key = if tunnel.is_some() { seeker::new_key() } else { profile.file_key.clone() };
        let member = |contact: &Contact| {
            Member::new(
                Client::new(contact.clone(), options.certificates.clone()),
                profile.identity.clone(),
                Vec::new(),
            )
        };
        let ((sender, mut updates), stalled) = (mpsc::channel(1), Arc::new(Notify::new()));
        let members = profile.coordinators.iter().map(member).collect();
        let mut seeker =
            Seeker::new(members, key, options.region, settings, sender, stalled.clone());

        let mut current: Option<Terms> = None;
        let follow = async {
            loop {
                let update = tokio::select! {
                    () = signals.received() => return Ok(()),
                    _ = hangup.recv() => return Ok(()),
                    Some(update) = updates.recv() => update,
                    Some(progress) = async { Some(tunnel.as_mut()?.watch().await) } => {
                        if let Progress::Trouble { .. } = progress {
                            stalled.notify_waiters();
                        }
                        Update::Progress(progress)
                    }
                };
                let is_up = tunnel.is_some() && current.is_some();
                let outcome = match update {
                    Update::Progress(progress) => Ok(Some(progress)),
                    Update::Registered => profile.save().map(|()| None),
                    Update::Servers(servers) => match &mut tunnel {
                        Some(tunnel) => tunnel.set_servers(servers).await.map(|()| None),
                        None => Ok(None),
                    },
                    Update::Terms(terms, port) => {
                        adopt(&mut current, *terms, port, tunnel.as_mut()).await
                    }
                };
                match outcome {
                    Err(error) if is_up => {
                        show(Progress::Trouble { message: format!("{error:#}") })?
                    }
                    outcome => outcome?.map_or(Ok(()), &mut show)?,
                }
                if let (Mode::File { renew: false }, Some(_)) = (&options.mode, &current) {
                    return Ok(());
                }
            }
        };
        let result = tokio::select! {
            result = follow => result,
            error = seeker.run() => Err(error),
        };
        // A file stays valid without us, so only a tunnel says goodbye.
        if let Some(tunnel) = tunnel {
            let _ = tokio::time::timeout(GOODBYE_TIMEOUT, seeker.leave()).await;
            tunnel.close().await;
        }
        result
    })
}

/// Returns what there is to tell the user now.
async fn adopt(
    current: &mut Option<Terms>,
    terms: Terms,
    port: Option<Port>,
    tunnel: Option<&mut Tunnel>,
) -> Result<Option<Progress>> {
    let renewed = current.as_ref().is_some_and(|old| old.differs_only_in_time(&terms));
    let is_news = current.as_ref() != Some(&terms);
    let terms = current.insert(terms);
    let Some(tunnel) = tunnel else {
        return Ok(is_news.then(|| Progress::File {
            file: terms.file(),
            until: terms.until,
            renewed,
        }));
    };
    tunnel.apply(terms, port).await?;
    Ok(is_news.then(|| tunnel.announce(terms, renewed)).flatten())
}
