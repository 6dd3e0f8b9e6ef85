//! The closed set of six events that the Manager emits.
//!
//! Field names and their order are a wire contract. The field types carry the invariants: no id is nil, a kid is not
//! empty, a version is at least 1, a public key is 32 bytes and every time is UTC. No event holds a PSK in any form.

#[cfg(test)]
mod tests;

use keymesh_tenancy::{DomainId, Endpoint, EventId, NodeId, PeerId, PublicKey, Timestamp};
use keymesh_wrap::{Kid, WrapKeyVersion};
use serde::{Deserialize, Serialize};

use crate::Peer;

/// The type of an event. The set is closed, so consumers may match on it exhaustively.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum EventType {
    /// See [`PeerRegistered`].
    PeerRegistered,
    /// See [`PeerPskAssigned`].
    PeerPskAssigned,
    /// See [`PeerDeregistered`].
    PeerDeregistered,
    /// See [`PeerEndpointChanged`].
    PeerEndpointChanged,
    /// See [`RotateKeys`].
    RotateKeys,
    /// See [`PeerKeyRotated`].
    PeerKeyRotated,
}

impl EventType {
    /// All six.
    pub const ALL: [Self; 6] = [
        Self::PeerRegistered,
        Self::PeerPskAssigned,
        Self::PeerDeregistered,
        Self::PeerEndpointChanged,
        Self::RotateKeys,
        Self::PeerKeyRotated,
    ];

    /// The literal that consumers switch on.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::PeerRegistered => "peer_registered",
            Self::PeerPskAssigned => "peer_psk_assigned",
            Self::PeerDeregistered => "peer_deregistered",
            Self::PeerEndpointChanged => "peer_endpoint_changed",
            Self::RotateKeys => "rotate_keys",
            Self::PeerKeyRotated => "peer_key_rotated",
        }
    }

    /// The type that has this literal.
    pub fn from_literal(literal: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|candidate| candidate.as_str() == literal)
    }
}

/// The five fields that open every event.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Header {
    /// The event's id.
    pub event_id: EventId,
    /// When it happened.
    pub occurred_at: Timestamp,
    /// The aggregate that it is about.
    pub peer_id: PeerId,
    /// That Peer's Domain.
    pub domain_id: DomainId,
    /// That Peer's Node.
    pub node_id: NodeId,
}

impl Header {
    /// The header of an event about `peer`.
    pub(crate) fn new(event_id: EventId, occurred_at: Timestamp, peer: &Peer) -> Self {
        Self { event_id, occurred_at, peer_id: peer.id, domain_id: peer.domain_id, node_id: peer.node_id }
    }
}

/// An event: the header, followed by the fields of its type.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event<B> {
    /// The common fields.
    #[serde(flatten)]
    pub header: Header,
    /// The rest.
    #[serde(flatten)]
    pub body: B,
}

/// The part of an event that depends on its type. Only the six types of this module have it.
pub trait Body: Serialize + sealed::Sealed {
    /// The event's type.
    const TYPE: EventType;
}

mod sealed {
    pub trait Sealed {}
}

macro_rules! bodies {
    ($($name:ident),*) => {$(
        impl sealed::Sealed for $name {}

        impl Body for $name {
            const TYPE: EventType = EventType::$name;
        }
    )*};
}

bodies!(PeerRegistered, PeerPskAssigned, PeerDeregistered, PeerEndpointChanged, RotateKeys, PeerKeyRotated);

/// A Node became a Peer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PeerRegistered {
    /// The bridge to dial when the Peer cannot be reached directly. Left out when there is none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fallback_endpoint: Option<Endpoint>,
}

/// A Peer got its secret.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PeerPskAssigned {
    /// The name of the key that wraps it.
    pub kid: Kid,
    /// The version of that key.
    pub wrap_key_version: WrapKeyVersion,
}

/// A Peer left.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PeerDeregistered {
    /// The time on its row.
    pub deregistered_at: Timestamp,
}

/// A Peer's endpoint appeared, changed, went stale or came back.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PeerEndpointChanged {
    /// The new endpoint, or `""` when the old one went stale.
    #[serde(serialize_with = "Endpoint::serialize_or_empty", deserialize_with = "Endpoint::deserialize_or_empty")]
    pub endpoint: Option<Endpoint>,
    /// When the Node made its last observation.
    pub endpoint_reported_at: Timestamp,
    /// The endpoint before, or `""` for a first observation.
    #[serde(serialize_with = "Endpoint::serialize_or_empty", deserialize_with = "Endpoint::deserialize_or_empty")]
    pub previous_endpoint: Option<Endpoint>,
    /// The bridge to dial when the Peer cannot be reached directly. Left out when there is none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fallback_endpoint: Option<Endpoint>,
}

/// A command to one Node: make a new mesh key and offer it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RotateKeys {}

/// A Peer has a new mesh key and a new secret.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PeerKeyRotated {
    /// The new mesh key.
    pub new_public_key: PublicKey,
    /// The name of the key that wraps the new secret.
    pub kid: Kid,
    /// The version of that key.
    pub wrap_key_version: WrapKeyVersion,
}
