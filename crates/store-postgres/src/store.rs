//! The pool.

use std::time::Duration;

use async_trait::async_trait;
use keymesh_peers_domain as peers;
use keymesh_registration::ports as registration;
use keymesh_tenancy::StoreError;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{ConnectOptions, Connection, Executor, PgPool};

use crate::batches::Batches;
use crate::error::{QueryResult, within};
use crate::transaction::Transaction;
use crate::{OpenError, schema};

const MAX_CONNECTIONS: u32 = 16;
/// How long a caller waits for a connection before it is told that the store is unavailable.
const PATIENCE: Duration = Duration::from_secs(5);
/// A connection that has worked this lately is not tested before its next use, which would double a query's cost.
const KNOWN_GOOD: Duration = Duration::from_millis(100);

/// Numbering events relies on READ COMMITTED. A transaction whose server vanished must not keep its locks for long.
///
/// Planning a batched statement costs more than running it, so plans are kept. A kept plan must not scan a table just
/// because that was small when the plan was made.
const SESSION: &str = "SET default_transaction_isolation = 'read committed';
    SET idle_in_transaction_session_timeout = '30s'; SET jit = off;
    SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off";

/// A migrated keymesh database. Clones share one pool.
#[derive(Debug, Clone)]
pub struct PostgresStore {
    pub(crate) pool: PgPool,
    pub(crate) batches: Batches,
}

impl PostgresStore {
    /// Connects, and brings the schema up to date. Several servers may do so at once.
    pub async fn open(url: &str) -> Result<Self, OpenError> {
        if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
            return Err(OpenError::InvalidUrl);
        }
        let options = url.parse::<PgConnectOptions>().map_err(|_| OpenError::InvalidUrl)?;
        let options = options.application_name("keymesh").disable_statement_logging();

        // A pool would hide the cause of a failure behind its own timeout.
        let connected = within(2 * PATIENCE, options.connect()).await;
        let mut connection = connected.or_store().map_err(OpenError::Connect)?;
        schema::migrator().run_direct(None, &mut connection, false).await?;
        connection.close().await.or_store().map_err(OpenError::Connect)?;

        let pool = PgPoolOptions::new()
            .max_connections(MAX_CONNECTIONS)
            .acquire_timeout(PATIENCE)
            .test_before_acquire(false)
            .before_acquire(|connection, past| {
                Box::pin(async move { Ok(past.idle_for < KNOWN_GOOD || connection.ping().await.is_ok()) })
            })
            .after_connect(|connection, _| Box::pin(async { connection.execute(SESSION).await.map(drop) }))
            .connect_lazy_with(options);
        Ok(Self { batches: Batches::spawn(&pool), pool })
    }

    /// Closes every connection, once those in use are given back.
    pub async fn close(&self) {
        self.pool.close().await;
    }

    pub(crate) async fn transaction(&self) -> Result<Box<Transaction>, StoreError> {
        Ok(Box::new(Transaction::new(self.pool.begin().await.or_store()?)))
    }
}

#[async_trait]
impl peers::Store for PostgresStore {
    async fn begin(&self) -> Result<Box<dyn peers::Repository>, StoreError> {
        Ok(self.transaction().await?)
    }
}

#[async_trait]
impl registration::Store for PostgresStore {
    async fn begin(&self) -> Result<Box<dyn registration::Repository>, StoreError> {
        Ok(self.transaction().await?)
    }
}
