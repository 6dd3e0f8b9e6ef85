//! Why a backup or a restore failed.

use std::io;
use std::path::PathBuf;

use keymesh_host::FileError;
use keymesh_private_cluster::ClusterError;
use keymesh_store_postgres::OpenError;

/// Why a backup could not be made or restored.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BackupError {
    /// The server has never run there, or runs on another database.
    #[error(
        "{} has no private cluster in use: check --data-dir, or if the server has a --database-url, back that up with \
         PostgreSQL's own tools",
        .0.display()
    )]
    NoCluster(PathBuf),
    /// The database needs a master key that is not where it was looked for.
    #[error("the master key {} is missing: name it with --master-key-file, or give --without-master-key", .0.display())]
    MasterKeyMissing(PathBuf),
    /// The master key is not the one that the database needs.
    #[error("{} is not the master key of this database: name the right one with --master-key-file", .0.display())]
    WrongMasterKey(PathBuf),
    /// A restore would overwrite something.
    #[error("{} is not empty: move it aside, or restore into another --data-dir", .0.display())]
    NotEmpty(PathBuf),
    /// The input is no backup, or is damaged.
    #[error("the backup cannot be read: {0}")]
    Unreadable(io::Error),
    /// The output cannot be written.
    #[error("cannot write the backup: {0}")]
    Unwritable(io::Error),
    /// One of PostgreSQL's programs failed.
    #[error("`{program}` failed: {reason}")]
    Program {
        /// Its name.
        program: &'static str,
        /// What it said.
        reason: String,
    },
    /// A file cannot be read or written.
    #[error(transparent)]
    File(#[from] FileError),
    /// The private cluster did not start.
    #[error(transparent)]
    Cluster(#[from] ClusterError),
    /// The restored database cannot be opened.
    #[error(transparent)]
    Database(#[from] OpenError),
}
