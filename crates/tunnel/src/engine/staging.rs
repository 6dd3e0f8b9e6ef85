//! Peers that wait for their first handshake before they take their addresses.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use keymesh_tenancy::PublicKey;
use tokio::sync::mpsc;

use super::{Engine, raw};
use crate::{EndpointUpdate, PeerConfig, TunnelError};

/// A node switches well within this time. If it has not called by then, we were away when it did.
pub(crate) const CALL_EXPECTED_WITHIN: Duration = Duration::from_millis(1500);

pub(super) struct Staged {
    config: PeerConfig,
    /// Empty once we have called it ourselves.
    call_at: Option<Instant>,
    /// What had been sent to the owner of its address at the first look.
    sent_before: Option<usize>,
}

impl Engine {
    pub(crate) async fn stage_peer(&mut self, config: &PeerConfig, update: EndpointUpdate) -> Result<(), TunnelError> {
        let key = config.public_key;
        if self.settings.contains_key(&key) && !self.staged.contains_key(&key) {
            return self.set_peer(config, update).await;
        }
        self.wire.lookout.set_needed(true);
        self.set_peer(&PeerConfig { allowed_ips: Vec::new(), ..config.clone() }, update).await?;
        let call_at = Some(Instant::now() + CALL_EXPECTED_WITHIN);
        self.staged.insert(key, Staged { config: config.clone(), call_at, sent_before: None });
        Ok(())
    }

    /// Gives their addresses to the staged peers that have had a handshake. Returns those that should be greeted,
    /// because they are overdue and their address is in use.
    pub(crate) async fn promote(&mut self, promotions: &mpsc::UnboundedSender<PublicKey>) -> Vec<PublicKey> {
        let peers = self.device.peers().await;
        let stats: HashMap<_, _> = peers.iter().map(|entry| (entry.peer.public_key, &entry.stats)).collect();
        let (mut ready, mut overdue) = (Vec::new(), Vec::new());
        for (key, staged) in &mut self.staged {
            let owner = staged.config.routes().iter().find_map(|route| stats.get(&raw(self.owners.get(route)?)));
            let in_use = owner.is_some_and(|owner| {
                owner.last_handshake.is_some() || *staged.sent_before.get_or_insert(owner.tx_bytes) < owner.tx_bytes
            });
            if stats.get(&raw(key)).is_some_and(|stats| stats.last_handshake.is_some()) {
                ready.push(staged.config.clone());
            } else if staged.call_at.take_if(|at| in_use && *at <= Instant::now()).is_some() {
                overdue.push(*key);
            }
        }
        for config in ready {
            match self.set_peer(&config, EndpointUpdate::Keep).await {
                Ok(()) => drop(promotions.send(config.public_key)),
                Err(error) => tracing::warn!("a peer's address did not move to its new key: {error}"),
            }
        }
        self.wire.lookout.set_needed(!self.staged.is_empty());
        overdue
    }
}
