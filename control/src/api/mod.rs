//! How commands reach an exit: one JSON line each way on `control.sock` in the state directory.

mod aero;
mod bibeam;
mod client;
mod half_tunnel;
mod messages;
mod netbore;
mod pilot;
mod status;
mod store;
mod wireguard;

use std::path::{Path, PathBuf};

pub use aero::AeroStatus;
use anyhow::{Context, Result, ensure};
pub use bibeam::*;
pub(crate) use client::{Access, access, await_store};
pub use client::{Appliance, Checked, Reached};
pub use half_tunnel::*;
pub use messages::*;
pub use netbore::*;
pub use pilot::*;
use serde::{Deserialize, Serialize};
pub use status::*;
pub(crate) use store::stored_policy;
pub use store::{FleetStatus, StoreRequest};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::sync::watch;
pub use wireguard::*;

use crate::runtime::Caller;
use crate::socket_file::{self, Server};

const VERSION: u32 = 1;
const MAX_REQUEST_LEN: u64 = 64 << 10;

/// The version comes apart from the request, so that a mismatch can be named as such.
#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    version: u32,
    request: T,
}

/// The JSON of the answer, or why there is none.
pub(crate) type Answer = Result<String>;

fn socket_path(state_dir: &Path) -> PathBuf {
    state_dir.join("control.sock")
}

/// Each conversation holds a receiver of `talks` until its answer has been written.
pub(crate) fn serve(
    state_dir: &Path,
    caller: Caller<Request, Answer>,
    talks: watch::Sender<()>,
) -> Result<Server> {
    let path = socket_path(state_dir);
    let listener =
        socket_file::bind(&path).with_context(|| format!("{} cannot be made", path.display()))?;
    Ok(Server::start(path, listener, move |stream| {
        converse(stream, caller.clone(), talks.subscribe())
    })?)
}

async fn converse(
    mut stream: UnixStream,
    caller: Caller<Request, Answer>,
    _talk: watch::Receiver<()>,
) -> Option<()> {
    penstock_link::is_own_user(&stream).then_some(())?;
    let mut line = Vec::new();
    BufReader::new((&mut stream).take(MAX_REQUEST_LEN)).read_until(b'\n', &mut line).await.ok()?;
    let answer = match decode(&line) {
        Ok(request) => caller.call(request).await?,
        Err(error) => Err(error),
    };
    let line = match answer {
        Ok(json) => format!("{{\"Ok\":{json}}}\n"),
        Err(error) => format!("{}\n", serde_json::json!({ "Err": format!("{error:#}") })),
    };
    stream.write_all(line.as_bytes()).await.ok()
}

pub fn decode(line: &[u8]) -> Result<Request> {
    let envelope: Envelope<serde_json::Value> =
        serde_json::from_slice(line).context("this is not a request")?;
    ensure!(
        envelope.version == VERSION,
        "the running exit is another version of Penstock; restart it with this one"
    );
    serde_json::from_value(envelope.request)
        .context("the running exit does not know this request; restart it")
}
