//! Credentials, and the names that are kept for them. These rows are never cached: each is read
//! in the transaction that depends on it.

use std::collections::BTreeSet;

use anyhow::{Context, Result, anyhow, bail, ensure};
use penstock_netbore::name;
use serde::{Deserialize, Serialize};

use super::book::{Book, Owner, TUNNELS, Tunnel, Turn};
use super::refusal::Refusal;
use super::{RANDOM_ID_LEN, random_text, timestamp};
use crate::api::{self, CredentialRequest, CredentialStatus, NewCredential};
use crate::store::{Draft, Records};

/// A [`Credential`], by its id.
const CREDENTIALS: &str = "netbore/credential/";
/// The id of the credential that a name is kept for.
const KEPT: &str = "netbore/kept/";
/// By a credential's id, and changed with each new tunnel of its own.
const STAMPS: &str = "netbore/stamp/";
const MAX_NAMES: usize = 256;

#[derive(Serialize, Deserialize)]
struct Credential {
    /// BLAKE3, in hex. The secret is random and long, so a slow hash would add nothing.
    secret_hash: String,
    /// Tells it from an earlier one with its id.
    serial: String,
    created_at: u64,
    names: BTreeSet<String>,
}

/// The credential that a management token was given for.
#[derive(Clone, Debug, PartialEq)]
pub struct Manager {
    pub id: String,
    pub serial: String,
}

impl Manager {
    pub fn log_in(id: String, secret: &str, turn: &mut Turn<'_>) -> Result<Self, Refusal> {
        let shown = blake3::hash(secret.as_bytes());
        // Hashes compare in constant time.
        let found = get(&id, turn)?.filter(|credential| {
            blake3::Hash::from_hex(&credential.secret_hash).is_ok_and(|hash| hash == shown)
        });
        let found =
            found.ok_or(Refusal::bad_auth("the client_id or the client_secret is wrong"))?;
        Ok(Self { id, serial: found.serial })
    }

    pub fn owner(&self, turn: &mut Turn<'_>) -> Result<Owner, Refusal> {
        match get(&self.id, turn)? {
            Some(found) if found.serial == self.serial => Ok(Owner::Credential(self.id.clone())),
            _ => Err(Refusal::bad_auth("the management token's credential has been removed")),
        }
    }
}

fn get(id: &str, turn: &mut Turn<'_>) -> Result<Option<Credential>> {
    turn.draft.get(&format!("{CREDENTIALS}{id}"))
}

pub fn keeper_of(name: &str, turn: &mut Turn<'_>) -> Result<Option<Owner>> {
    Ok(turn.draft.get(&format!("{KEPT}{name}"))?.map(Owner::Credential))
}

/// So that an edge which is removing the credential, and has not seen this tunnel, starts again.
pub fn note_tunnel(owner: &Owner, turn: &mut Turn<'_>) {
    if let Owner::Credential(id) = owner {
        turn.draft.put(format!("{STAMPS}{id}"), &random_text(RANDOM_ID_LEN));
    }
}

/// For when no edge is running.
pub fn handle_stored(request: &CredentialRequest, records: &dyn Records) -> api::Answer {
    let mut turn = Turn::new(Draft::new(records), penstock_ring::now().unix);
    let answer = handle(request, &mut Book::load(None, &mut turn)?, &mut turn)?;
    turn.draft.commit().map(|()| answer)
}

pub fn handle(request: &CredentialRequest, book: &mut Book, turn: &mut Turn<'_>) -> api::Answer {
    Ok(match request {
        CredentialRequest::Add { id, names } => {
            serde_json::to_string(&add(id.trim(), names, book, turn)?)?
        }
        CredentialRequest::List => {
            let all = turn.draft.scan(CREDENTIALS)?.into_iter();
            serde_json::to_string(&Vec::from_iter(all.map(|(id, row)| status(id, row, book))))?
        }
        CredentialRequest::Remove { id } => serde_json::to_string(&remove(id.trim(), book, turn)?)?,
    })
}

fn add(id: &str, names: &[String], book: &mut Book, turn: &mut Turn<'_>) -> Result<NewCredential> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_.@".contains(c);
    ensure!(
        (1..=64).contains(&id.len()) && id.chars().all(is_allowed),
        "a credential's id has 1 to 64 letters, digits or `-_.@`"
    );
    ensure!(get(id, turn)?.is_none(), "there is a credential {id} already; remove it first");
    ensure!(names.len() <= MAX_NAMES, "at most {MAX_NAMES} names can be kept for a credential");
    let parse = |text: &String| name::parse(text.trim()).map_err(|why| anyhow!("{text:?}: {why}"));
    let names: BTreeSet<_> = names.iter().map(parse).collect::<Result<_>>()?;
    for name in &names {
        book.refresh(name, turn)?;
        if let Some(Owner::Credential(other)) = keeper_of(name, turn)? {
            bail!("the name {name} is kept for the credential {other}; choose another");
        }
    }

    let displaced = Vec::from_iter(names.iter().filter(|name| book.get(name).is_some()).cloned());
    displaced.iter().for_each(|name| book.remove(name, turn));
    names.iter().for_each(|name| turn.draft.put(format!("{KEPT}{name}"), &id));
    let client_secret = random_text(2 * RANDOM_ID_LEN);
    let credential = Credential {
        secret_hash: blake3::hash(client_secret.as_bytes()).to_string(),
        serial: random_text(RANDOM_ID_LEN),
        created_at: turn.now.as_secs(),
        names,
    };
    turn.draft.put(format!("{CREDENTIALS}{id}"), &credential);
    let names = Vec::from_iter(credential.names);
    Ok(NewCredential { client_id: id.to_owned(), client_secret, names, displaced })
}

/// Its tunnels go with it, or their recreate tokens would renew them for ever.
fn remove(id: &str, book: &mut Book, turn: &mut Turn<'_>) -> Result<CredentialStatus> {
    // The text is not repeated, in case it has the secret.
    let found = get(id, turn)?.context("no credential has that id; see `penstock credential list`");
    let removed = status(id.to_owned(), found?, book);
    turn.draft.delete(format!("{CREDENTIALS}{id}"));
    removed.names.iter().for_each(|name| turn.draft.delete(format!("{KEPT}{name}")));
    let owner = Owner::Credential(id.to_owned());
    turn.draft.get::<String>(&format!("{STAMPS}{id}"))?;
    turn.draft.delete(format!("{STAMPS}{id}"));
    // The book may be behind the store, and is ahead of it by this turn.
    let stored = turn.draft.scan::<Tunnel>(TUNNELS)?.into_iter();
    let stored = stored.filter(|(_, tunnel)| tunnel.owner == owner).map(|(name, _)| name);
    for name in BTreeSet::from_iter(stored.chain(book.names_of(&owner))) {
        book.refresh(&name, turn)?;
        if book.get(&name).is_some_and(|tunnel| tunnel.owner == owner) {
            book.remove(&name, turn);
        }
    }
    Ok(removed)
}

fn status(client_id: String, credential: Credential, book: &Book) -> CredentialStatus {
    CredentialStatus {
        tunnels: book.count_of(&Owner::Credential(client_id.clone())),
        client_id,
        created_at: timestamp(credential.created_at),
        names: Vec::from_iter(credential.names),
    }
}
