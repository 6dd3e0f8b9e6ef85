//! Changing the private key without losing a packet.
//!
//! A peer drops what comes under the old key once it has seen the new one. So the order on the wire is: the last
//! packet of the old sessions, the initiations, and then the plaintext that was held back meanwhile.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::future::join_all;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{Engine, Settings, WireGuard, raw, refused};
use crate::EndpointUpdate::Keep;
use crate::shift::{END_MARK, Phase, Shift, Wire};
use crate::{PeerConfig, PrivateKey, TunnelError};

const LONGEST_DRAIN: Duration = Duration::from_millis(500);
/// A peer that is gone must not silence the others. After this, gotatun queues 256 packets for each slow one.
const LONGEST_HOLD: Duration = Duration::from_millis(100);
/// How long packets of the old sessions are still taken.
const GRACE: Duration = Duration::from_secs(2);

/// The device of the previous key. Dropping this stops it early.
pub(super) struct Retired {
    pub(super) device: Weak<WireGuard>,
    _keeper: AbortOnDropHandle<()>,
}

impl Engine {
    pub(crate) async fn replace_key(
        &mut self,
        key: &PrivateKey,
        peers: &[PeerConfig],
        staged: &[PeerConfig],
    ) -> Result<(), TunnelError> {
        let before: HashMap<_, _> = self.peers().await?.into_iter().map(|peer| (peer.public_key, peer)).collect();
        // By address, since a peer's key may change in the same step.
        let known = |config: &PeerConfig| config.routes().iter().find_map(|route| before.get(self.owners.get(route)?));
        let talking = peers.iter().filter(|config| known(config).is_some_and(|peer| peer.last_handshake.is_some()));
        let talking: Vec<_> = talking.map(|config| config.public_key).collect();
        // The slow part, during which the old key still carries the traffic.
        let wire = Wire { shift: Shift::after(Some(&self.wire.shift)), ..self.wire.clone() };
        let mut next = Self::start(key, wire, self.tun.clone()).await?;
        for config in peers {
            next.set_peer(&config.roamed(known(config)), Keep).await?;
        }
        for config in staged {
            next.stage_peer(&config.roamed(known(config)), Keep).await?;
        }
        let mark = Settings { psk: None, routes: [END_MARK.ip().into()].into(), keepalive: None };
        self.device.remove_peer(&raw(&key.public_key())).await.map_err(refused)?;
        self.add(&key.public_key(), &mark, Some(END_MARK)).await?;

        let old = std::mem::replace(self, next);
        old.wire.shift.enter(Phase::Retired);
        self.wire.shift.enter(Phase::Holding);
        let _ = timeout(LONGEST_DRAIN, old.wire.shift.drained()).await;

        let handshakes = talking.iter().map(|key| async { self.device.force_handshake(&raw(key)).await });
        let all_answered = timeout(LONGEST_HOLD, join_all(handshakes)).await.is_ok();
        self.wire.shift.enter(Phase::Active);
        self.retired = Some(Retired::keep(old.device));
        if !all_answered {
            // In a large mesh, some initiations may not even have been sent.
            self.greet(&talking).await;
        }
        Ok(())
    }
}

impl Retired {
    fn keep(device: Arc<WireGuard>) -> Self {
        let weak = Arc::downgrade(&device);
        let keeper = tokio::spawn(async move {
            sleep(GRACE).await;
            drop(device);
        });
        Self { device: weak, _keeper: AbortOnDropHandle::new(keeper) }
    }
}
