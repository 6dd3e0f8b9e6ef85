//! The running cluster as its owner sees it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{fs, io};

use keymesh_host::{DirLock, create_private_dir, read_text, remove_file, write_private};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::error::cannot;
use crate::home::{HOME, Home, PORT, major_version};
use crate::log::Log;
use crate::postmaster::{Durability, Postmaster};
use crate::programs::Search;
use crate::wait::wait_until;
use crate::{ClusterError, initdb, leftover, postgres_program};

/// A PostgreSQL server with the database `keymesh`, on a Unix socket that only its owner can reach.
///
/// Dropping it stops the server, and blocks until that is done.
#[derive(Debug)]
pub struct PrivateCluster {
    // Fields drop in this order: the server stops before its directory is unlocked or removed.
    postmaster: Postmaster,
    directory: PathBuf,
    url: String,
    _lock: DirLock,
    #[cfg(any(test, feature = "testing"))]
    _scratch: Option<tempfile::TempDir>,
}

impl PrivateCluster {
    /// Starts the cluster in `directory`, making it first if need be, and returns once it accepts connections.
    ///
    /// Whatever a killed server left there is cleared up. A directory that a live server uses is refused.
    pub async fn start(directory: &Path) -> Result<Self, ClusterError> {
        let owned = directory.to_owned();
        off_the_runtime(directory, move || Self::start_blocking(&owned, Durability::Durable)).await
    }

    /// Starts a cluster for one test: without fsync, in a temporary directory that goes when it does.
    #[cfg(any(test, feature = "testing"))]
    pub async fn scratch() -> Result<Self, ClusterError> {
        let parent = std::env::temp_dir();
        let scratch = tempfile::TempDir::with_prefix("keymesh-").map_err(cannot("create a directory in", &parent))?;
        off_the_runtime(&parent, move || {
            let mut cluster = Self::start_blocking(scratch.path(), Durability::Throwaway)?;
            cluster._scratch = Some(scratch);
            Ok(cluster)
        })
        .await
    }

    /// The URL of the database, for sqlx, `psql` and `pg_dump`. It holds no secret, and is also in the file `url`.
    ///
    /// If the socket's path is too long or has a comma, the URL leads through `/proc` and changes with every start.
    pub fn url(&self) -> String {
        self.url.clone()
    }

    /// A client such as `psql` or `pg_dump`, of the right version and aimed at the cluster that is running in
    /// `directory`, in this process or another.
    pub fn client(directory: &Path, program: &str) -> Result<Command, ClusterError> {
        let (url, search) = (read_text(&directory.join(URL_FILE))?, Search::from_environment());
        let bin = search.server(major_version(&directory.join(HOME))?)?;
        let path = Search::Only(bin.to_owned()).program(program).or_else(|_| postgres_program(program))?;
        let mut command = Command::new(path);
        // `PG*` variables could aim it elsewhere.
        command.env_clear().envs(std::env::var_os("LD_LIBRARY_PATH").map(|value| ("LD_LIBRARY_PATH", value)));
        command.args(["--dbname", url.trim()]);
        Ok(command)
    }

    /// Completes only if PostgreSQL dies, with the end of its log. It is safe to cancel, as in `select!`.
    pub async fn exited(&mut self) -> ClusterError {
        loop {
            if let Err(error) = self.postmaster.ensure_running() {
                return error;
            }
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    }

    /// Disconnects all clients, writes a checkpoint, and returns when no process of the cluster is left.
    pub async fn stop(mut self) -> Result<(), ClusterError> {
        off_the_runtime(&self.directory.clone(), move || {
            let outcome = self.postmaster.stop();
            drop(self);
            outcome
        })
        .await
    }

    fn start_blocking(directory: &Path, durability: Durability) -> Result<Self, ClusterError> {
        create_private_dir(directory)?;
        let directory = fs::canonicalize(directory).map_err(cannot("open", directory))?;
        let lock = lock(&directory)?;
        let home = Home::prepare(&directory)?;
        let bin = Search::from_environment().server(major_version(home.path())?)?.to_owned();
        let log = Log::in_directory(&directory);

        leftover::clear(&home)?;
        initdb::create_if_absent(&home, &bin, &log, durability)?;
        let url = url_of(&home.socket_directory()?);
        let postmaster = Postmaster::start(home, &bin, log, durability)?;
        write_private(&directory.join(URL_FILE), format!("{url}\n").as_bytes())?;
        Ok(Self {
            postmaster,
            directory,
            url,
            _lock: lock,
            #[cfg(any(test, feature = "testing"))]
            _scratch: None,
        })
    }
}

impl Drop for PrivateCluster {
    fn drop(&mut self) {
        // A URL through /proc would come to name another process.
        let _ = remove_file(&self.directory.join(URL_FILE));
    }
}

const URL_FILE: &str = "url";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');

/// Spells out the defaults too, which a client would otherwise take from `PG*` variables.
fn url_of(socket_directory: &str) -> String {
    let host = utf8_percent_encode(socket_directory, ESCAPED);
    format!("postgres:///keymesh?host={host}&port={PORT}&user=keymesh&sslmode=disable")
}

/// Gives a server that is just ending a moment to let go.
fn lock(directory: &Path) -> Result<DirLock, ClusterError> {
    let mut lock = DirLock::acquire(directory);
    wait_until(Duration::from_secs(1), || {
        let busy = lock.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::ResourceBusy);
        if busy {
            lock = DirLock::acquire(directory);
        }
        Ok(!busy)
    })?;
    Ok(lock?)
}

async fn off_the_runtime<T: Send + 'static>(
    directory: &Path,
    work: impl FnOnce() -> Result<T, ClusterError> + Send + 'static,
) -> Result<T, ClusterError> {
    tokio::task::spawn_blocking(work).await.map_err(io::Error::other).map_err(cannot("run PostgreSQL in", directory))?
}
