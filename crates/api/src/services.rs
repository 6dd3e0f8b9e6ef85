//! What the routes call.

use std::sync::Arc;

use keymesh_audit::Auditor;
use keymesh_peers_domain::{EventLog, Manager, Provider, Switchboard};
use keymesh_protocol::ServerUrl;
use keymesh_recovery::{Challenges, Custodian};
use keymesh_registration::{CaFingerprint, CredentialHash, Registry};
use keymesh_sse_bus::Bus;
use keymesh_tenancy::NodeId;

use crate::admissions::Admissions;
use crate::limits::Limits;
use crate::node::PeerTexts;

/// The domain services behind the routes. This list grows with the API; `keymesh-server` is the stable way to fill it.
pub struct Services {
    /// Domains, tokens, Nodes and their keys.
    pub registry: Arc<Registry>,
    /// Writes peer state.
    pub manager: Arc<Manager>,
    /// Reads it.
    pub provider: Provider,
    /// The events.
    pub log: Arc<dyn EventLog>,
    /// The open streams.
    pub bus: Arc<Bus>,
    /// Carries calls between Nodes.
    pub switchboard: Arc<dyn Switchboard>,
    /// The audit trail.
    pub auditor: Arc<Auditor>,
    /// The gateways' sealed clients.
    pub custodian: Arc<Custodian>,
    /// This installation.
    pub site: Site,
    /// Starts as its default.
    pub memory: Memory,
}

/// What one server keeps between requests. Losing it costs a caller one retry at most.
pub struct Memory {
    pub(crate) limits: Limits,
    pub(crate) admissions: Admissions,
    pub(crate) peer_texts: PeerTexts,
    pub(crate) challenges: Challenges<NodeId>,
}

impl Memory {
    /// Remembers nothing yet.
    pub fn new(registry: Arc<Registry>) -> Self {
        let (limits, peer_texts, challenges) = Default::default();
        Self { limits, admissions: Admissions::new(registry), peer_texts, challenges }
    }
}

/// What sets one installation apart.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Site {
    /// Where nodes reach it.
    pub public_url: ServerUrl,
    /// The hash of its operator token.
    pub operator_token: CredentialHash,
    /// Its own CA, which bootstrap tokens pin.
    pub ca: Option<CaFingerprint>,
    /// The UDP port at which it answers STUN.
    pub stun_port: Option<u16>,
}

impl Site {
    /// A site without STUN or a CA of its own.
    pub fn new(public_url: ServerUrl, operator_token: CredentialHash) -> Self {
        Self { public_url, operator_token, ca: None, stun_port: None }
    }
}

pub(crate) type App = axum::extract::State<Arc<Services>>;
