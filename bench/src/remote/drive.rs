//! The end that decides what is run. CPU time and memory are the server's.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};

use anyhow::{Context, Result, ensure};
use penstock_lab::{Host, PATIENCE, Program};

use super::wire::{Line, Request, TOKEN_LEN, Task, VERSION, Welcome};
use super::{DRIVER_INSIDE, End, SERVER_INSIDE};
use crate::bench::{Bench, Options};
use crate::load::probe::Probe;
use crate::load::stream::{self, Streams};
use crate::measure::{Run, Sample, Unit, Window};
use crate::report::{Report, printable};
use crate::{Direction, wireguard};

struct Driver<'a> {
    line: Line,
    server: SocketAddr,
    token: &'a str,
}

pub fn drive(
    (server, token): (SocketAddr, &str),
    options: &Options,
    progress: &dyn Fn(&str),
) -> Result<Report> {
    ensure!(
        token.len() == TOKEN_LEN,
        "the token is the {TOKEN_LEN} digits that `bench serve` prints"
    );
    Host::here()?;
    let mut bench = Bench::new(options, false, progress)?;
    bench.protocol = "wireguard";
    let socket = dial(server, token).with_context(|| {
        format!(
            "{server} cannot be reached; `penstock bench serve` must run there, with its port open"
        )
    })?;
    let mut driver = Driver { line: Line::new(socket)?, server, token };
    let welcome: Welcome = driver.line.receive()?.context("the server refused the token")?;
    ensure!(welcome.version == VERSION, "the server is another release; use the same at both ends");

    let mut programs = wireguard::programs(&bench);
    programs.retain_mut(|program| {
        let name = program.implementation.name();
        let theirs = welcome.programs.iter().find(|(each, _)| each == name);
        let theirs = bench.installed(theirs.with_context(|| format!("the server lacks {name}")));
        theirs.map(|(_, version)| program.version = printable(version)).is_some()
    });
    if let Err(error) = driver.compare(&bench, &programs) {
        bench.fail(format!("{error:#}"));
    }
    let mut report = bench.finish();
    report.machine = format!("{}, driven by {}", printable(&welcome.machine), report.machine);
    report.shards = welcome.shards;
    Ok(report)
}

fn dial(address: SocketAddr, token: &str) -> Result<TcpStream> {
    let mut socket = TcpStream::connect_timeout(&address, PATIENCE)?;
    socket.set_read_timeout(Some(2 * PATIENCE))?;
    socket.write_all(token.as_bytes())?;
    Ok(socket)
}

impl Driver<'_> {
    fn compare(&mut self, bench: &Bench, programs: &[Program]) -> Result<()> {
        let (entrants, count) = (wireguard::entrants(programs), bench.connections());
        for direction in bench.directions() {
            bench.compare(stream::name("two machines", direction, count), &entrants, |at| {
                let (task, _) = direction.order(Task::Receive, Task::Send);
                let (_end, sockets) = self.connect(programs.get(at), task, count)?;
                self.measure(bench, sockets, direction)
            })?;
        }
        let probe = Probe::new(bench);
        bench.compare(format!("two machines, {probe}"), &entrants, |at| {
            let (_end, sockets) = self.connect(programs.get(at), Task::Echo, 1)?;
            let run = probe.measure(&sockets[0])?;
            self.finish(run)
        })
    }

    /// Through a new tunnel of `program`'s, or through none.
    fn connect(
        &mut self,
        program: Option<&Program>,
        task: Task,
        connections: usize,
    ) -> Result<(Option<End>, Vec<TcpStream>)> {
        let (end, port) =
            (program.map(|program| self.start(program)).transpose()?, self.server.port());
        let target = if end.is_some() { (SERVER_INSIDE, port).into() } else { self.server };
        self.line.send(&Request::Accept { task, connections })?;
        let sockets = (0..connections).map(|_| dial(target, self.token)).collect::<Result<_>>();
        let sockets = sockets.with_context(|| {
            format!(
                "no connection; the server must take TCP and UDP on port {port}, from any interface"
            )
        })?;
        self.line.answer().map(|()| (end, sockets))
    }

    fn start(&mut self, program: &Program) -> Result<End> {
        let end = End::start(program, DRIVER_INSIDE, 0)?;
        let key: String = self.line.ask(Request::Start {
            program: program.implementation.name().into(),
            public_key: end.interface.public_key.to_base64(),
        })?;
        end.add_peer(key.parse()?, SERVER_INSIDE, Some(self.server)).map(|()| end)
    }

    fn measure(
        &mut self,
        bench: &Bench,
        sockets: Vec<TcpStream>,
        direction: Direction,
    ) -> Result<Run> {
        let (senders, receivers) = direction.order(sockets, Vec::new());
        let streams = Streams::start(senders, receivers)?;
        let window = Window::watch(bench.duration, || {
            let mut sample: Sample = self.line.ask(Request::Sample)?;
            sample.arrived = sample.arrived.saturating_add(streams.arrived());
            Ok(sample)
        });
        // The receiver gives its verdict while the sender still sends.
        let run = window?.rates(Unit::Bytes(1));
        match direction {
            Direction::Upload => self.finish(run),
            Direction::Download => streams.finish().and_then(|()| self.finish(run)),
        }
    }

    fn finish(&mut self, mut run: Run) -> Result<Run> {
        run.conditions.push(self.line.ask(Request::Finish)?);
        Ok(run)
    }
}
