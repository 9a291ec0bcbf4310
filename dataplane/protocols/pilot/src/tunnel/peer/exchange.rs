//! A tunnel's key exchange. Control checks signatures and asks the registry; nothing waits for it.

use std::time::Duration;

use rand::RngExt;

use super::Tunnel;
use crate::beacon::wire::punch;
use crate::keys::Identity;
use crate::node::{Contact, Host, Refusal, Report};
use crate::tunnel::context::{Context, Shared};
use crate::tunnel::limits::{ANSWER_EVERY, GREETING_WAITS_MS, MAX_ECHOES, PATIENCE, TRIAL_SECONDS};
use crate::tunnel::routes::Route;
use crate::tunnel::session::{Keys, Seal};
use crate::tunnel::wire::Greeting;

impl Tunnel {
    /// There is something to send, and no key to send it under.
    pub fn dial(&mut self, cx: &mut Context<'_, impl Host>) {
        if self.dialling.is_none() {
            let is_asked =
                cx.host.report(Report::Locate { peer: self.peer, needs_endpoint: !self.is_proven });
            self.has_searched |= is_asked;
            let give_up = if is_asked { cx.now + PATIENCE } else { cx.now };
            (self.dialling, self.give_up) = (Some((give_up, 0)), Some(give_up));
        }
    }

    /// Starts again with a new key of our own.
    pub(super) fn renew(&mut self, cx: &mut Context<'_, impl Host>) {
        (self.keys, self.dialling) = (None, None);
        self.dial(cx);
    }

    /// Access is for the holder of the registry's key, so a tunnel from before a change must prove that.
    pub fn expect_signer(&mut self, identity: Identity, cx: &mut Context<'_, impl Host>) {
        let mut proofs = self.keys.iter().flat_map(Keys::greetings).filter_map(|known| known.proof);
        let is_outdated = proofs.any(|(signer, _)| signer != identity);
        drop(proofs);
        if is_outdated {
            self.renew(cx);
        }
    }

    pub fn is_dialling(&self) -> bool {
        self.dialling.is_some()
    }

    /// A tunnel keeps the first offer that it is given.
    pub fn introduce(
        &mut self,
        contact: Contact,
        shared: &mut Shared,
        cx: &mut Context<'_, impl Host>,
    ) {
        // Whoever greets anonymously must not take away a signed peer's access.
        if contact.is_registered {
            self.set_access(contact.access, cx.settings.is_public, shared);
        }
        if cx.settings.encrypts && self.keys.is_none() {
            self.keys = Some(Keys::new(contact.offer, shared.rng.random()));
        }
    }

    /// Control has said where the peer is.
    pub fn handle_location(&mut self, cx: &mut Context<'_, impl Host>) {
        match self.dialling {
            Some((_, 0)) => {
                self.give_up = Some(cx.now + PATIENCE);
                self.call(0, cx);
            }
            None if self.is_proven && self.routes.poll_timeout().is_some() => {
                self.routes.probe_from(cx.now)
            }
            _ => {}
        }
    }

    /// The first try leaves out the relay, which a real node would stay on for a while.
    pub(super) fn call(&mut self, attempt: u8, cx: &mut Context<'_, impl Host>) {
        let wait = GREETING_WAITS_MS[usize::from(attempt).min(GREETING_WAITS_MS.len() - 1)];
        self.dialling = Some((cx.now + Duration::from_millis(wait), attempt.saturating_add(1)));
        let mut paths = self.routes.direct_paths();
        paths.retain(|_| !cx.settings.is_relay_only);
        if !paths.is_empty() {
            cx.tell_beacon(&punch(cx.settings.id, self.peer));
        }
        let relay = (attempt > 0 || paths.is_empty()).then_some(Route::Relay);
        for route in paths.into_iter().map(|(_, path)| Route::Direct(path)).chain(relay) {
            self.greet(route, attempt > 0, cx);
        }
    }

    /// A real node ignores a greeting that it has, but answers a request for its own.
    pub fn greet(&mut self, route: Route, asks: bool, cx: &mut Context<'_, impl Host>) {
        let Some(own) = self.keys.as_ref().map(Keys::own_greeting) else {
            return self.ping(Seal::Best, route, 0, cx);
        };
        cx.send(self.peer, route, &own.encode());
        if asks {
            cx.send(self.peer, route, &Greeting { proof: None, ..own }.encode());
        }
    }

    /// Deals with a greeting that needs no check: a request for ours, or one that we have.
    /// False if it is control's to check.
    pub fn handle_greeting(
        &mut self,
        greeting: &Greeting,
        route: Route,
        cx: &mut Context<'_, impl Host>,
    ) -> bool {
        let Some(keys) = &self.keys else { return false };
        let is_known = keys.greetings().any(|known| known == greeting);
        let is_request = greeting.proof.is_none()
            && (keys.is_signed() || !keys.can_seal() && !cx.settings.allows_anonymous);
        if is_known && !keys.is_confirmed() {
            self.routes.assume(route);
        }
        if is_known || is_request {
            self.answer(route, is_request, cx);
        }
        is_known || is_request
    }

    /// With a greeting that is already known, or a request for ours.
    fn answer(&mut self, route: Route, is_request: bool, cx: &mut Context<'_, impl Host>) {
        let next = &mut self.next_answers[match route {
            Route::Direct(_) if route == self.routes.present() => 0,
            Route::Direct(_) => 1,
            Route::Relay => 2,
        }];
        if cx.now < *next || !is_request && self.echoes == MAX_ECHOES {
            self.owes_greeting |= is_request && route == self.routes.present();
            return;
        }
        *next = cx.now + ANSWER_EVERY;
        self.echoes += u8::from(!is_request);
        let signer = self.keys.as_ref().and_then(|keys| keys.own_greeting().proof);
        // After a rotation of our identity, nobody would believe the old signature.
        if signer.is_some_and(|(identity, _)| identity != cx.settings.identity) {
            return self.renew(cx);
        }
        self.greet(route, false, cx);
    }

    /// Control has checked this one.
    pub fn handle_verified(
        &mut self,
        greeting: Greeting,
        route: Route,
        shared: &mut Shared,
        cx: &mut Context<'_, impl Host>,
    ) -> Result<(), Refusal> {
        let keys = self.keys.as_mut().ok_or(Refusal::BadHandshake)?;
        let (is_new, is_confirmed) = (keys.consider(greeting, route)?, keys.is_confirmed());
        let latest = keys.candidates.len().saturating_sub(1);
        if !is_confirmed {
            self.routes.assume(route);
            self.give_up = self.give_up.max(Some(cx.now + ANSWER_EVERY * TRIAL_SECONDS.into()));
        }
        if !is_new {
            self.answer(route, false, cx);
            return Ok(());
        }
        // Ours may have been lost even if we were dialling.
        self.next_answers = [cx.now; 3];
        self.answer(route, true, cx);
        self.next_trial = cx.now + ANSWER_EVERY;
        if self.keys.is_none() {
            return Ok(());
        }
        // A peer that began the exchange has something to send, and proves its key by that.
        if is_confirmed || self.is_dialling() {
            self.ping(Seal::Candidate(latest), route, 0, cx);
        }
        if !is_confirmed {
            self.flush_queue(shared, cx);
        }
        Ok(())
    }

    /// Once a second, a ping under each key on trial draws the frame that would prove it.
    pub(super) fn try_candidates(&mut self, cx: &mut Context<'_, impl Host>) {
        let Some(keys) = self.keys.as_mut().filter(|_| cx.now >= self.next_trial) else { return };
        self.next_trial = cx.now + ANSWER_EVERY;
        keys.candidates.retain_mut(|candidate| {
            candidate.seconds_left -= 1;
            candidate.seconds_left > 0
        });
        let routes: Vec<_> = keys.candidates.iter().map(|candidate| candidate.route).collect();
        for (position, route) in routes.into_iter().enumerate() {
            self.greet(route, false, cx);
            self.ping(Seal::Candidate(position), route, 0, cx);
        }
    }
}
