//! The socket's file.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use keymesh_host::{FileError, remove_file};
use tokio::net::UnixListener;

use crate::files::DataDir;

pub(super) const SOCKET: &str = "agent.sock";
const MAX_SOCKET_PATH: usize = 107;

/// A bound socket. Dropping it removes the file, which must happen while the directory is still locked.
pub(crate) struct SocketFile(PathBuf);

impl SocketFile {
    pub(crate) fn bind(dir: &DataDir) -> Result<(Self, UnixListener), FileError> {
        let path = dir.path().join(SOCKET);
        // We hold the lock, so any socket here is a dead agent's.
        remove_file(&path)?;
        let bind = || {
            let listener = UnixListener::bind(&ShortPath::to_socket(dir.path())?.path)?;
            fs::set_permissions(&path, Permissions::from_mode(0o600))?;
            Ok(listener)
        };
        let listener = bind().map_err(|cause| FileError::new("create", &path, cause))?;
        Ok((Self(path), listener))
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // One that stays is replaced at the next start.
        let _ = fs::remove_file(&self.0);
    }
}

/// A path to the socket that fits into a socket address, however deep the directory is.
pub(super) struct ShortPath {
    pub(super) path: PathBuf,
    _directory: Option<File>,
}

impl ShortPath {
    pub(super) fn to_socket(data_dir: &Path) -> io::Result<Self> {
        let path = data_dir.join(SOCKET);
        if path.as_os_str().len() <= MAX_SOCKET_PATH {
            return Ok(Self { path, _directory: None });
        }
        let directory = File::open(data_dir)?;
        let path = format!("/proc/self/fd/{}/{SOCKET}", directory.as_raw_fd()).into();
        Ok(Self { path, _directory: Some(directory) })
    }
}
