//! Invites and the identities that have used them. These rows are never cached: each is read in
//! the transaction that depends on it, so no use is spent twice, even by two coordinators.

use std::time::Duration;

use anyhow::{Result, ensure};
use penstock_bibeam::{
    ApiError, Code, Id, Invite, InviteCode, InviteError, Moment, SigningKey, VerifyingKey,
};
use serde::{Deserialize, Serialize};

use crate::api::{InviteStatus, InviteTerms};
use crate::store::Draft;

/// A [`Row`], by the hash of the invite's code.
pub const INVITES: &str = "bibeam/invite/";
/// A [`Member`], by its identity key.
const MEMBERS: &str = "bibeam/member/";
/// The identity key that holds a peer id.
const OWNERS: &str = "bibeam/owner/";

#[derive(Serialize, Deserialize)]
pub struct Row {
    pub id: String,
    issued_at: Moment,
    expires_at: Option<Moment>,
    uses: u32,
    uses_left: u32,
    pub is_for_nodes: bool,
    pub is_revoked: bool,
    #[serde(default)]
    issuer: Option<VerifyingKey>,
}

#[derive(Serialize, Deserialize)]
pub struct Member {
    pub peer_id: Id,
    /// The ledger key of the invite that let it in.
    pub invite: Option<String>,
    /// Of its last registration; the next must be later.
    pub at: Moment,
}

impl Row {
    fn status(self, trusted: &[VerifyingKey]) -> InviteStatus {
        let Self { id, issued_at, expires_at, uses, uses_left, is_for_nodes, is_revoked, .. } =
            self;
        InviteStatus {
            id,
            issued_at,
            expires_at,
            uses,
            uses_left,
            node: is_for_nodes,
            revoked: is_revoked,
            void: self.issuer.is_some_and(|key| !trusted.contains(&key)),
        }
    }
}

pub fn issue(
    draft: &mut Draft<'_>,
    key: &SigningKey,
    terms: InviteTerms,
    now: Duration,
) -> (Invite, InviteStatus) {
    // Without its first bit, its text cannot start with a dash and be taken for an option.
    let code = InviteCode((rand::random::<u128>() >> 1).to_be_bytes());
    let invite = Invite::issue(key, code, now, terms.expires);
    let row = Row {
        id: invite.code.audit_token(),
        issued_at: invite.issued_at,
        expires_at: invite.expires_at,
        uses: terms.uses,
        uses_left: terms.uses,
        is_for_nodes: terms.node,
        is_revoked: false,
        issuer: Some(key.public()),
    };
    draft.put(format!("{INVITES}{}", invite.code.ledger_key()), &row);
    (invite, row.status(&[key.public()]))
}

pub fn list(draft: &Draft<'_>, trusted: &[VerifyingKey]) -> Result<Vec<InviteStatus>> {
    let mut all: Vec<_> =
        draft.scan::<Row>(INVITES)?.into_iter().map(|(_, row)| row.status(trusted)).collect();
    all.sort_by_key(|status| status.issued_at);
    Ok(all)
}

pub fn revoke(draft: &mut Draft<'_>, id: &str) -> Result<()> {
    let mut is_found = false;
    for (key, _) in draft
        .scan::<Row>(INVITES)?
        .into_iter()
        .filter(|(_, row)| row.id.eq_ignore_ascii_case(id.trim()))
    {
        if let Some(row) = invite(draft, &key)? {
            draft.put(format!("{INVITES}{key}"), &Row { is_revoked: true, ..row });
            is_found = true;
        }
    }
    // The text is not repeated, in case it is the invite itself.
    ensure!(is_found, "no invite has that id; see `penstock invite --list`");
    Ok(())
}

pub fn invite(draft: &mut Draft<'_>, ledger_key: &str) -> Result<Option<Row>> {
    draft.get(&format!("{INVITES}{ledger_key}"))
}

/// Spends one use. Nothing is written if it is refused.
pub fn redeem(
    draft: &mut Draft<'_>,
    text: &str,
    keys: &[VerifyingKey],
    is_node: bool,
    now: Duration,
) -> Result<InviteCode, ApiError> {
    let verified =
        text.parse::<Invite>().and_then(|invite| invite.verify(keys, now).map(|()| invite.code));
    let code = verified.map_err(|error| match error {
        InviteError::Expired => Code::InviteExpired.because(error),
        _ => Code::InviteInvalid.because(error),
    })?;
    let key = code.ledger_key();
    match invite(draft, &key).map_err(super::internal)? {
        Some(row) if row.is_revoked => {
            Err(Code::InviteExhausted.because("the invite has been revoked"))
        }
        Some(row) if is_node && !row.is_for_nodes => Err(Code::InviteInvalid
            .because("this invite is for clients; a node needs one from `penstock invite --node`")),
        Some(row) if row.uses_left > 0 => {
            draft.put(format!("{INVITES}{key}"), &Row { uses_left: row.uses_left - 1, ..row });
            Ok(code)
        }
        _ => Err(Code::InviteExhausted.because("the invite has no uses left; ask for a new one")),
    }
}

pub fn member(draft: &mut Draft<'_>, identity: VerifyingKey) -> Result<Option<Member>> {
    draft.get(&format!("{MEMBERS}{identity}"))
}

pub fn owner(draft: &mut Draft<'_>, peer_id: Id) -> Result<Option<VerifyingKey>> {
    draft.get(&format!("{OWNERS}{peer_id}"))
}

/// An identity holds one peer id at a time, so that it counts once towards a floor.
pub fn put_member(
    draft: &mut Draft<'_>,
    identity: VerifyingKey,
    member: &Member,
    old_id: Option<Id>,
) {
    if old_id != Some(member.peer_id) {
        old_id.into_iter().for_each(|id| draft.delete(format!("{OWNERS}{id}")));
        draft.put(format!("{OWNERS}{}", member.peer_id), &identity);
    }
    draft.put(format!("{MEMBERS}{identity}"), member);
}
