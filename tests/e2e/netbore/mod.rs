//! Netbore: the edge with an agent that shares no code with it, and with our own.

mod browser;
mod fleet;
mod lifecycle;
mod peer;
mod traffic;
mod upgrade;

use std::process::Command;

use penstock_lab::{Daemon, Host};
use serde_json::Value;

use crate::support::*;

const CONTROL: &str = "https://127.0.0.1:8443";
/// Only viewers have this address, so it can be looked for in headers and logs.
const VIEWER: &str = "127.0.0.77";

/// Starts a program, and waits for its first line.
fn announced(host: &Host, command: &mut Command) -> Daemon {
    let mut daemon = host.spawn(command).unwrap();
    daemon.wait_until("its first line", |daemon| daemon.stdout().contains('\n')).unwrap();
    daemon
}

/// `netbore/origin.py`, on port 8080.
fn origin(host: &Host) -> Daemon {
    announced(host, python(host, "netbore.origin").arg("8080"))
}

/// An edge for `tunnel.test` on port 8443, with two shards. Its viewers run on its own host.
struct Edge {
    exit: Exit,
}

impl Edge {
    /// `settings` end the `[netbore]` table.
    fn start(settings: &str) -> Self {
        Self::on(Exit::new(), settings)
    }

    fn on(mut exit: Exit, settings: &str) -> Self {
        exit.write_config(format!(
            "shards = 2\n[netbore]\nlisten = 'https://0.0.0.0:8443'\ndomain = 'tunnel.test'\n{settings}"
        ));
        exit.up();
        Self { exit }
    }

    fn host(&self) -> &Host {
        &self.exit.host
    }

    fn expose_command(&self, arguments: &str) -> Command {
        let mut command = self.host().command(PENSTOCK);
        command.args(["expose", "--control", CONTROL, "--ca-file", CA]);
        command.args(arguments.split(' ')).env("DEBUG", "true");
        command
    }

    fn expose(&self, arguments: &str) -> Agent {
        Agent::start(self.host(), &mut self.expose_command(arguments))
    }

    /// The start of a shell command. Every name leads to the edge, and its certificate is checked.
    fn curl() -> String {
        format!("curl -sS -m 120 --cacert {CA} --connect-to ::127.0.0.1: --interface {VIEWER}")
    }

    #[track_caller]
    fn fetch(&self, arguments: impl AsRef<str>) -> String {
        sh(self.host(), format!("{} {}", Self::curl(), arguments.as_ref()))
    }

    /// It is `000` if there was no answer within a few seconds.
    fn status(&self, arguments: impl AsRef<str>) -> String {
        self.fetch(format!("-m 10 -o /dev/null -w '%{{http_code}}' {} || true", arguments.as_ref()))
    }

    /// What the origin says that it was asked.
    #[track_caller]
    fn seen(&self, agent: &Agent) -> Value {
        self.fetch(format!("-f {}/request", agent.url)).parse().unwrap()
    }

    #[track_caller]
    fn assert_logs_are_discreet(&self, agent: &Agent, secrets: &[&str]) {
        let logs = [self.exit.log(), agent.daemon.stderr(), agent.daemon.stdout()].concat();
        // Every JWT begins with the encoding of `{"`.
        for word in ["eyJ", VIEWER, "\x1b[31m", "panicked"].iter().chain(secrets) {
            assert!(!logs.contains(word), "{word:?} is in:\n{logs}");
        }
    }
}

/// A `penstock expose` whose tunnel is bound.
struct Agent {
    daemon: Daemon,
    url: String,
}

impl Agent {
    fn start(host: &Host, command: &mut Command) -> Self {
        let daemon = announced(host, command);
        let url = daemon.stdout().lines().next().unwrap().to_owned();
        Self { daemon, url }
    }

    #[track_caller]
    fn expect(&self, words: &str) {
        eventually(words, || (self.daemon.stdout() + &self.daemon.stderr()).contains(words));
    }
}
