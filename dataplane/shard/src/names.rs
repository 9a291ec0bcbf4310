//! The resolver process. The C library reads files to look a name up, and the data plane may not.
//!
//! A question is the name, ended by a shutdown. The answer is an address on each line.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, Signal};
use penstock_sandbox::{Profile, hatch};

/// The hidden subcommand by which this executable becomes the resolver.
pub const RESOLVER_COMMAND: &str = "resolver";
/// Well over what a data plane asks at once.
const MAX_QUESTIONS: usize = 1024;
/// `NI_MAXHOST`.
const MAX_NAME_LEN: u64 = 1025;
const MAX_ANSWER_LEN: u64 = 64 << 10;

/// The data plane's way to its resolver, which ends when this is dropped.
pub struct Names(OwnedFd);

impl Names {
    pub fn start() -> Result<Self> {
        let (theirs, ours) = hatch::open()?;
        let started = penstock_sandbox::own_program(RESOLVER_COMMAND).stdin(theirs).spawn();
        started.map(|_| Self(ours)).context("the resolver could not be started")
    }

    /// Waits for as long as the C library does.
    pub fn look_up(&self, name: &str, port: u16) -> Vec<SocketAddr> {
        let mut answer = String::new();
        let _ = self.connect().and_then(|mut stream| {
            stream.write_all(name.as_bytes())?;
            stream.shutdown(std::net::Shutdown::Write)?;
            stream.take(MAX_ANSWER_LEN).read_to_string(&mut answer)
        });
        let lines = answer.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        lines.filter_map(|line| Some((line.parse::<IpAddr>().ok()?, port).into())).collect()
    }

    fn connect(&self) -> io::Result<UnixStream> {
        hatch::connect(&self.0).inspect_err(|error| {
            // A sandboxed process can start no other. Control starts both afresh.
            if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) {
                tracing::error!("the resolver has gone, so the data plane ends too");
                std::process::exit(1);
            }
        })
    }
}

/// Answers the data plane on `hatch` until that has gone.
pub fn run_resolver(hatch: OwnedFd) -> Result<()> {
    SigSet::from_iter([Signal::SIGINT, Signal::SIGHUP]).thread_block()?;
    rustix::thread::set_name(c"penstock-names")?;
    penstock_sandbox::confine(Profile::Resolver)?;
    let places = Arc::new(());
    loop {
        match hatch::accept(&hatch) {
            Ok(Some(stream)) if Arc::strong_count(&places) <= MAX_QUESTIONS => {
                let place = places.clone();
                let _ = std::thread::Builder::new().spawn(move || (answer(&stream), place));
            }
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(()),
            Err(error) => return Err(error).context("the resolver lost its data plane"),
        }
    }
}

fn answer(mut stream: &UnixStream) -> io::Result<()> {
    let name = io::read_to_string(stream.take(MAX_NAME_LEN))?;
    let found = (name, 0).to_socket_addrs();
    penstock_sandbox::log_refusals();
    stream.write_all(String::from_iter(found?.map(|to| format!("{}\n", to.ip()))).as_bytes())
}
