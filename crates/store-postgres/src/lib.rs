//! Every storage port of keymesh on PostgreSQL, with one file per resource. [`PostgresStore`] implements them all.

mod addresses;
mod archive;
mod audit;
mod batch;
mod batches;
mod calls;
mod census;
mod credentials;
mod directory;
mod domains;
mod enrollments;
mod error;
mod event_log;
mod key_directory;
mod keys;
mod lead;
mod listener;
mod mirror;
mod nodes;
mod operators;
mod paths;
mod peers;
mod pool;
mod presence;
mod refreshes;
mod relays;
mod roster;
mod rotations;
mod row;
mod schema;
mod secret_keys;
mod secrets;
mod store;
mod survey;
#[cfg(test)]
mod tests;
mod tokens;
mod transaction;
mod trust;
mod watch;

pub use calls::CallWatch;
pub use error::OpenError;
pub use lead::Lead;
pub use mirror::Mirror;
pub use store::PostgresStore;
pub use watch::OutboxWatch;
