use std::time::Instant;

use super::Exit;
use crate::live::Busiest;

impl Exit {
    /// Of its own peers: a cohort's members have no names, and are not singled out.
    pub(super) fn busiest(&mut self) -> &Busiest {
        self.supervisor.refresh_activity();
        let peers = self.supervisor.state().peers.iter();
        let totals = peers
            .filter(|(_, known)| known.0.membership.is_none())
            .map(|(key, known)| (*key, [known.1.received_bytes, known.1.sent_bytes]));
        self.watch.read(totals, self.book.names(), Instant::now())
    }
}
