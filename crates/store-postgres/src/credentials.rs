//! Looking credentials up by their hash.

use async_trait::async_trait;
use keymesh_registration::ports::{Credentials, KeyHolder};
use keymesh_registration::{CredentialHash, Token};
use keymesh_tenancy::StoreError;
use sqlx::postgres::PgRow;
use sqlx::{Row, query};

use crate::PostgresStore;
use crate::batch::{Statement, for_each_key};
use crate::row::Columns;

#[async_trait]
impl Credentials for PostgresStore {
    async fn find_token(&self, hash: CredentialHash) -> Result<Option<Token>, StoreError> {
        self.batches.tokens.first(hash.0).await
    }

    async fn find_key_holder(&self, hash: CredentialHash) -> Result<Option<KeyHolder>, StoreError> {
        self.batches.key_holders.first(hash.0).await
    }
}

pub(crate) fn tokens(hashes: Vec<[u8; 32]>) -> Statement {
    query(for_each_key!("bytea", "SELECT * FROM plexsphere.bootstrap_token WHERE token_hash = asked.key")).bind(hashes)
}

pub(crate) fn key_holder(row: &PgRow) -> sqlx::Result<KeyHolder> {
    let (removed, used) = (row.try_get("removed")?, row.try_get("used")?);
    Ok(KeyHolder::new(row.id("id")?, row.id("domain_id")?, removed, used))
}

pub(crate) fn key_holders(hashes: Vec<[u8; 32]>) -> Statement {
    query(for_each_key!(
        "bytea",
        "SELECT n.id, n.domain_id, n.removed_at IS NOT NULL AS removed, k.first_used_at IS NOT NULL AS used
         FROM plexsphere.node_secret_key k JOIN plexsphere.nodes n ON n.id = k.node_id
         WHERE k.key_hash = asked.key AND k.retired_at IS NULL"
    ))
    .bind(hashes)
}
