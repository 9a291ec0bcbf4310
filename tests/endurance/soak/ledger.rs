//! Churn of everything that is stored, and a record of what the product has acknowledged.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Mutex;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use boringtun::noise::{Tunn, TunnResult};
use penstock_lab::pilot::Registry;
use penstock_wireguard::PublicKey;
use serde_json::{Value, json};

use super::stage::{EDGE, Server, Stage};
use super::{Run, patiently};
use crate::support::traffic::udp_socket;
use crate::support::*;

const API: &str = "https://control.tunnel.test";
/// Of each kind that can be removed, so that the servers' state does not grow.
const POPULATION: usize = 12;
/// An audit looks for this many of the latest removals and Pilot nodes.
const RECALLED: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Peer,
    Invite,
    /// A BiBeam registration, which has spent its invite.
    Member,
    Credential,
    Name,
    PilotNode,
}

use Kind::*;

const KINDS: [Kind; 6] = [Peer, Invite, Member, Credential, Name, PilotNode];

struct Entry {
    /// What the product lists it by.
    id: String,
    /// A peer's file, a member's profile or a node's seed.
    proof: String,
}

/// What failed may or may not have happened, so it is in neither list.
#[derive(Default)]
struct Book {
    present: VecDeque<Entry>,
    removed: VecDeque<Entry>,
    acknowledged: usize,
    failed: usize,
}

pub struct Ledger<'a> {
    stage: &'a Stage,
    management_token: String,
    books: BTreeMap<Kind, Book>,
    serial: usize,
    audits: usize,
}

pub fn churn(ledger: &Mutex<Ledger>, run: &Run) {
    for kind in KINDS.into_iter().cycle().take_while(|_| run.goes_on()) {
        let _ = ledger.lock().unwrap().change(kind);
        sleep(Duration::from_millis(150));
    }
}

fn text(value: &Value) -> Result<String> {
    Ok(value.as_str().with_context(|| format!("{value} is not text"))?.to_owned())
}

impl<'a> Ledger<'a> {
    pub fn new(stage: &'a Stage) -> Self {
        let books = KINDS.map(|kind| (kind, Book::default())).into();
        let mut ledger =
            Self { stage, management_token: "none".into(), books, serial: 0, audits: 0 };
        let secret = &stage.edge().json("credential add churn").unwrap()["client_secret"];
        let login = json!({"grant_type": "client_credentials", "client_id": "churn", "client_secret": secret});
        ledger.management_token =
            text(&ledger.api("auth/token", Some(login)).unwrap()["token"]).unwrap();
        ledger
    }

    fn api(&self, path: &str, body: Option<Value>) -> Result<Value> {
        let mut curl = self.stage.curl();
        curl.args(["--oauth2-bearer", &self.management_token, &format!("{API}/{path}")]);
        curl.args(body.iter().flat_map(|body| ["--json".into(), body.to_string()]));
        Ok(self.stage.user.run(&mut curl)?.parse().unwrap_or_default())
    }

    fn join(&self, name: &str, link: &str) -> Result<()> {
        let script = format!("timeout 10 {PENSTOCK} join --name {name} --write - {link}");
        self.stage.user.sh(script).map(drop)
    }

    fn registry(&self) -> Result<Registry> {
        Registry::connect(&self.stage.edge().exit.host)
    }

    /// Adds one, and removes the oldest if there are then too many.
    fn change(&mut self, kind: Kind) -> Result<()> {
        self.serial += 1;
        let added = self.add(kind, format!("n{}", self.serial));
        self.count(kind, added).map(|entry| self.book(kind).present.push_back(entry))?;
        if self.book(kind).present.len() > if kind == PilotNode { RECALLED } else { POPULATION } {
            let entry = self.book(kind).present.pop_front().unwrap();
            if kind != PilotNode {
                let removed = self.remove(kind, &entry.id);
                self.count(kind, removed)?;
                let removed = &mut self.book(kind).removed;
                removed.push_back(entry);
                removed.drain(..removed.len().saturating_sub(RECALLED));
            }
        }
        Ok(())
    }

    fn book(&mut self, kind: Kind) -> &mut Book {
        self.books.get_mut(&kind).unwrap()
    }

    fn count<T>(&mut self, kind: Kind, outcome: Result<T>) -> Result<T> {
        let book = self.book(kind);
        *(if outcome.is_ok() { &mut book.acknowledged } else { &mut book.failed }) += 1;
        outcome
    }

    fn add(&self, kind: Kind, name: String) -> Result<Entry> {
        let edge = self.stage.edge();
        let (id, proof) = match kind {
            Peer => (name.clone(), edge.run(format!("peer add {name}"))?),
            Invite => (text(&edge.json("invite")?["id"])?, name),
            Member => {
                let invite = edge.json("invite")?;
                self.join(&name, &text(&invite["link"])?)?;
                (text(&invite["id"])?, name)
            }
            Credential => {
                (name.clone(), edge.run(format!("credential add {name} --name kept-{name}"))?)
            }
            Name => (
                text(
                    &self.api("tunnels/create", Some(json!({"requested_name": name})))?["tunnel_id"],
                )?,
                name,
            ),
            PilotNode => (
                self.registry()?.register(blake3::hash(name.as_bytes()).as_bytes())?.0.to_string(),
                name,
            ),
        };
        Ok(Entry { id, proof })
    }

    fn remove(&self, kind: Kind, id: &str) -> Result<()> {
        let edge = self.stage.edge();
        match kind {
            Peer => edge.run(format!("peer remove {id}")).map(drop),
            Invite | Member => edge.run(format!("invite --revoke {id}")).map(drop),
            Credential => edge.run(format!("credential remove {id}")).map(drop),
            Name => self.api("tunnels/delete", Some(json!({"tunnel_id": id}))).map(drop),
            PilotNode => bail!("an id is its key's for good"),
        }
    }

    /// The ids that the product has now.
    fn list(&self, kind: Kind) -> Result<Vec<String>> {
        let edge = self.stage.edge();
        let (rows, key) = match kind {
            Peer => (edge.json("peer list")?, "name"),
            Invite | Member => (edge.json("invite --list")?, "id"),
            Credential => (edge.json("credential list")?, "client_id"),
            Name => (self.api("tunnels/list", None)?, "tunnel_id"),
            PilotNode => {
                // A key that had been forgotten would be given another id.
                let (mut registry, entries) = (self.registry()?, self.books[&kind].present.iter());
                let ids = entries.map(|entry| {
                    registry.register(blake3::hash(entry.proof.as_bytes()).as_bytes())
                });
                return ids.map(|id| Ok(id?.0.to_string())).collect();
            }
        };
        let rows = rows.as_array().context("it is no list")?.iter();
        let standing =
            rows.filter(|row| row["revoked"] != true && (kind != Member || row["uses_left"] == 0));
        standing.map(|row| text(&row[key])).collect()
    }

    /// Every kind can be written again, and all that was acknowledged holds.
    pub fn audit(&mut self, run: &Run) -> Result<()> {
        self.audits += 1;
        for kind in KINDS {
            patiently(|| self.change(kind))
                .with_context(|| format!("no {kind:?} can be written"))?;
            let listed = patiently(|| self.list(kind))?;
            let book = &self.books[&kind];
            for Entry { id, .. } in book.present.iter().filter(|entry| !listed.contains(&entry.id))
            {
                run.fail(format_args!("{kind:?} {id} was acknowledged, and is lost"));
            }
            for Entry { id, .. } in book.removed.iter().filter(|entry| listed.contains(&entry.id)) {
                run.fail(format_args!("{kind:?} {id} was removed, and is back"));
            }
        }
        for Entry { id, proof } in &self.books[&Peer].present {
            patiently(|| self.shake_hands(proof))
                .with_context(|| format!("peer {id} cannot connect"))?;
        }
        let Entry { id, proof } = &self.books[&Member].present[0];
        patiently(|| self.join(proof, ""))
            .with_context(|| format!("the member of invite {id} cannot return"))?;
        let side = self.stage.side();
        patiently(|| side.run("peer set steady --quota 1TB"))
            .context("the side cannot write")
            .map(drop)
    }

    fn shake_hands(&self, file: &str) -> Result<()> {
        let key = |name: &str| -> Result<[u8; 32]> {
            let value = file.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(" = "));
            Ok(*value.context("a key is missing")?.parse::<PublicKey>()?.as_bytes())
        };
        let mut tunnel = Tunn::new(
            key("PrivateKey")?.into(),
            key("PublicKey")?.into(),
            Some(key("PresharedKey")?),
            None,
            0,
            None,
        );
        let (socket, mut ours, mut theirs) =
            (udp_socket(&self.stage.user, (ip("0.0.0.0"), 0)), [0; 256], [0; 256]);
        let TunnResult::WriteToNetwork(initiation) =
            tunnel.format_handshake_initiation(&mut ours, false)
        else {
            bail!("no initiation")
        };
        socket.set_read_timeout(Some(Duration::from_secs(2)))?;
        socket.send_to(initiation, (EDGE, 51820))?;
        let len = socket.recv(&mut theirs)?;
        let TunnResult::WriteToNetwork(keepalive) =
            tunnel.decapsulate(None, &theirs[..len], &mut ours)
        else {
            bail!("no response")
        };
        Ok(socket.send_to(keepalive, (EDGE, 51820)).map(drop)?)
    }

    /// A store has room inside its file. This writes to a full disk until that is used up too.
    pub fn outgrow(&mut self, server: &Server) -> Result<()> {
        for _ in 0..2000 {
            self.serial += 1;
            let name = format!("n{}", self.serial);
            match server.run(format!("peer add {name}")) {
                Ok(proof) if server.address == EDGE => {
                    self.book(Peer).present.push_back(Entry { id: name, proof })
                }
                Ok(_) => {}
                Err(error) => {
                    ensure!(
                        format!("{error:#}").contains("disk"),
                        "the error is not clear: {error:#}"
                    );
                    return Ok(());
                }
            }
        }
        bail!("the full disk refused no write")
    }

    pub fn report(&self, run: &Run) {
        println!(
            "\n{:<24} {:>14} {:>12}   in {} audits",
            "Changes", "Acknowledged", "Failed", self.audits
        );
        for (kind, Book { acknowledged, failed, .. }) in &self.books {
            println!("{:<24} {acknowledged:>14} {failed:>12}", format!("{kind:?}"));
            if *acknowledged == 0 {
                run.fail(format_args!("no {kind:?} was ever written"));
            }
        }
    }
}
