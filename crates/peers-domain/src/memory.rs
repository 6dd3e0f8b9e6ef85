//! A Domain in memory, for this crate's tests.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use async_trait::async_trait;
use futures::executor::block_on;
use keymesh_audit::{Actor, AuditEntry};
use keymesh_tenancy::testing::{ManualClock, SeededEntropy, public_key};
use keymesh_tenancy::{Clock, DomainId, EndpointTtl, Hostname, Node, NodeId, PeerId, PublicKey, StoreError, Timestamp};
use keymesh_wrap::{MasterKey, Sealed, SoftwareWrapper, WrapKey, WrapKeyVersion, Wrapper};

use crate::*;

pub(crate) struct World {
    pub(crate) domain_id: DomainId,
    pub(crate) clock: Arc<ManualClock>,
    pub(crate) entropy: Arc<SeededEntropy>,
    pub(crate) wrapper: Arc<SoftwareWrapper>,
    pub(crate) store: Arc<MemoryStore>,
    pub(crate) manager: Manager,
    pub(crate) provider: Provider,
}

impl World {
    pub(crate) fn new() -> Self {
        let (clock, entropy) = (Arc::new(ManualClock::default()), Arc::new(SeededEntropy::new(1)));
        let domain_id = DomainId::generate(clock.now(), &*entropy);
        let wrapper = Arc::new(SoftwareWrapper::new(&MasterKey::generate(&*entropy), entropy.clone()));
        let wrap_key = block_on(wrapper.create_key(domain_id, WrapKeyVersion::FIRST)).unwrap();
        let tables = Tables { wrap_key: Some(wrap_key), ..Tables::default() };
        let store = Arc::new(MemoryStore(Arc::new(Mutex::new(tables))));
        let manager = Manager::new(store.clone(), wrapper.clone(), clock.clone(), entropy.clone());
        let provider = Provider::new(store.clone(), store.clone(), wrapper.clone());
        Self { domain_id, clock, entropy, wrapper, store, manager, provider }
    }

    pub(crate) fn tables(&self) -> MutexGuard<'_, Tables> {
        self.store.tables()
    }

    pub(crate) fn new_node(&self) -> NodeId {
        let (now, key) = (self.clock.now(), public_key(&*self.entropy));
        let id = NodeId::generate(now, &*self.entropy);
        let node = Node::new(id, self.domain_id, Hostname::from_lossy(""), [10, 0, 0, 1].into(), key, now);
        self.tables().nodes.insert(id, node);
        id
    }

    pub(crate) fn secret(&self) -> PeerSecret {
        PeerSecret::generate(&*self.entropy)
    }

    pub(crate) fn join(&self) -> NodeId {
        let node_id = self.new_node();
        block_on(self.manager.register(&Actor::Server, self.domain_id, node_id)).unwrap();
        block_on(self.manager.assign_psk(&Actor::Server, node_id, self.secret())).unwrap();
        node_id
    }

    pub(crate) fn report(&self, node_id: NodeId, endpoint: &str) -> Result<EndpointReceipt, PeerError> {
        block_on(self.manager.update_endpoint(node_id, EndpointReport::new(endpoint.parse().unwrap(), None)))
    }

    pub(crate) fn view(&self, viewer: NodeId, since: Option<Cursor>) -> Result<Snapshot, PeerError> {
        block_on(self.provider.snapshot_for_domain(self.domain_id, viewer, since))
    }

    pub(crate) fn event_types(&self) -> Vec<&'static str> {
        self.tables().outbox.iter().map(|event| event.kind.as_str()).collect()
    }

    pub(crate) fn last_payload(&self) -> serde_json::Value {
        serde_json::from_str(self.tables().outbox.last().unwrap().payload.get()).unwrap()
    }
}

#[derive(Clone, Default)]
pub(crate) struct Tables {
    pub(crate) nodes: BTreeMap<NodeId, Node>,
    pub(crate) peers: BTreeMap<NodeId, Peer>,
    pub(crate) live_psks: BTreeMap<PeerId, Psk>,
    pub(crate) rotations: Vec<KeyRotation>,
    pub(crate) bridges: Vec<Bridge>,
    pub(crate) fallbacks: BTreeMap<PeerId, Fallback>,
    pub(crate) wrap_key: Option<WrapKey>,
    pub(crate) endpoint_ttl: EndpointTtl,
    pub(crate) outbox: Vec<OutboxEvent>,
    pub(crate) audit: Vec<AuditEntry>,
}

impl Tables {
    fn cursor_at(&self, sequence: u64) -> Cursor {
        let event = sequence.checked_sub(1).and_then(|index| self.outbox.get(index as usize));
        Cursor { sequence, event_id: event.map(|event| event.id) }
    }
}

pub(crate) struct MemoryStore(Arc<Mutex<Tables>>);

impl MemoryStore {
    fn tables(&self) -> MutexGuard<'_, Tables> {
        self.0.lock().unwrap()
    }
}

struct MemoryTransaction {
    draft: Tables,
    committed: Arc<Mutex<Tables>>,
}

#[async_trait]
impl Store for MemoryStore {
    async fn begin(&self) -> Result<Box<dyn Repository>, StoreError> {
        Ok(Box::new(MemoryTransaction { draft: self.tables().clone(), committed: self.0.clone() }))
    }
}

#[async_trait]
impl Repository for MemoryTransaction {
    async fn insert_peers(&mut self, peers: &[Peer]) -> Result<(), PeerError> {
        let are_new = peers.iter().all(|peer| self.draft.peers.insert(peer.node_id, peer.clone()).is_none());
        are_new.then_some(()).ok_or(PeerError::PeerAlreadyRegistered)
    }

    async fn lock_peer(&mut self, node_id: NodeId) -> Result<Peer, PeerError> {
        self.draft.peers.get(&node_id).cloned().ok_or(PeerError::PeerNotFound)
    }

    async fn update_peer(&mut self, peer: &Peer) -> Result<(), StoreError> {
        self.draft.peers.insert(peer.node_id, peer.clone());
        Ok(())
    }

    async fn endpoint_ttl(&mut self, _: DomainId) -> Result<EndpointTtl, StoreError> {
        Ok(self.draft.endpoint_ttl)
    }

    async fn active_wrap_key(&mut self, _: DomainId) -> Result<WrapKey, PeerError> {
        self.draft.wrap_key.clone().ok_or(PeerError::NoActiveWrapKey)
    }

    async fn insert_psks(&mut self, psks: &[Psk]) -> Result<(), PeerError> {
        let are_new = psks.iter().all(|psk| self.draft.live_psks.insert(psk.peer_id, psk.clone()).is_none());
        are_new.then_some(()).ok_or(PeerError::PskAlreadyAssigned)
    }

    async fn retire_psk(&mut self, peer_id: PeerId, _: Timestamp) -> Result<(), StoreError> {
        self.draft.live_psks.remove(&peer_id);
        Ok(())
    }

    async fn public_key(&mut self, node_id: NodeId) -> Result<PublicKey, StoreError> {
        Ok(self.draft.nodes[&node_id].public_key)
    }

    async fn key_owner(&mut self, _: DomainId, key: PublicKey) -> Result<Option<NodeId>, StoreError> {
        Ok(self.draft.nodes.values().find(|node| node.public_key == key).map(|node| node.id))
    }

    async fn set_public_key(&mut self, node_id: NodeId, key: PublicKey, _: Timestamp) -> Result<(), PeerError> {
        self.draft.nodes.get_mut(&node_id).unwrap().public_key = key;
        Ok(())
    }

    async fn pending_rotation(&mut self, node_id: NodeId) -> Result<Option<KeyRotation>, StoreError> {
        let is_pending = |found: &&KeyRotation| found.node_id == node_id && found.state() == RotationState::Pending;
        Ok(self.draft.rotations.iter().find(is_pending).cloned())
    }

    async fn rotation_to(&mut self, node_id: NodeId, key: PublicKey) -> Result<Option<KeyRotation>, StoreError> {
        let installed =
            |found: &KeyRotation| found.completion.as_ref().map(|done| (found.node_id, done.new_public_key));
        Ok(self.draft.rotations.iter().find(|found| installed(found) == Some((node_id, key))).cloned())
    }

    async fn insert_rotation(&mut self, rotation: &KeyRotation) -> Result<(), StoreError> {
        assert_eq!(self.pending_rotation(rotation.node_id).await?, None);
        self.draft.rotations.push(rotation.clone());
        Ok(())
    }

    async fn update_rotation(&mut self, rotation: &KeyRotation) -> Result<(), StoreError> {
        *self.draft.rotations.iter_mut().find(|found| found.id == rotation.id).unwrap() = rotation.clone();
        Ok(())
    }

    async fn bridges(&mut self, _: DomainId, _: Timestamp) -> Result<Vec<Bridge>, StoreError> {
        Ok(self.draft.bridges.clone())
    }

    async fn fallback(&mut self, peer_id: PeerId) -> Result<Option<Fallback>, StoreError> {
        Ok(self.draft.fallbacks.get(&peer_id).copied())
    }

    async fn insert_assignment(&mut self, assignment: &RelayAssignment) -> Result<(), StoreError> {
        assert_eq!(self.draft.fallbacks.insert(assignment.peer_id, assignment.fallback), None);
        Ok(())
    }

    async fn retire_assignment(&mut self, peer_id: PeerId, _: Timestamp) -> Result<(), StoreError> {
        self.draft.fallbacks.remove(&peer_id);
        Ok(())
    }

    async fn append_event(&mut self, event: &OutboxEvent) -> Result<(), StoreError> {
        self.draft.outbox.push(event.clone());
        Ok(())
    }

    async fn append_audit(&mut self, entry: &AuditEntry) -> Result<(), StoreError> {
        self.draft.audit.push(entry.clone());
        Ok(())
    }

    async fn commit(self: Box<Self>) -> Result<(), StoreError> {
        *self.committed.lock().unwrap() = self.draft;
        Ok(())
    }
}

#[async_trait]
impl Roster for MemoryStore {
    async fn members(&self, _: DomainId, _: Cursor, selection: &Selection) -> Result<Vec<Member>, StoreError> {
        let tables = self.tables();
        let selected = |peer: &&Peer| match selection {
            Selection::All => true,
            Selection::Nodes(ids) => ids.contains(&peer.node_id),
        };
        let member = |peer: &Peer| {
            let psk = tables.live_psks.get(&peer.id)?;
            let secret = Sealed { key: tables.wrap_key.clone()?, envelope: psk.wrapped().envelope.clone() };
            let paths = Paths::new(peer.observation, peer.candidates.clone(), None);
            Some(Member::new(Listing::new(tables.nodes[&peer.node_id].clone(), paths), peer.id, psk.id, secret))
        };
        Ok(tables.peers.values().filter(selected).filter_map(member).collect())
    }

    async fn changes_after(
        &self,
        domain_id: DomainId,
        _: Cursor,
        cursor: Cursor,
    ) -> Result<Option<Vec<Change>>, StoreError> {
        let change = |logged: LoggedEvent| Change { node_id: logged.event.node_id, kind: logged.event.kind };
        let events = self.read_after(domain_id, cursor, u32::MAX).await?;
        Ok(events.map(|events| events.into_iter().map(change).collect()))
    }
}

#[async_trait]
impl EventLog for MemoryStore {
    async fn head(&self, _: DomainId) -> Result<Cursor, StoreError> {
        let tables = self.tables();
        Ok(tables.cursor_at(tables.outbox.len() as u64))
    }

    async fn heads(&self) -> Result<Vec<(DomainId, Cursor)>, StoreError> {
        let tables = self.tables();
        Ok(tables.wrap_key.iter().map(|key| (key.domain_id, tables.cursor_at(tables.outbox.len() as u64))).collect())
    }

    async fn tail(&self, _: DomainId) -> Result<Cursor, StoreError> {
        Ok(Cursor::START)
    }

    async fn read_after(
        &self,
        _: DomainId,
        cursor: Cursor,
        limit: u32,
    ) -> Result<Option<Vec<LoggedEvent>>, StoreError> {
        let tables = self.tables();
        let numbered = (1..).zip(tables.outbox.clone()).map(|(sequence, event)| LoggedEvent { sequence, event });
        let page = numbered.skip(cursor.sequence as usize).take(limit as usize);
        Ok((tables.cursor_at(cursor.sequence) == cursor).then(|| page.collect()))
    }
}
