//! Who has left, by a state.

use std::collections::HashSet;

use keymesh_protocol::node::State;
use keymesh_tenancy::NodeId;

/// A full state names none, so it is those of the `known` that it leaves out.
pub(crate) fn departed<'a>(state: &State, known: impl Iterator<Item = &'a NodeId>) -> Vec<NodeId> {
    if !state.full {
        return state.removed.clone();
    }
    let listed: HashSet<_> = state.peers.iter().map(|peer| peer.id).collect();
    known.filter(|id| !listed.contains(id)).copied().collect()
}
