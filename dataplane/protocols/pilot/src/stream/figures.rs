use serde::{Deserialize, Serialize};

use super::{State, Stream, limits};

/// A stream as Info lists it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Figures {
    pub local_port: u16,
    pub remote_addr: String,
    pub remote_port: u16,
    pub state: State,
    pub bytes_sent: u64,
    pub bytes_recv: u64,
    pub segs_sent: u64,
    pub segs_recv: u64,
    pub sack_sent: u64,
    pub sack_recv: u64,
    pub dup_acks: u64,
    pub retransmits: u64,
    /// Segments taken for lost before their timeout.
    pub fast_retx: u64,
    pub cong_win: usize,
    pub ssthresh: usize,
    pub in_flight: usize,
    pub in_recovery: bool,
    pub unacked: usize,
    pub ooo_buf: usize,
    pub peer_recv_win: usize,
    pub recv_win: usize,
    pub srtt_ms: u64,
    pub rttvar_ms: u64,
}

impl Stream {
    pub fn figures(&self, limit: usize) -> Figures {
        let (sender, (bytes_sent, bytes_recv)) = (&self.sender, self.progress());
        Figures {
            local_port: self.local.port,
            remote_addr: self.remote.address.to_string(),
            remote_port: self.remote.port,
            state: self.state,
            bytes_sent,
            bytes_recv,
            segs_sent: sender.serial,
            segs_recv: self.receiver.segments,
            sack_sent: self.sacks_sent,
            sack_recv: self.sacks_received,
            dup_acks: sender.all_duplicates,
            retransmits: sender.retransmissions,
            fast_retx: sender.early_losses,
            cong_win: sender.congestion.window,
            ssthresh: sender.congestion.threshold,
            in_flight: sender.in_flight,
            in_recovery: sender.congestion.is_recovering(sender.newest_arrived),
            unacked: sender.unacknowledged_segments(),
            ooo_buf: self.receiver.early_segments(),
            peer_recv_win: usize::from(sender.window) * limits::USUAL_MSS,
            recv_win: limit.saturating_sub(self.receiver.ready.len()),
            srtt_ms: sender.rtt.smoothed.unwrap_or_default().as_millis() as u64,
            rttvar_ms: sender.rtt.variation.as_millis() as u64,
        }
    }
}
