//! What the Registry needs from storage.

mod operators;
mod reads;
mod rows;
mod trust;

use async_trait::async_trait;
use keymesh_peers_domain as peers;
use keymesh_tenancy::StoreError;

pub use self::operators::OperatorStore;
pub use self::reads::{
    Census, Credentials, Directory, KeyDirectory, KeyHolder, LedgerEntry, NodeOverview, Presences, SealedSigningKey,
};
pub use self::rows::{
    AddressRows, Admission, Admitted, DomainRows, KeyRows, NewNode, NewSecretKey, NodeRows, SecretKeyRows, SecretRows,
    TokenRows,
};

pub use self::trust::{TrustDirectory, TrustRows};

/// Opens transactions, and serves what needs none.
#[async_trait]
pub trait Store: Directory + Credentials + Presences {
    /// Begins a transaction.
    async fn begin(&self) -> Result<Box<dyn Repository>, StoreError>;
}

/// One transaction, which the Manager can join.
pub trait Repository:
    peers::Repository + DomainRows + KeyRows + TokenRows + AddressRows + NodeRows + SecretKeyRows + SecretRows + TrustRows
{
}
