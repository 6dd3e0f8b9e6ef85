use futures::executor::block_on;
use keymesh_audit::Actor;
use keymesh_tenancy::{Clock, EventId, StoreError};

use super::*;
use crate::memory::World;
use crate::roster::MockRoster;

fn ids(snapshot: &Snapshot) -> Vec<NodeId> {
    snapshot.peers.iter().map(|peer| peer.listing.node.id).collect()
}

fn provider_over(world: &World, members: impl Fn() -> Result<Vec<Member>, StoreError> + Send + 'static) -> Provider {
    let mut roster = MockRoster::new();
    roster.expect_members().returning(move |_, _, _| members());
    Provider::new(Arc::new(roster), world.store.clone(), world.wrapper.clone())
}

#[test]
fn a_delta_holds_only_what_changed() {
    let world = World::new();
    let [viewer, _unchanged, moved, leaver] = [(); 4].map(|()| world.join());
    let cursor = world.view(viewer, None).unwrap().cursor;
    world.report(moved, "192.0.2.1:1").unwrap();
    world.report(viewer, "192.0.2.2:1").unwrap();
    block_on(world.manager.deregister(&Actor::Operator, leaver)).unwrap();

    let delta = world.view(viewer, Some(cursor)).unwrap();

    assert_eq!((delta.full, ids(&delta), delta.removed), (false, vec![moved], vec![leaver]));
    assert!(!world.provider.secrets()[&world.domain_id].contains_key(&leaver));
}

#[test]
fn a_cursor_from_another_history_gets_everything() {
    let world = World::new();
    let [viewer, other] = [(); 2].map(|()| world.join());
    let cursor = Cursor { sequence: 4, event_id: Some(EventId::generate(world.clock.now(), &*world.entropy)) };

    let snapshot = world.view(viewer, Some(cursor)).unwrap();

    assert_eq!((snapshot.full, ids(&snapshot)), (true, vec![other]));
}

#[test]
fn a_failed_query_is_an_error_and_not_an_empty_mesh() {
    let world = World::new();
    let provider = provider_over(&world, || Err(StoreError::Unavailable("gone".into())));
    let result = block_on(provider.snapshot_for_domain(world.domain_id, world.join(), None));
    assert!(matches!(result, Err(PeerError::Store(_))));
}

#[test]
fn a_secret_that_does_not_unwrap_is_an_error_and_not_a_shorter_list() {
    let world = World::new();
    for _ in 0..3 {
        world.join();
    }
    let mut members = block_on(world.store.members(world.domain_id, Cursor::START, &Selection::All)).unwrap();
    let viewer = members[0].node_id();
    Arc::make_mut(&mut members[2].secret).envelope = vec![0; 60].try_into().unwrap();
    let provider = provider_over(&world, move || Ok(members.clone()));

    let result = block_on(provider.snapshot_for_domain(world.domain_id, viewer, None));

    assert!(matches!(result, Err(PeerError::PskNotFound)));
}
