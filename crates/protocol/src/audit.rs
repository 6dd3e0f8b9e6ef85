//! The audit trail, as operators read it.

use keymesh_audit::Record;
pub use keymesh_audit::{Anchor, Breach, Fault, Verdict};
use keymesh_tenancy::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// One decision.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Entry {
    /// Its number in the Domain's chain. An entry that is not sealed yet has none.
    pub position: Option<u64>,
    /// When it was made.
    pub occurred_at: Timestamp,
    /// Who made it.
    pub actor: String,
    /// What was decided.
    pub action: String,
    /// What it was about.
    pub subject: String,
    /// `success` or `refused`.
    pub outcome: String,
    /// Further facts, by name.
    pub detail: Value,
}

impl From<Record> for Entry {
    fn from(record: Record) -> Self {
        let Record { link, occurred_at, actor, action, subject, outcome, detail, .. } = record;
        let detail = serde_json::from_str(&detail).unwrap_or(Value::String(detail));
        Self { position: link.map(|link| link.position), occurred_at, actor, action, subject, outcome, detail }
    }
}
