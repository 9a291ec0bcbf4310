//! A role that one member of a fleet runs at a time, while the others are its deputies.

use std::net::SocketAddr;

use anyhow::Result;

use crate::store::Fleet;
use crate::store::etcd::{Election, Leader, Term};
use crate::visitors::Deputy;

#[derive(Default)]
pub struct Office {
    pub election: Option<Election>,
    pub deputy: Option<Deputy>,
}

pub enum Duty {
    None,
    /// With no term, there is no fleet.
    Run(Option<Term>),
    PassTo(SocketAddr),
}

impl Office {
    /// `listen` is `None` without the role. A deputy that is not wanted ends here.
    pub async fn duty(
        &mut self,
        role: &str,
        listen: Option<SocketAddr>,
        fleet: Option<&Fleet>,
        is_leaving: bool,
    ) -> Duty {
        let address = fleet.zip(listen).map(|(fleet, listen)| fleet.advertise(listen));
        self.election.take_if(|election| Some(election.address) != address);
        if let (None, Some((fleet, address))) = (&self.election, fleet.zip(address)) {
            self.election = Some(Election::enter(fleet, role, address, is_leaving).await);
        }
        self.election.iter().for_each(|election| election.set_reluctant(is_leaving));
        let duty = match self.election.as_mut().map(Election::leader) {
            None if listen.is_none() => Duty::None,
            None => Duty::Run(None),
            Some(Leader::Here(term)) => Duty::Run(Some(term)),
            Some(Leader::At(leader)) => Duty::PassTo(leader),
        };
        self.deputy.take_if(|own| !matches!(duty, Duty::PassTo(leader) if (Some(own.listen), own.leader) == (listen, leader)));
        duty
    }

    /// Call it once the role itself has stopped, and let go of its port.
    pub fn deputise(&mut self, role: &str, start: impl FnOnce() -> Result<Deputy>) -> Result<()> {
        if self.deputy.is_none() {
            let leader = self.deputy.insert(start()?).leader;
            tracing::info!(%leader, "another member leads the {role}, and is passed its callers");
        }
        Ok(())
    }

    /// `here`, an address, or `None` while there is no leader.
    pub fn leader(&self) -> Option<String> {
        match self.election.as_ref()?.last() {
            Leader::Here(term) => term.is_on().then(|| "here".into()),
            Leader::At(address) => Some(address.to_string()),
        }
    }
}
