//! Each peer's JSON, written once for all who pull it. Only the PSK differs from one reader to the next.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keymesh_peers_domain::{Listing, PeerView, Snapshot};
use keymesh_protocol::node::{Peer, State};
use keymesh_tenancy::{DomainId, NodeId, PairPsk};
use serde::ser::Error as _;
use serde_json::Error;

const BEFORE_PEERS: &str = r#"{"peers":["#;
const BEFORE_PSK: &str = r#""psk":""#;
const PSK_CHARS: usize = 44;

#[derive(Default)]
pub(crate) struct PeerTexts(Mutex<HashMap<DomainId, HashMap<NodeId, Arc<Text>>>>);

/// A peer's JSON, cut where the PSK goes.
struct Text {
    /// It holds for as long as the roster hands out this very listing.
    listing: Arc<Listing>,
    json: Box<[u8]>,
    psk_at: usize,
}

/// The peers of one snapshot, ready to be written.
pub(crate) struct Peers(Vec<(Arc<Text>, PairPsk)>);

impl PeerTexts {
    /// Takes the peers out of the snapshot.
    pub(crate) fn take_peers(&self, snapshot: &mut Snapshot) -> Result<Peers, Error> {
        let mut domains = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let texts = domains.entry(snapshot.own.node.domain_id).or_default();
        for node_id in &snapshot.removed {
            texts.remove(node_id);
        }
        if snapshot.full && texts.len() > snapshot.peers.len() + 1 {
            texts.retain(|node_id, _| snapshot.peers.binary_search_by_key(node_id, |it| it.listing.node.id).is_ok());
        }
        let mut peers = Vec::with_capacity(snapshot.peers.len());
        for view in snapshot.peers.drain(..) {
            let node_id = view.listing.node.id;
            let text = match texts.get(&node_id).filter(|text| Arc::ptr_eq(&text.listing, &view.listing)) {
                Some(text) => text.clone(),
                None => texts.entry(node_id).insert_entry(Arc::new(Text::of(&view)?)).get().clone(),
            };
            peers.push((text, view.psk));
        }
        Ok(Peers(peers))
    }
}

impl Text {
    fn of(view: &PeerView) -> Result<Self, Error> {
        let mut peer = Peer::from(view.clone());
        peer.psk = PairPsk::new([0; 32].into());
        let json = serde_json::to_string(&peer)?;
        let psk_at = json.find(BEFORE_PSK).ok_or_else(|| Error::custom("a peer has no PSK"))? + BEFORE_PSK.len();
        Ok(Self { listing: view.listing.clone(), json: json.into_bytes().into(), psk_at })
    }
}

impl Peers {
    /// The JSON of `state`, which has no peers of its own, with these.
    pub(crate) fn within(self, state: &State) -> Result<Vec<u8>, Error> {
        let frame = serde_json::to_string(state)?;
        let rest = frame.strip_prefix(BEFORE_PEERS).ok_or_else(|| Error::custom("a state starts with its peers"))?;
        let size = self.0.iter().map(|(text, _)| text.json.len() + 1).sum::<usize>() + frame.len();
        let mut json = Vec::with_capacity(size);
        json.extend_from_slice(BEFORE_PEERS.as_bytes());
        for (index, (text, psk)) in self.0.into_iter().enumerate() {
            json.extend((index > 0).then_some(b','));
            let psk_at = json.len() + text.psk_at;
            json.extend_from_slice(&text.json);
            STANDARD.encode_slice(psk.expose(), &mut json[psk_at..psk_at + PSK_CHARS]).map_err(Error::custom)?;
        }
        json.extend_from_slice(rest.as_bytes());
        Ok(json)
    }
}
