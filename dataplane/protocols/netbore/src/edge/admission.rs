//! Whether a token lets an agent have a name.

use aws_lc_rs::digest::{Context, SHA256};
use foldhash::HashMap;
use penstock_websocket::http::{Request, unescape};

use super::Edge;
use crate::frame::{Fault, code};
use crate::limits::{CLOCK_SKEW_SECS, MAX_SPENT, MAX_TUNNELS, NEWS_SECS};
use crate::name;
use crate::token::{self, Claims, Invalid};

const PARAMETER: &str = "nb_token";
pub const CONFLICT: Fault = Fault::new(code::CONFLICT, 409, "another tunnel has this host name");

/// What an agent's upgrade has shown. It has no `Debug`, because it holds a token.
#[derive(Clone, Default)]
pub struct Ticket {
    pub(super) token: Option<String>,
    pub(super) has_unknown_version: bool,
}

impl Ticket {
    /// With the subprotocol that is to be selected.
    pub fn of<'a>(request: &Request<'a>) -> (Self, Option<&'a str>) {
        let protocol =
            request.protocols().find(|entry| entry.starts_with(PARAMETER) && entry.contains('|'));
        let offered = protocol.and_then(|entry| entry.split_once('|'));
        let (version, token) = match request.bearer().map(|token| (PARAMETER, token)).or(offered) {
            Some((version, token)) => (version, Some(token.to_owned())),
            None => {
                let token = request.query(PARAMETER).map(unescape);
                (PARAMETER, token.map(|token| String::from_utf8_lossy(&token).into_owned()))
            }
        };
        let has_unknown_version = !matches!(version, PARAMETER | "nb_token.v1");
        (Self { token, has_unknown_version }, protocol)
    }
}

type Digest = [u8; 16];

/// Each part is told from the next.
fn digest(parts: &[&str]) -> Digest {
    let mut context = Context::new(&SHA256);
    for part in parts {
        context.update(&(part.len() as u64).to_be_bytes());
        context.update(part.as_bytes());
    }
    *context.finish().as_ref().first_chunk().expect("SHA-256 is longer")
}

/// Tokens that have bound a tunnel, with when they expire.
#[derive(Default)]
pub(super) struct Spent {
    pub until: HashMap<Digest, u64>,
    /// It is swept when it has grown to the first, but not twice in a second.
    sweep_at: (usize, u64),
}

impl Spent {
    fn has_room(&mut self, unix_secs: u64) -> bool {
        if self.until.len() >= self.sweep_at.0 && unix_secs != self.sweep_at.1 {
            self.until.retain(|_, until| unix_secs < *until);
            self.sweep_at = ((2 * self.until.len()).clamp(1024, MAX_SPENT), unix_secs);
        }
        self.until.len() < MAX_SPENT
    }

    pub fn add(&mut self, grant: &Grant) {
        self.until.extend(grant.token);
    }
}

/// A token that has passed, and is yet to be spent.
pub(super) struct Grant {
    /// With when it expires. `None` if nothing depends on whether it has been used.
    token: Option<(Digest, u64)>,
    /// That of the tunnel which it would make, if it is not for one that there is.
    pub id: String,
}

/// Whether a tunnel with this id was made by a token from elsewhere, and not by control.
pub(super) fn is_foreign(id: &str) -> bool {
    id.starts_with("x_")
}

fn bad_auth(text: &'static str) -> Fault {
    Fault::new(code::BAD_AUTH, 401, text)
}

impl Edge {
    /// A tunnel that has the name already is then the token's own.
    pub(super) fn admit(&mut self, text: &str, name: &str, unix_secs: u64) -> Result<Grant, Fault> {
        let (claims, is_own) =
            token::verify(text, &self.settings.keys, unix_secs).map_err(|invalid| {
                self.census.unknown_signatures += u64::from(invalid == Invalid::Signature);
                bad_auth(invalid.text())
            })?;
        self.check_purpose(&claims, is_own)?;
        // Control frees the name by the same clock, so no skew is allowed.
        if is_own && unix_secs >= claims.exp {
            return Err(bad_auth(Invalid::Expired.text()));
        }

        let tunnel = self.by_name.get(name).map(|key| &self.tunnels[key.0]);
        let remote = self.remote(name).map(|remote| remote.at.presence.id.clone());
        let holder = tunnel.map(|tunnel| &*tunnel.id).or(remote.as_deref());
        let has_id = |id: &str| holder == Some(id);
        let named = claims.name.as_deref().unwrap_or(&claims.sub);
        let label = name::under(named, &self.settings.domain).unwrap_or(named);
        if !label.eq_ignore_ascii_case(name) && !has_id(named) {
            return Err(bad_auth("the token is not for this host name"));
        }
        // Tokens from elsewhere that have one issuer and subject have one tunnel. No id is a valid
        // name, or a token for that name would own the tunnel.
        let id =
            format!("x_{:032x}", u128::from_be_bytes(digest(&[name, &claims.iss, &claims.sub])));
        let owns = has_id(&claims.sub) || !is_own && (has_id(named) || has_id(&id));
        let is_recreate = claims.kind.as_deref() == Some(token::RECREATE);
        let reservation = tunnel.and_then(|tunnel| tunnel.reservation.as_ref());
        let is_news = self.settings.fleet.is_some() && unix_secs.abs_diff(claims.iat) < NEWS_SECS;
        if is_own && !owns && is_news {
            return Err(Fault::new(code::UNAVAILABLE, 503, "the token's tunnel is not known yet"));
        } else if (is_own || is_recreate) && !owns {
            return Err(bad_auth("the token's tunnel is no more"));
        } else if is_own
            && is_recreate
            && reservation.map(|own| &own.recreate_id) != claims.jti.as_ref()
        {
            return Err(bad_auth("a newer recreate token has been given out"));
        }

        let signed = text.rsplit_once('.').map_or(text, |(signed, _)| signed);
        let token = digest(&[&claims.iss, claims.jti.as_deref().unwrap_or(signed)]);
        let is_spent = self.spent.until.get(&token).is_some_and(|until| unix_secs < *until);
        let is_tracked = self.settings.is_single_use || !is_own;
        if is_spent && (self.settings.is_single_use || !owns) {
            return Err(bad_auth("the token has been used"));
        } else if holder.is_some() && !owns {
            return Err(CONFLICT);
        } else if tunnel.is_none() && self.tunnels.len() >= MAX_TUNNELS
            || is_tracked && !self.spent.has_room(unix_secs)
        {
            return Err(Fault::new(code::UNAVAILABLE, 503, "the edge has no room"));
        }
        let until = claims.exp.saturating_add(CLOCK_SKEW_SECS);
        let id = holder.map_or(id, String::from);
        Ok(Grant { token: is_tracked.then_some((token, until)), id })
    }

    fn check_purpose(&self, claims: &Claims, is_own: bool) -> Result<(), Fault> {
        let (issuer, audience) = (&self.settings.issuer, &self.settings.audience);
        if claims.is_management() {
            Err(bad_auth("a management token opens no tunnel"))
        } else if !is_own && issuer.as_ref().is_some_and(|issuer| *issuer != claims.iss) {
            Err(bad_auth("the token is from another issuer"))
        } else if !is_own && audience.as_ref().is_some_and(|audience| !claims.is_for(audience)) {
            Err(bad_auth("the token is for another audience"))
        } else {
            Ok(())
        }
    }
}
