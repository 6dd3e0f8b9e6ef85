//! One transaction, behind every repository port.

use keymesh_audit::AuditEntry;
use keymesh_peers_domain::OutboxEvent;
use keymesh_registration::ports::Repository;
use keymesh_tenancy::StoreError;
use sqlx::{PgConnection, Postgres};

use crate::error::QueryResult;
use crate::{audit, event_log};

/// No command reads its own audit entries or events, so they are held back and written with one statement each.
pub(crate) struct Transaction {
    inner: sqlx::Transaction<'static, Postgres>,
    pub(crate) entries: Vec<AuditEntry>,
    pub(crate) events: Vec<OutboxEvent>,
}

impl Repository for Transaction {}

impl Transaction {
    pub(crate) fn new(inner: sqlx::Transaction<'static, Postgres>) -> Self {
        Self { inner, entries: Vec::new(), events: Vec::new() }
    }

    pub(crate) fn connection(&mut self) -> &mut PgConnection {
        &mut self.inner
    }

    pub(crate) async fn flush(&mut self) -> Result<(), StoreError> {
        if !self.entries.is_empty() {
            audit::append(&mut self.inner, &std::mem::take(&mut self.entries)).await?;
        }
        if !self.events.is_empty() {
            event_log::append(&mut self.inner, &std::mem::take(&mut self.events)).await?;
        }
        Ok(())
    }

    pub(crate) async fn finish(mut self) -> Result<(), StoreError> {
        self.flush().await?;
        self.inner.commit().await.or_store()
    }
}
