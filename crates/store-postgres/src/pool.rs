//! The connections to the database, and their replacement when the link to it fails.
//!
//! After a failover, a connection that was waiting for an answer may never learn that it is dead. sqlx keeps its place
//! in the pool for as long, so a busy pool would be lost for good.

use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{ConnectOptions, Connection, Executor, PgConnection, PgPool};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::error::within;

/// How long a caller waits for a connection, or a probe for its answer, before the store counts as unavailable.
pub(crate) const PATIENCE: Duration = Duration::from_secs(5);
const MAX_CONNECTIONS: u32 = 16;
const BETWEEN_PROBES: Duration = Duration::from_secs(1);
/// A connection that has worked this lately is not tested before its next use, which would double a query's cost.
const KNOWN_GOOD: Duration = Duration::from_millis(100);

/// Numbering events relies on READ COMMITTED. A transaction whose server vanished must not keep its locks for long.
///
/// Planning a batched statement costs more than running it, so plans are kept. A kept plan must not scan a table just
/// because that was small when the plan was made.
const SESSION: &str = "SET default_transaction_isolation = 'read committed';
    SET idle_in_transaction_session_timeout = '30s'; SET jit = off;
    SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off";

#[derive(Debug, Clone)]
pub(crate) struct Pool {
    current: Arc<RwLock<PgPool>>,
    sentry: Arc<AbortOnDropHandle<()>>,
}

impl Pool {
    /// `probe` stays open to watch the link. It is not pooled, so a pool that is only busy is never replaced.
    pub(crate) fn new(options: PgConnectOptions, probe: PgConnection) -> Self {
        let current = Arc::new(RwLock::new(fresh(options.clone())));
        let sentry = Arc::new(AbortOnDropHandle::new(tokio::spawn(stand_sentry(current.clone(), options, probe))));
        Self { current, sentry }
    }

    /// For one statement or transaction, not to be kept.
    pub(crate) fn get(&self) -> PgPool {
        self.current.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(crate) async fn close(&self) {
        self.sentry.abort();
        self.get().close().await;
    }
}

async fn stand_sentry(current: Arc<RwLock<PgPool>>, options: PgConnectOptions, mut probe: PgConnection) {
    loop {
        while within(PATIENCE, probe.ping()).await.is_ok() {
            sleep(BETWEEN_PROBES).await;
        }
        probe = loop {
            match within(PATIENCE, options.connect()).await {
                Ok(connection) => break connection,
                Err(_) => sleep(BETWEEN_PROBES).await,
            }
        };
        tracing::debug!("the database is back; replacing the pool");
        // Whatever still runs on the old pool may finish there.
        let mut current = current.write().unwrap_or_else(PoisonError::into_inner);
        if !current.is_closed() {
            *current = fresh(options.clone());
        }
    }
}

fn fresh(options: PgConnectOptions) -> PgPool {
    PgPoolOptions::new()
        .max_connections(MAX_CONNECTIONS)
        .acquire_timeout(PATIENCE)
        .test_before_acquire(false)
        .before_acquire(|connection, past| {
            Box::pin(async move { Ok(past.idle_for < KNOWN_GOOD || connection.ping().await.is_ok()) })
        })
        .after_connect(|connection, _| Box::pin(async { connection.execute(SESSION).await.map(drop) }))
        .connect_lazy_with(options)
}
