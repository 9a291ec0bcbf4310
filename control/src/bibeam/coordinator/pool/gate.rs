//! A cohort's life: pending, live at the floor, and back to the gate.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use penstock_bibeam::extensions::Assignment;
use penstock_bibeam::{ApiError, Code, Id};

use super::{COHORTS, Cohort, NOTICE, Pool, SEATS, Turn, VACATED};

pub struct Placed {
    pub assignment: Assignment,
    /// The connected nodes on its path, each with the version of its events that has this seat.
    pub nodes: Vec<(Id, u64)>,
}

impl Pool {
    /// Asking again changes nothing, unless the peer's key, address or nodes have.
    pub fn request_match(
        &mut self,
        id: Id,
        hops: usize,
        turn: &mut Turn<'_>,
    ) -> Result<Placed, ApiError> {
        self.heartbeat(id, turn.now)?;
        let region = self.peers[&id].region.clone();
        let cohort = match self.open_cohort(&region, turn.now) {
            Some(cohort) => cohort,
            None => {
                // A peer that can have no tunnel adds nothing to the crowd.
                if self.peers[&id].key.is_some() || self.settings.development {
                    self.gates.entry(region.clone()).or_default().insert(id, hops);
                }
                self.release(&region, turn)?
            }
        };
        self.seat(cohort, id, hops, turn)?;
        Ok(self.answer(cohort, id))
    }

    fn open_cohort(&self, region: &str, now: Duration) -> Option<Id> {
        let is_open = |cohort: &Cohort| {
            cohort.region == region && cohort.successor.is_none() && now < cohort.deadline
        };
        self.cohorts.iter().find(|(_, cohort)| is_open(cohort)).map(|(id, _)| *id)
    }

    /// Makes the region's waiters a live cohort, if enough of them can be given a tunnel.
    fn release(&mut self, region: &str, turn: &mut Turn<'_>) -> Result<Id, ApiError> {
        let (floor, now) = (self.settings.floor, turn.now);
        let exits = self
            .usable_exits(region, now)
            .filter(|(_, exit, _)| exit.key.is_some() || self.settings.development)
            .map(|(id, _, node)| self.addresses.free(id, &node.pools));
        let room = exits.reduce(usize::saturating_add);
        let is_stray =
            room.is_none() && !region.is_empty() && self.usable_exits("", now).next().is_some();
        let room = room.filter(|_| !self.crowded.contains(region));
        let waiters = self.gates.entry(region.to_owned()).or_default();
        if room.is_some() && waiters.len() >= floor {
            waiters.retain(|id, _| self.peers[id].is_alive(now));
        }
        let waiting = waiters.len();
        let refusal = |code: Code, message: &str| ApiError {
            waiting: Some(waiting),
            floor: Some(floor),
            ..code.because(message)
        };
        if is_stray {
            return Err(refusal(Code::NoExitAvailable, "no exit serves this region"));
        } else if waiting < floor {
            return Err(refusal(
                Code::InsufficientCohort,
                &format!("{waiting} of {floor} members are waiting"),
            ));
        }
        let is_returning = |id: &&Id| self.kept_seat(**id, self.gates[region][id], now).is_some();
        let returning = || self.gates[region].keys().filter(is_returning).count();
        if room.is_none_or(|room| room < floor && room + returning() < floor) {
            self.crowded.insert(region.to_owned());
            return Err(refusal(Code::NoExitAvailable, "no exit has room for a cohort"));
        }

        let promised = self
            .cohorts
            .values()
            .filter(|cohort| cohort.region == region)
            .filter_map(|cohort| cohort.successor);
        let id = promised
            .max()
            .filter(|id| !self.cohorts.contains_key(id))
            .unwrap_or_else(|| self.mint_id(now));
        let cohort = Cohort {
            region: region.to_owned(),
            floor,
            live_at: now,
            deadline: Duration::from_secs((now + self.settings.rotation).as_secs()),
            exits: BTreeSet::new(),
            nodes: BTreeSet::new(),
            successor: None,
            seats: BTreeMap::new(),
            vacated: BTreeSet::new(),
            versions: HashMap::new(),
            draws: HashMap::new(),
        };
        turn.draft.put(format!("{COHORTS}{id}"), &cohort);
        self.cohorts.insert(id, cohort);
        // Those who keep an exit go first, so that the others fill the same exits.
        let mut waiters = Vec::from_iter(self.gates.remove(region).unwrap_or_default());
        waiters.sort_by_cached_key(|&(peer, hops)| self.kept_seat(peer, hops, now).is_none());
        let seated =
            waiters.iter().filter(|&&(peer, hops)| self.seat(id, peer, hops, turn).is_ok()).count();
        turn.effects.woken.extend(waiters.iter().map(|(peer, _)| *peer));
        turn.effects.note(
            "TokenIssued",
            None,
            format_args!("a cohort went live with {seated} grants"),
        );
        Ok(id)
    }

    /// Gives notice to the cohorts that are near their deadline or met a lower floor than today's,
    /// and forgets those past it.
    pub(super) fn rotate(&mut self, turn: &mut Turn<'_>) {
        let now = turn.now;
        for (id, cohort) in self.cohorts.extract_if(.., |_, cohort| cohort.deadline < now) {
            turn.draft.delete(format!("{COHORTS}{id}"));
            cohort.seats.keys().for_each(|peer| turn.draft.delete(format!("{SEATS}{id}/{peer}")));
            for (exit, address) in cohort.vacated {
                turn.draft.delete(format!("{VACATED}{id}/{exit}/{address}"));
            }
        }
        let is_due = |cohort: &Cohort| {
            let notice = NOTICE.min(cohort.deadline.saturating_sub(cohort.live_at) / 2);
            cohort.successor.is_none()
                && (cohort.deadline <= now + notice || cohort.floor < self.settings.floor)
        };
        let due: Vec<_> =
            self.cohorts.iter().filter(|(_, cohort)| is_due(cohort)).map(|(id, _)| *id).collect();
        for id in due {
            let successor = self.mint_id(now);
            let cohort = self.cohorts.get_mut(&id).expect("it was just found");
            cohort.successor = Some(successor);
            turn.draft.put(format!("{COHORTS}{id}"), cohort);
            turn.effects.woken.extend(cohort.seats.keys().chain(&cohort.nodes));
            turn.effects.note(
                "Rotation",
                None,
                format_args!("{} members go back to the gate", cohort.seats.len()),
            );
        }
    }
}
