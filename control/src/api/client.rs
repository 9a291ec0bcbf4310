//! The commands' side.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use penstock_link::Activity;
use serde::de::DeserializeOwned;

use super::{
    CredentialRequest, Envelope, InviteRequest, PeerRequest, Request, Status, StoreRequest,
    UpgradeRequest, Upgraded, VERSION, socket_path,
};
use crate::bibeam::coordinator::Desk;
use crate::config::{self, Config, Source};
use crate::store::{Store, archive};
use crate::wireguard::book::Book;
use crate::{appliance, host, netbore, socket_file};

/// How long to wait for another command, or a starting exit, to let go of the store.
const STORE_PATIENCE: Duration = Duration::from_secs(30);

/// The one that a config file describes, running or not.
pub struct Appliance {
    /// Read once: it may be a pipe.
    source: Option<Source>,
    /// The file was asked for, and is not just the system's.
    is_named: bool,
    state_dir: PathBuf,
}

/// Who took a request.
#[derive(Clone, Copy, PartialEq)]
pub enum Reached {
    Running,
    /// Only the store. The change applies at the next `up`.
    Stored,
    /// Only the store, while a data plane without control carries on with the old state.
    StoredBehindDataPlane,
}

#[derive(serde::Serialize)]
pub struct Checked {
    pub config: Option<PathBuf>,
    pub roles: Vec<&'static str>,
    pub peers: usize,
}

pub(crate) enum Access {
    Socket(UnixStream),
    Store(Store),
}

/// The running exit's socket or, if none is running, the store.
pub(crate) fn access(state_dir: &Path) -> Result<Access> {
    let deadline = Instant::now() + STORE_PATIENCE;
    while Instant::now() < deadline {
        if let Some(stream) = connect(state_dir)? {
            return Ok(Access::Socket(stream));
        } else if let Some(store) = Store::open(state_dir)? {
            return Ok(Access::Store(store));
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    bail!("another process holds the store in {} and does not answer; stop it", state_dir.display())
}

/// For a control that has the socket already.
pub(crate) fn await_store(state_dir: &Path) -> Result<Store> {
    let deadline = Instant::now() + STORE_PATIENCE;
    loop {
        match Store::open(state_dir)? {
            Some(store) => return Ok(store),
            None if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(2)),
            None => bail!("another process holds the store in {}; stop it", state_dir.display()),
        }
    }
}

fn connect(state_dir: &Path) -> Result<Option<UnixStream>> {
    let path = socket_path(state_dir);
    socket_file::connect(&path).with_context(|| {
        format!("{} cannot be reached; run as the user that runs `penstock up`", path.display())
    })
}

fn call<T: DeserializeOwned>(stream: UnixStream, request: Request) -> Result<T> {
    try_call(stream, request)?.context(
        "the exit stopped before it answered; the request may or may not have been carried out",
    )
}

/// `None` if the exit hangs up without an answer.
fn try_call<T: DeserializeOwned>(mut stream: UnixStream, request: Request) -> Result<Option<T>> {
    let (request, mut line) =
        (serde_json::to_string(&Envelope { version: VERSION, request })? + "\n", String::new());
    let _ = stream
        .write_all(request.as_bytes())
        .and_then(|()| BufReader::new(stream).read_line(&mut line));
    if !line.ends_with('\n') {
        return Ok(None);
    }
    serde_json::from_str::<Result<T, String>>(&line)?.map(Some).map_err(Error::msg)
}

impl Appliance {
    pub fn find(config: Option<&Path>) -> Result<Self> {
        Self::of(config::read(config)?, config.is_some())
    }

    /// For a caller that has read the file.
    pub fn of(source: Option<Source>, is_named: bool) -> Result<Self> {
        Ok(Self { state_dir: config::find_state_dir(source.as_ref())?, source, is_named })
    }

    /// That in the directory which systemd gives a service, whatever the config has come to say.
    pub fn of_service() -> Option<Self> {
        std::env::var_os("STATE_DIRECTORY")?;
        Some(Self { state_dir: config::find_state_dir(None).ok()?, source: None, is_named: false })
    }

    pub fn status(&self) -> Result<Status> {
        call(self.running()?, Request::Status)
    }

    pub fn reload(&self) -> Result<()> {
        call(self.running()?, Request::Reload(self.rereadable()?))
    }

    /// Returns once `program` serves, or has failed to.
    pub fn upgrade(&self, program: PathBuf, drain: Duration) -> Result<Upgraded> {
        let request = UpgradeRequest { program, config: self.rereadable()?, drain };
        call(self.running()?, Request::Upgrade(request))
    }

    fn rereadable(&self) -> Result<Option<PathBuf>> {
        self.source
            .as_ref()
            .filter(|_| self.is_named)
            .map(|source| config::rereadable(&source.path))
            .transpose()
    }

    pub fn busiest(&self) -> Result<crate::live::Busiest> {
        call(self.running()?, Request::Busiest)
    }

    /// Returns once the host is as it was, saying whether there was anything to stop or undo.
    pub fn stop(&self) -> Result<bool> {
        if !Store::exists_in(&self.state_dir) {
            return Ok(false);
        }
        let mut was_running = false;
        // The exit holds the store until it has undone everything.
        let store = loop {
            match access(&self.state_dir)? {
                Access::Socket(stream) => {
                    try_call::<()>(stream, Request::Stop)?;
                    was_running = true;
                }
                Access::Store(store) => break store,
            }
        };
        Ok(appliance::clean_up(&self.state_dir, &store)? || was_running)
    }

    /// Checks the config, and its peers against the store's if that is there and not in use.
    pub fn check(&self) -> Result<Checked> {
        let mut config = self.config()?;
        let summary = Checked {
            config: config.path.clone(),
            roles: config.roles(),
            peers: config.wireguard.peers.len(),
        };
        if config.etcd.is_none()
            && Store::exists_in(&self.state_dir)
            && let Ok(Some(store)) = Store::open(&self.state_dir)
        {
            Book::open(&mut config, &store, false)?;
        }
        Ok(summary)
    }

    pub fn peers<T: DeserializeOwned>(&self, request: PeerRequest) -> Result<(T, Reached)> {
        if !Store::exists_in(&self.state_dir) {
            // Most likely `sudo` was forgotten, and a new store's clients could never connect.
            let interface = self.config()?.wireguard.interface;
            ensure!(
                !host::has_interface(&interface),
                "an exit is running on {interface}, but its state is not in {}; run this as the same \
                 user (`sudo`) and with the same -c FILE as `penstock up`",
                self.state_dir.display()
            );
        }
        let store = match access(&self.state_dir)? {
            Access::Socket(stream) => {
                return Ok((call(stream, Request::Peer(request))?, Reached::Running));
            }
            Access::Store(store) => store,
        };
        let mut config = self.config()?;
        request.check_role(&config)?;
        let store = store.join(&config)?;
        // Removing a stored peer is the cure for a clash with the file, so it must not trip on one.
        if let PeerRequest::Remove { name } = &request
            && store.peers()?.iter().any(|(stored, _)| stored == name)
        {
            config.wireguard.peers.clear();
        }
        let reached = self.stored();
        ensure!(
            reached == Reached::Stored
                || !matches!(request, PeerRequest::Set { reset_usage: true, .. }),
            "the data plane is counting usage without control; run `penstock up`, then this again"
        );
        let usage = store.usage()?;
        let activity = |key: &_| Activity {
            used_bytes: usage.get(key).copied().unwrap_or(0),
            ..Activity::default()
        };
        let (answer, _) = Book::open(&mut config, &store, false)?.handle(
            request,
            &config.wireguard,
            &store,
            activity,
        )?;
        Ok((serde_json::from_str(&answer)?, reached))
    }

    pub fn invites<T: DeserializeOwned>(&self, request: InviteRequest) -> Result<(T, Reached)> {
        if !Store::exists_in(&self.state_dir) {
            // So that a mistaken command makes no store.
            Desk::role(&self.config()?)?;
        }
        let store = match access(&self.state_dir)? {
            Access::Socket(stream) => {
                return Ok((call(stream, Request::Invite(request))?, Reached::Running));
            }
            Access::Store(store) => store,
        };
        let config = self.config()?;
        let store = store.join(&config)?;
        let answer = Desk::open(&config, &store)?.handle_stored(&request, &store)?;
        Ok((serde_json::from_str(&answer)?, Reached::Stored))
    }

    pub fn credentials<T: DeserializeOwned>(
        &self,
        request: CredentialRequest,
    ) -> Result<(T, Reached)> {
        let check_role = || self.config()?.netbore.context(netbore::NO_EDGE);
        if !Store::exists_in(&self.state_dir) {
            // So that a mistaken command makes no store.
            check_role()?;
        }
        let store = match access(&self.state_dir)? {
            Access::Socket(stream) => {
                return Ok((call(stream, Request::Credential(request))?, Reached::Running));
            }
            Access::Store(store) => store,
        };
        check_role()?;
        let store = store.join(&self.config()?)?;
        let reached = self.stored();
        Ok((serde_json::from_str(&netbore::handle_stored(&request, &store)?)?, reached))
    }

    pub fn store<T: DeserializeOwned>(&self, request: StoreRequest) -> Result<T> {
        let config = self.config();
        if !Store::exists_in(&self.state_dir) && matches!(request, StoreRequest::Export) {
            let has_etcd = config.as_ref().is_ok_and(|config| config.etcd.is_some());
            ensure!(
                has_etcd,
                "there is no store in {}; use the user and the -c FILE of `penstock up`",
                self.state_dir.display()
            );
        }
        match access(&self.state_dir)? {
            Access::Socket(stream) => call(stream, Request::Store(request)),
            Access::Store(store) => {
                let config = config?;
                Ok(serde_json::from_str(&request.handle(&config, &store.join(&config)?)?)?)
            }
        }
    }

    /// Returns how many rows it has written.
    pub fn import(&self, archive: &Source, replaces: bool) -> Result<usize> {
        let config = self.config()?;
        match access(&self.state_dir)? {
            Access::Store(store) if !self.has_data_plane() => {
                archive::import(&store.join(&config)?, archive, replaces)
            }
            _ => bail!("this store is in use; run `penstock down` first"),
        }
    }

    pub fn drain(&self, is_on: bool) -> Result<()> {
        call(self.running()?, Request::Drain(is_on))
    }

    pub fn state_dir(&self) -> &Path {
        &self.state_dir
    }

    fn config(&self) -> Result<Config> {
        Config::from_source(self.source.as_ref())
    }

    /// How far a change gets while control is not running.
    fn stored(&self) -> Reached {
        if self.has_data_plane() { Reached::StoredBehindDataPlane } else { Reached::Stored }
    }

    fn running(&self) -> Result<UnixStream> {
        connect(&self.state_dir)?.ok_or_else(|| {
            let directory = self.state_dir.display();
            if self.has_data_plane() {
                anyhow!("control is not running, but the data plane in {directory} is; `penstock up` re-attaches, `penstock down` stops it")
            } else {
                anyhow!("no exit is running with its state in {directory}; start one with `penstock up`, or use its user and -c FILE")
            }
        })
    }

    fn has_data_plane(&self) -> bool {
        matches!(socket_file::connect(&appliance::data_plane_socket(&self.state_dir)), Ok(Some(_)))
    }
}
