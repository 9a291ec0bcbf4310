//! State that a release has written must be read whole by every later one. `tests/fixtures/README.md`
//! says what an archive holds, and how to add one.

mod make;
mod open;

use std::path::Path;
use std::process::Command;

use penstock_lab::pilot::{self, Registry};
use penstock_lab::{Daemon, Host};
use serde_json::{Value, json};

use crate::support::*;

const API: &str = "https://control.tunnel.test:9443";
const AERO: &str = "192.0.2.1:8090";
const CUT_OFF_COORDINATOR: &str = "nft 'table inet wall { chain in { type filter hook input priority 0; tcp dport 8443 reject with tcp reset; }; }'";

/// A host with every role. Its Pilot node is number 1, and the seed of node N is 32 bytes of N.
struct Scene {
    world: World,
}

impl Scene {
    fn new() -> Self {
        Self { world: World::without_exit() }
    }

    fn host(&self) -> &Host {
        &self.world.exit.host
    }

    /// In it, `penstock` has the config, and `curl` reaches and trusts the edge.
    fn command(&self, script: &str) -> Command {
        let prelude = format!(
            r#"penstock() {{ {PENSTOCK} "$@" -c exit.toml; }}
               curl() {{ command curl -sSf -m 40 --cacert state/ca.pem --connect-to :9443:127.0.0.1: "$@"; }}"#
        );
        let mut command = self.host().command("sh");
        command.args(["-ec", &format!("{prelude}\n{script}")]);
        command
    }

    #[track_caller]
    fn sh(&self, script: impl AsRef<str>) -> String {
        self.host().run(&mut self.command(script.as_ref())).unwrap()
    }

    #[track_caller]
    fn json(&self, script: impl AsRef<str>) -> Value {
        self.sh(script).parse().unwrap()
    }

    /// An agent that has bound the name `app`.
    fn expose(&self, arguments: &str) -> Daemon {
        let script = format!(
            "XDG_STATE_HOME=$HOME/client exec {PENSTOCK} expose 8080 --name app \
             --control https://127.0.0.1:9443 --ca-file state/ca.pem {arguments}"
        );
        let mut agent = self.host().spawn(&mut self.command(&script)).unwrap();
        agent.wait_until("its address", |agent| agent.stdout().contains("//app.")).unwrap();
        agent
    }

    /// The wg-quick file of the BiBeam member `name`.
    #[track_caller]
    fn join(&self, name: &str, link: &str) -> String {
        self.sh(format!(
            "XDG_STATE_HOME=$HOME/client {PENSTOCK} join --name {name} --write - {link}"
        ))
    }

    #[track_caller]
    fn pilotctl(&self, arguments: &str) -> Value {
        let mut command = pilot::command(self.host(), 1, "pilotctl").unwrap();
        command.env("PILOT_ADMIN_TOKEN", "test-only").arg("--json").args(arguments.split(' '));
        self.host().run(&mut command).unwrap().parse::<Value>().unwrap()["data"].take()
    }

    #[track_caller]
    fn registry(&self, request: Value) -> Value {
        Registry::connect(self.host()).unwrap().call(request).unwrap()
    }

    #[track_caller]
    fn registry_as(&self, node: u8, signed: &str, request: Value) -> Value {
        Registry::connect(self.host()).unwrap().call_as(&[node; 32], signed, request).unwrap()
    }

    /// All that the product shows of its stored state without changing it. Questions may be added
    /// here, but none removed.
    fn describe(&self) -> Value {
        let mut all = json!({
            "status": self.json("penstock status --json"),
            "peers": self.json("penstock peer list --json"),
            "invites": self.json("penstock invite --list --json"),
            "credentials": self.json("penstock credential list --json"),
            "key_set": self.json(format!("curl {API}/.well-known/jwks.json")),
            "tunnels": self.json(format!("curl --oauth2-bearer $(cat management.token) {API}/tunnels/list")),
            "certificate": self.sh("openssl s_client -connect 127.0.0.1:9444 -servername echo.test 2>&1 | openssl x509"),
            "networks": self.registry(json!({"type": "list_networks"})),
            "members": self.registry(json!({"type": "list_nodes", "network_id": 1})),
            "policy": self.registry(json!({"type": "get_network_policy", "network_id": 1})),
            "hostname": self.registry(json!({"type": "resolve_hostname", "hostname": "alpha"})),
            "nodes": ([1, 2, 3, 4].map(|id| self.registry(json!({"type": "lookup", "node_id": id})))),
            "trust": ([2, 3].map(|id| self.registry(json!({"type": "check_trust", "node_id": 1, "peer_id": id})))),
            "trusted": self.pilotctl("trust"),
            "pending": self.pilotctl("pending"),
            "managed": self.pilotctl("extras managed status"),
        });
        let lasting = [
            "/wireguard/public_key",
            "/coordinator/key",
            "/coordinator/registered",
            "/coordinator/cohorts",
            "/coordinator/members",
            "/coordinator/nodes/0/addresses_in_use",
            "/node/identity",
            "/node/sessions",
            "/pilot_node/address",
            "/pilot_node/public_key",
            "/pilot_node/public",
            "/pilot_node/hostname",
            "/netbore/reserved_names",
            "/netbore/key_set/keys",
        ];
        all["status"] = Value::from_iter(
            lasting
                .map(|pointer| (pointer, all["status"].pointer(pointer).expect(pointer).clone())),
        );
        all
    }
}

#[test]
fn what_this_program_writes_is_read_whole() {
    let maker = make::make();
    let archive = maker.host().path("state.tar.xz");
    open::check(&archive);
    if let Some(path) = std::env::var_os("PENSTOCK_KEEP_STATE") {
        std::io::copy(
            &mut std::fs::File::open(archive).unwrap(),
            &mut std::fs::File::create_new(path).unwrap(),
        )
        .unwrap();
    }
}

#[test]
fn what_each_release_wrote_is_read_whole() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    let files = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let archives = Vec::from_iter(files.filter(|path| path.extension() == Some("xz".as_ref())));
    assert!(!archives.is_empty());
    archives.iter().for_each(|archive| open::check(archive));
}
