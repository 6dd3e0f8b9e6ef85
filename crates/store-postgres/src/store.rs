//! Opening the database, and beginning transactions.

use async_trait::async_trait;
use keymesh_peers_domain as peers;
use keymesh_registration::ports as registration;
use keymesh_tenancy::StoreError;
use sqlx::ConnectOptions;
use sqlx::postgres::PgConnectOptions;

use crate::batches::Batches;
use crate::error::{QueryResult, within};
use crate::pool::{PATIENCE, Pool};
use crate::transaction::Transaction;
use crate::{OpenError, schema};

/// A migrated keymesh database. Clones share one pool.
#[derive(Debug, Clone)]
pub struct PostgresStore {
    pub(crate) pool: Pool,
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

        let pool = Pool::new(options, connection);
        Ok(Self { batches: Batches::spawn(&pool), pool })
    }

    /// Closes every connection, once those in use are given back.
    pub async fn close(&self) {
        self.pool.close().await;
    }

    pub(crate) async fn transaction(&self) -> Result<Box<Transaction>, StoreError> {
        Ok(Box::new(Transaction::new(self.pool.get().begin().await.or_store()?)))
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
