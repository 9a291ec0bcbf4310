//! Reaching the edge, for its API or for the link.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use penstock_control::web::Url;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::failure::{Failure, Reason};
use crate::{Options, origin};

/// For a call or a handshake, from the lookup on. The edge may take 3 s to contest a name.
const TIMEOUT: Duration = Duration::from_secs(15);
const SHUN_FOR: Duration = Duration::from_secs(60);

/// The addresses that have lately given no link, and when.
fn shunned() -> MutexGuard<'static, BTreeMap<SocketAddr, Instant>> {
    static SHUNNED: Mutex<BTreeMap<SocketAddr, Instant>> = Mutex::new(BTreeMap::new());
    let mut shunned = SHUNNED.lock().expect("no holder panics");
    shunned.retain(|_, since| since.elapsed() < SHUN_FOR);
    shunned
}

/// Has the name's other addresses tried first, since an edge that drains still answers.
pub fn shun(address: SocketAddr) {
    shunned().insert(address, Instant::now());
}

async fn connect(url: &Url) -> std::io::Result<TcpStream> {
    let mut addresses = origin::resolve(url.host(), url.port()).await?;
    addresses.sort_by_cached_key(|address| shunned().get(address).copied());
    origin::connect_any(&addresses).await
}

pub async fn dial(url: &Url, options: &Options) -> Result<TcpStream, Failure> {
    let is_control = (url.host(), url.port()) == (options.control.host(), options.control.port());
    let socket = match options.control_address.filter(|_| is_control) {
        Some(address) => origin::connect_any(&[address]).await,
        None => connect(url).await,
    };
    socket.map_err(|error| Failure::passing(format_args!("it cannot be reached: {error}")))
}

pub async fn in_time<T>(
    url: &Url,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let late = |_| Failure::passing(format_args!("no answer in {} s", TIMEOUT.as_secs()));
    let done = timeout(TIMEOUT, work).await.map_err(late).flatten();
    done.map_err(|failure| failure.within(format_args!("the edge at {}", url.authority())))
}

pub fn tls_failure(error: penstock_tls::Error) -> Failure {
    Failure::new(
        Reason::Mistake,
        error.to_string().replace("ca_file", "--ca-file or SSL_CERT_FILE"),
    )
}
