//! Who may create, list and delete what. A call that is refused retires no token.

use axum::http::StatusCode;
use penstock_netbore::Standing;

use super::{Book, ID_PREFIX, Owner, Tunnel, Turn};
use crate::netbore::credentials::{self, Manager};
use crate::netbore::refusal::Refusal;
use crate::netbore::{RANDOM_ID_LEN, random_text};

/// 60 bits, so that a name cannot be guessed.
const RANDOM_NAME_LEN: usize = 12;

/// What a caller's tokens say. Their signatures are good, but they may have been retired.
#[derive(Clone, Default)]
pub struct Proof {
    pub manager: Option<Manager>,
    /// A recreate token's tunnel id, and its own.
    pub recreate: Option<(String, String)>,
}

#[derive(Clone, Copy)]
pub struct Quota {
    pub total: usize,
    pub per_owner: usize,
}

#[derive(Clone)]
pub struct Create {
    pub proof: Proof,
    /// The owner if there is no proof. `None` where anonymous tunnels are not allowed.
    pub anonymous: Option<Owner>,
    pub name: Option<String>,
    /// Of that name.
    pub standing: Option<Standing>,
    pub idempotency_key: Option<Vec<u8>>,
    pub token_secs: u64,
    pub recreate_secs: u64,
    pub quota: Quota,
}

impl Book {
    /// Returns the name and its record.
    pub fn create(
        &mut self,
        call: Create,
        turn: &mut Turn<'_>,
    ) -> Result<(String, Tunnel), Refusal> {
        let manager = call.proof.manager.as_ref().map(|own| own.owner(turn)).transpose()?;
        let (name, mut tunnel) = match &call.proof.recreate {
            Some(token) => {
                self.refresh_id(&token.0, turn)?;
                self.regain(token, &call, turn)?
            }
            None => {
                let owner = manager.or(call.anonymous.clone()).ok_or(Refusal::NO_TOKEN)?;
                self.claim(owner, &call, turn)?
            }
        };
        tunnel.expires_at = turn.now.as_secs() + call.token_secs;
        tunnel.recreate_expires_at = turn.now.as_secs() + call.recreate_secs;
        tunnel.recreate_id = random_text(RANDOM_ID_LEN);
        self.put(&name, tunnel.clone(), turn);
        Ok((name, tunnel))
    }

    /// A caller that never got its answer has only the retired token, and may repeat the call.
    fn regain(
        &self,
        (id, token_id): &(String, String),
        call: &Create,
        turn: &Turn<'_>,
    ) -> Result<(String, Tunnel), Refusal> {
        let retry = call.idempotency_key.as_ref().map(|key| {
            let hash = blake3::Hasher::new().update(token_id.as_bytes()).update(key).finalize();
            hash.to_hex()[..32].to_owned()
        });
        let found = self.find_recreatable(id, turn).filter(|(_, tunnel)| {
            tunnel.recreate_id == *token_id || retry.is_some() && retry == tunnel.retry
        });
        let (name, tunnel) = found.ok_or(Refusal::RETIRED)?;
        if matches!(tunnel.owner, Owner::Anonymous(_)) && call.anonymous.is_none() {
            return Err(Refusal::NO_TOKEN);
        } else if call.name.as_ref().is_some_and(|wanted| wanted != name) {
            return Err(Refusal::forbidden("the recreate token is for another name"));
        }
        Ok((name.to_owned(), Tunnel { retry, ..tunnel.clone() }))
    }

    /// This clock made the token, so it is allowed no skew.
    fn find_recreatable(&self, id: &str, turn: &Turn<'_>) -> Option<(&str, &Tunnel)> {
        self.find(id).filter(|(_, tunnel)| turn.now.as_secs() <= tunnel.recreate_expires_at)
    }

    fn claim(
        &mut self,
        owner: Owner,
        call: &Create,
        turn: &mut Turn<'_>,
    ) -> Result<(String, Tunnel), Refusal> {
        let name = call.name.clone().unwrap_or_else(|| random_text(RANDOM_NAME_LEN));
        let keeper = credentials::keeper_of(&name, turn)?;
        if keeper.as_ref().is_some_and(|keeper| *keeper != owner) {
            return Err(Refusal::TAKEN);
        }
        self.refresh(&name, turn)?;
        self.review(&name, call.standing.as_ref(), turn);
        // Only a silent edge keeps such a record, and that must not lock out the agent that it had.
        let is_orphan = |own: &Tunnel| {
            turn.now.as_secs() > own.kept_until()
                && !call.standing.as_ref().is_some_and(|standing| standing.is_held)
        };
        if self.get(&name).is_some_and(|own| own.owner == owner && is_orphan(own)) {
            self.remove(&name, turn);
        }
        match self.get(&name) {
            // Many people can be behind one address, so that proves nothing.
            Some(own) if own.owner == owner && matches!(owner, Owner::Credential(_)) => {
                return Ok((name, Tunnel { retry: None, ..own.clone() }));
            }
            // Its keeper displaces an agent that took the name with a token from elsewhere.
            None if keeper.is_some()
                || !call.standing.as_ref().is_some_and(|other| other.is_held) => {}
            _ => return Err(Refusal::TAKEN),
        }
        let full = |why| Refusal::new(StatusCode::TOO_MANY_REQUESTS, "too-many-tunnels", why);
        if self.count_of(&owner) >= call.quota.per_owner {
            return Err(full("you have as many tunnels as this edge allows; delete one"));
        } else if self.count() >= call.quota.total {
            return Err(full("this edge has no room for another tunnel"));
        }
        credentials::note_tunnel(&owner, turn);
        let tunnel = Tunnel {
            id: format!("{ID_PREFIX}{}", random_text(RANDOM_ID_LEN)),
            owner,
            created_at: turn.now.as_secs(),
            expires_at: 0,
            recreate_id: String::new(),
            recreate_expires_at: 0,
            retry: None,
            has_connected: false,
            served_by: None,
        };
        Ok((name, tunnel))
    }

    /// In the order of their names.
    pub fn list(
        &self,
        proof: &Proof,
        turn: &mut Turn<'_>,
    ) -> Result<Vec<(String, Tunnel)>, Refusal> {
        let owner = match proof {
            Proof { manager: Some(manager), .. } => manager.owner(turn)?,
            Proof { recreate: None, .. } => return Err(Refusal::NO_TOKEN),
            _ => return Err(Refusal::forbidden("a recreate token cannot list tunnels")),
        };
        let names = self.names_of(&owner).into_iter();
        Ok(names.filter_map(|name| self.get(&name).cloned().map(|own| (name, own))).collect())
    }

    pub fn delete(&mut self, id: &str, proof: &Proof, turn: &mut Turn<'_>) -> Result<(), Refusal> {
        let manager = proof.manager.as_ref().map(|own| own.owner(turn)).transpose()?;
        self.refresh_id(id, turn)?;
        let holds = match &proof.recreate {
            Some((own_id, token_id)) => {
                let found = self.find_recreatable(own_id, turn);
                found.filter(|(_, own)| own.recreate_id == *token_id).ok_or(Refusal::RETIRED)?;
                own_id == id
            }
            None if manager.is_none() => return Err(Refusal::NO_TOKEN),
            None => false,
        };
        let (name, tunnel) = self.find(id).ok_or(Refusal::not_found("no tunnel has that id"))?;
        if !holds && manager.as_ref() != Some(&tunnel.owner) {
            return Err(Refusal::forbidden("that tunnel is another's"));
        }
        let name = name.to_owned();
        self.remove(&name, turn);
        Ok(())
    }
}
