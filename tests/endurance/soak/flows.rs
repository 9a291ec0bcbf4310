//! Traffic through each role. Random bytes go to an echo, and every one that returns is compared.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use penstock_lab::Host;
use penstock_lab::aero::{self, Bridge, Guest};
use penstock_lab::pilot::Driver;
use penstock_pilot::beacon::wire;
use penstock_pilot::{NodeId, driver};
use rand::{Rng, RngExt};
use tungstenite::Message;

use super::stage::{EDGE, FORWARD_PORT, SIDE_TARGET, Stage};
use super::{Run, echo};
use crate::support::traffic::udp_socket;
use crate::support::*;

const TIMEOUT: Duration = Duration::from_secs(10);
const DATAGRAM_TIMEOUT: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(100);
const STREAM_LEN: usize = 60_000;
/// A connection is replaced after this many, on average.
const EXCHANGES: u32 = 20;

/// Sends the bytes, and appends what returns, even if it then fails.
type Link<'a> = Box<dyn FnMut(&[u8], &mut Vec<u8>) -> Result<()> + 'a>;

pub struct Flow<'a> {
    pub name: &'static str,
    max_len: usize,
    open: Box<dyn Fn() -> Result<Link<'a>> + Sync + 'a>,
    record: Mutex<Record>,
}

#[derive(Default)]
struct Record {
    /// When the latest exchange that came back whole had begun.
    carried: Option<Instant>,
    error: String,
    bytes: usize,
    connections: usize,
    breaks: usize,
    undisturbed_breaks: usize,
}

pub fn all(stage: &Stage) -> Vec<Flow<'_>> {
    let (guest, beacon) = (Mutex::new(Guest::new().unwrap()), beacon_sockets(stage));
    guest.lock().unwrap().configure().unwrap();
    vec![
        Flow::new("wireguard tcp", STREAM_LEN, || tcp(&stage.wireguard, TARGET, echo::PORT)),
        Flow::new("wireguard tcp, ipv6", STREAM_LEN, || {
            tcp(&stage.wireguard, TARGET_V6, echo::PORT)
        }),
        Flow::new("wireguard udp", 3000, || udp(&stage.wireguard, TARGET)),
        Flow::new("user-space exit tcp", STREAM_LEN, || {
            tcp(&stage.rootless, SIDE_TARGET, echo::PORT)
        }),
        Flow::new("user-space exit udp", 3000, || udp(&stage.rootless, SIDE_TARGET)),
        Flow::new("dns", 1, || dns(&stage.wireguard)),
        Flow::new("bibeam exit", STREAM_LEN, || tcp(&stage.bibeam, TARGET, echo::PORT)),
        Flow::new("bibeam forwarder", STREAM_LEN, || tcp(&stage.forwarder, TARGET, echo::PORT)),
        Flow::new("pilot nodes", STREAM_LEN, || pilot(stage)),
        Flow::new("pilot beacon", 1200, move || relay(&beacon)),
        Flow::new("half-tunnel", STREAM_LEN, || {
            tcp(&stage.side().exit.host, "127.0.0.1", FORWARD_PORT)
        }),
        Flow::new("netbore", 5 * STREAM_LEN, || netbore(stage)),
        Flow::new("aero", STREAM_LEN, move || aero(stage, &mut guest.lock().unwrap())),
        Flow::new("websocket echo", STREAM_LEN, || websocket(stage)),
    ]
}

impl<'a> Flow<'a> {
    fn new(
        name: &'static str,
        max_len: usize,
        open: impl Fn() -> Result<Link<'a>> + Sync + 'a,
    ) -> Self {
        Self { name, max_len, open: Box::new(open), record: Mutex::default() }
    }

    pub fn carry(&self, run: &Run) {
        let mut rng = run.rng(self.name);
        while run.goes_on() {
            if let Err(error) = self.converse(&mut rng, run) {
                let mut record = self.record.lock().unwrap();
                (record.breaks, record.error) = (record.breaks + 1, format!("{error:#}"));
                if !run.is_disturbed.load(Relaxed) {
                    record.undisturbed_breaks += 1;
                    run.note(format_args!(
                        "    {} broke between disturbances: {error:#}",
                        self.name
                    ));
                }
                drop(record);
                sleep(5 * PAUSE);
            }
        }
    }

    fn converse(&self, rng: &mut impl Rng, run: &Run) -> Result<()> {
        let mut link = (self.open)()?;
        self.record.lock().unwrap().connections += 1;
        while run.goes_on() && !rng.random_ratio(1, EXCHANGES) {
            let (mut sent, mut back) = (vec![0; rng.random_range(1..=self.max_len)], Vec::new());
            rng.fill_bytes(&mut sent);
            let (begun, outcome) = (Instant::now(), link(&sent, &mut back));
            if !sent.starts_with(&back) || outcome.is_ok() && back.len() < sent.len() {
                let same = sent.iter().zip(&back).take_while(|(one, other)| one == other).count();
                let (name, sent, back) = (self.name, sent.len(), back.len());
                run.fail(format_args!(
                    "{name}: {back} bytes came back for {sent}, and only the first {same} are right"
                ));
                return Ok(());
            }
            outcome?;
            let mut record = self.record.lock().unwrap();
            (record.carried, record.bytes) = (Some(begun), record.bytes + sent.len());
            drop(record);
            sleep(PAUSE);
        }
        Ok(())
    }

    pub fn has_carried_since(&self, since: Instant) -> Result<()> {
        let record = self.record.lock().unwrap();
        ensure!(record.carried >= Some(since), "{} has not recovered: {}", self.name, record.error);
        Ok(())
    }
}

pub fn report(flows: &[Flow]) {
    println!(
        "\n{:<24} {:>14} {:>12} {:>8} {:>22}",
        "Flow", "Bytes checked", "Connections", "Breaks", "Between disturbances"
    );
    for Flow { name, record, .. } in flows {
        let Record { bytes, connections, breaks, undisturbed_breaks, .. } = *record.lock().unwrap();
        println!("{name:<24} {bytes:>14} {connections:>12} {breaks:>8} {undisturbed_breaks:>22}");
    }
}

fn connect(host: &Host, address: &str, port: u16) -> Result<TcpStream> {
    let stream = host.enter(|| TcpStream::connect_timeout(&(ip(address), port).into(), TIMEOUT))?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    Ok(stream)
}

fn tcp<'a>(host: &Host, address: &str, port: u16) -> Result<Link<'a>> {
    let mut stream = connect(host, address, port)?;
    Ok(Box::new(move |sent, back| {
        stream.write_all(sent)?;
        (&stream).take(sent.len() as u64).read_to_end(back)?;
        ensure!(back.len() == sent.len(), "the stream ended");
        Ok(())
    }))
}

/// Each link has a new socket, so nothing that was given up on can arrive late.
fn udp<'a>(host: &Host, address: &str) -> Result<Link<'a>> {
    let socket = udp_socket(host, (ip("0.0.0.0"), 0));
    socket.connect((address, echo::PORT))?;
    Ok(Box::new(move |sent, back| {
        socket.send(sent)?;
        receive(&socket).map(|datagram| *back = datagram)
    }))
}

fn receive(socket: &UdpSocket) -> Result<Vec<u8>> {
    let mut buffer = [0; 4096];
    socket.set_read_timeout(Some(DATAGRAM_TIMEOUT))?;
    let len = socket.recv(&mut buffer)?;
    Ok(buffer[..len].to_vec())
}

/// The byte is a label of the name, which the answer repeats.
fn dns<'a>(host: &Host) -> Result<Link<'a>> {
    let socket = udp_socket(host, (ip("0.0.0.0"), 0));
    socket.connect("10.77.0.1:53")?;
    Ok(Box::new(move |sent, back| {
        let label = hex::encode(sent);
        let question = [b"\x02", label.as_bytes(), b"\x06target\x04test\0\0\x01\0\x01"].concat();
        socket.send(&[&[0, 7, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0], &question[..]].concat())?;
        let answer = receive(&socket)?;
        ensure!(answer.get(3).is_some_and(|flags| flags & 15 != 2), "the resolver was not reached");
        let is_right = answer
            .get(12..)
            .is_some_and(|rest| rest.starts_with(&question) && rest.ends_with(&[198, 51, 100, 2]));
        back.extend(sent.iter().filter(|_| is_right));
        Ok(())
    }))
}

/// From the side's node to the echo of the edge's, which registered first.
fn pilot<'a>(stage: &Stage) -> Result<Link<'a>> {
    let mut driver = Driver::connect(&stage.side().exit.host, 1)?;
    driver.socket.set_read_timeout(Some(TIMEOUT))?;
    let stream = driver.dial(NodeId(1), echo::PORT)?;
    Ok(Box::new(move |sent, back| {
        driver.write(driver::SEND, &[&stream, sent])?;
        while back.len() < sent.len() {
            back.extend(driver.receive()?);
        }
        Ok(())
    }))
}

const RELAYED: [NodeId; 2] = [NodeId(0x0100_0000), NodeId(0x0100_0001)];

/// They last, since an id cannot move at once.
fn beacon_sockets(stage: &Stage) -> [UdpSocket; 2] {
    RELAYED.map(|_| {
        let socket = udp_socket(&stage.user, (ip("0.0.0.0"), 0));
        socket.connect((EDGE, 9001)).unwrap();
        socket
    })
}

fn relay<'a>(sockets: &[UdpSocket; 2]) -> Result<Link<'a>> {
    let [from, to] = [sockets[0].try_clone()?, sockets[1].try_clone()?];
    for (socket, id) in sockets.iter().zip(RELAYED) {
        socket.send(&wire::discover(id))?;
        receive(socket)?;
    }
    Ok(Box::new(move |sent, back| {
        let header = [&[6], &RELAYED[0].0.to_be_bytes()[..]].concat();
        from.send(&wire::relay(RELAYED[0], RELAYED[1], sent))?;
        *back = receive(&to)?.strip_prefix(&header[..]).context("a late answer came")?.to_vec();
        Ok(())
    }))
}

fn netbore(stage: &Stage) -> Result<Link<'_>> {
    Ok(Box::new(|sent, back| {
        std::fs::write(stage.user.path("body"), sent)?;
        let output = stage.user.output(stage.curl().args([
            "--data-binary",
            "@body",
            "https://app.tunnel.test/",
        ]))?;
        *back = output.stdout;
        // Starting curl costs more than the request does.
        sleep(3 * PAUSE);
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
        Ok(())
    }))
}

fn aero<'a>(stage: &Stage, guest: &mut Guest) -> Result<Link<'a>> {
    if guest.bridge.as_ref().is_none_or(Bridge::has_ended) {
        let proxy = SocketAddr::new(ip(EDGE), 8090);
        guest.attach(stage.user.enter(|| aero::dial(proxy, "/l2?token=k"))?, 0.0)?;
    }
    tcp(&guest.host, TARGET, echo::PORT)
}

fn websocket<'a>(stage: &Stage) -> Result<Link<'a>> {
    let upgraded =
        tungstenite::client(format!("ws://{EDGE}:8090/echo"), connect(&stage.user, EDGE, 8090)?);
    let mut socket = upgraded.map_err(|error| anyhow!("{error}"))?.0;
    Ok(Box::new(move |sent, back| {
        socket.send(Message::binary(sent.to_vec()))?;
        loop {
            if let Message::Binary(bytes) = socket.read()? {
                back.extend(bytes);
                return Ok(());
            }
        }
    }))
}
