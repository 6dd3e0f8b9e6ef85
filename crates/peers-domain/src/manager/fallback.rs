//! Giving Peers their fallback.

use keymesh_audit::{Action, Actor};
use keymesh_tenancy::{AssignmentId, DomainId, Endpoint, EventId, NodeId, StoreError, Timestamp};
use serde_json::json;

use super::{Manager, Transaction};
use crate::chooser::Chooser;
use crate::{Fallback, OutboxEvent, OutboxKind, Peer, PeerError, RelayAssignment};

impl Manager {
    /// The Domain's chooser as things stand.
    pub(crate) async fn chooser(&self, domain_id: DomainId, listening_since: Timestamp) -> Result<Chooser, StoreError> {
        let mut repository = self.store.begin().await?;
        let bridges = repository.bridges(domain_id, self.clock.now()).await?;
        repository.commit().await?;
        Ok(Chooser::new(bridges, listening_since, self.clock.now()))
    }

    /// Gives each of these Nodes the fallback that it should have, and announces those that changed.
    pub(crate) async fn reassign(&self, chooser: &mut Chooser, nodes: &[NodeId]) -> Result<(), PeerError> {
        let mut repository = self.store.begin().await?;
        let mut transaction = self.within(&mut *repository);
        for node_id in nodes {
            transaction.reassign(chooser, *node_id).await?;
        }
        Ok(repository.commit().await?)
    }
}

impl Transaction<'_> {
    /// The chooser for new Peers.
    pub(super) async fn first_chooser(&mut self, domain_id: DomainId) -> Result<Chooser, StoreError> {
        Ok(Chooser::new(self.repository.bridges(domain_id, self.now).await?, self.now, self.now))
    }

    /// The first fallback of a new Peer, which its `peer_registered` announces.
    pub(super) async fn first_fallback(
        &mut self,
        peer: &Peer,
        chooser: &mut Chooser,
    ) -> Result<Option<Endpoint>, StoreError> {
        let Some(fallback) = chooser.choose(peer.node_id, None) else { return Ok(None) };
        self.repository.insert_assignment(&self.assignment(peer, fallback)).await?;
        Ok(Some(fallback.endpoint))
    }

    /// Tells the Domain to look at the Peer again, for a change that none of the six events describes.
    pub async fn emit_state_changed(&mut self, domain_id: DomainId, node_id: NodeId) -> Result<(), StoreError> {
        let (id, payload) = (EventId::generate(self.now, self.entropy()), json!({"node_id": node_id}));
        let event = OutboxEvent::new(id, self.now, domain_id, OutboxKind::StateChanged, &payload)?;
        self.repository.append_event(&event.about(node_id)).await
    }

    async fn reassign(&mut self, chooser: &mut Chooser, node_id: NodeId) -> Result<(), PeerError> {
        let peer = self.repository.lock_peer(node_id).await?;
        if peer.deregistered_at.is_some() {
            return Ok(());
        }
        let present = self.repository.fallback(peer.id).await?;
        let chosen = chooser.choose(node_id, present);
        if chosen == present {
            return Ok(());
        }
        self.repository.retire_assignment(peer.id, self.now).await?;
        if let Some(fallback) = chosen {
            self.repository.insert_assignment(&self.assignment(&peer, fallback)).await?;
        }
        let bridge = chosen.map_or_else(|| "none".to_owned(), |fallback| fallback.bridge_node_id.to_string());
        let entry = self.audit_entry(&Actor::Server, Action("relay.assign"), &peer);
        self.repository.append_audit(&entry.with("bridge_node_id", bridge)).await?;
        Ok(self.announce_endpoint(&peer, peer.observation.map(|seen| seen.endpoint)).await?)
    }

    fn assignment(&self, peer: &Peer, fallback: Fallback) -> RelayAssignment {
        let id = AssignmentId::generate(self.now, self.entropy());
        RelayAssignment { id, domain_id: peer.domain_id, peer_id: peer.id, fallback, assigned_at: self.now }
    }
}
