//! Which adapter stands behind which port.

use std::sync::Arc;

use keymesh_api::{Memory, Services, Site};
use keymesh_audit::Auditor;
use keymesh_host::{OsEntropy, SystemClock};
use keymesh_peers_domain::{Manager, Provider};
use keymesh_recovery::Custodian;
use keymesh_registration::Registry;
use keymesh_sse_bus::Bus;
use keymesh_store_postgres::{Mirror, PostgresStore};

use crate::{KeyStore, ServerConfig};

pub(crate) fn services(store: &Arc<PostgresStore>, keys: KeyStore, config: &ServerConfig, site: Site) -> Services {
    let (wrapper, clock, entropy) = (keys.wrapper, Arc::new(SystemClock), Arc::new(OsEntropy));
    let manager =
        Manager::new(store.clone(), wrapper.clone(), clock.clone(), entropy.clone()).with_refreshes(store.clone());
    let manager = Arc::new(if config.loopback_endpoints { manager.allow_loopback_endpoints() } else { manager });
    let registry = Registry::new(store.clone(), manager.clone(), wrapper.clone(), clock.clone(), entropy.clone());
    let registry = Arc::new(registry.with_custody(keys.custody));
    Services {
        provider: Provider::new(Arc::new(Mirror::new(store.clone())), store.clone(), wrapper),
        log: store.clone(),
        bus: Arc::new(Bus::new(store.clone(), registry.clone(), clock.clone(), entropy)),
        switchboard: store.clone(),
        auditor: Arc::new(Auditor::new(store.clone(), registry.clone())),
        custodian: Arc::new(Custodian::new(store.clone(), clock, config.orphan_purge_after)),
        memory: Memory::new(registry.clone()),
        registry,
        manager,
        site,
    }
}
