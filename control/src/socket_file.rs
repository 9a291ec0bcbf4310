//! Unix sockets in the file system, open to our own user only.

use std::fs::{File, Permissions};
use std::future::Future;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use socket2::{Domain, SockAddr, SockRef, Socket, Type};

use crate::runtime::Task;
use crate::upgrade::listeners;

/// Fails with `AddrInUse` if something answers there. A dead socket is replaced.
pub fn bind(path: &Path) -> io::Result<UnixListener> {
    if let Some(listener) = listeners::at_path(path) {
        return Ok(listener.into());
    } else if connect(path)?.is_some() {
        return Err(io::ErrorKind::AddrInUse.into());
    }
    if path.symlink_metadata().is_ok_and(|metadata| !metadata.file_type().is_socket()) {
        return Err(io::Error::other("a file that is not a socket has that name"));
    }
    let _ = std::fs::remove_file(path);
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    by_short_path(path, |path| socket.bind(&SockAddr::unix(path)?))?;
    // Before it listens, so that nobody else gets in first.
    std::fs::set_permissions(path, Permissions::from_mode(0o600))?;
    socket.listen(4096)?;
    Ok(socket.into())
}

/// `None` if nothing listens there.
pub fn connect(path: &Path) -> io::Result<Option<UnixStream>> {
    connect_by(path, UnixStream::connect)
}

/// The same, but the kernel names the sender of what comes, from the first byte.
pub fn connect_with_credentials(path: &Path) -> io::Result<Option<UnixStream>> {
    connect_by(path, |path| {
        let socket = socket2::Socket::new(socket2::Domain::UNIX, socket2::Type::STREAM, None)?;
        rustix::net::sockopt::set_socket_passcred(&socket, true)?;
        socket.connect(&socket2::SockAddr::unix(path)?).map(|()| socket.into())
    })
}

fn connect_by(
    path: &Path,
    open: impl FnOnce(PathBuf) -> io::Result<UnixStream>,
) -> io::Result<Option<UnixStream>> {
    use io::ErrorKind::{ConnectionRefused, NotFound};
    match by_short_path(path, open) {
        Err(error) if matches!(error.kind(), NotFound | ConnectionRefused) => Ok(None),
        result => result.map(Some),
    }
}

/// Where a listener was bound, if that is still a socket.
pub fn path_of(listener: impl AsFd) -> Option<PathBuf> {
    let path = SockRef::from(&listener).local_addr().ok()?.as_pathname()?.to_owned();
    path.symlink_metadata().ok()?.file_type().is_socket().then_some(path)
}

/// A socket address holds 107 bytes, which a deep state directory can exceed.
fn by_short_path<T>(path: &Path, open: impl FnOnce(PathBuf) -> io::Result<T>) -> io::Result<T> {
    match (path.parent(), path.file_name()) {
        (Some(directory), Some(name)) if path.as_os_str().len() > 107 => {
            let directory = File::open(directory)?;
            open(Path::new("/proc/self/fd").join(directory.as_raw_fd().to_string()).join(name))
        }
        _ => open(path.to_owned()),
    }
}

/// Serves a socket until dropped, then removes its file, unless an upgrade is passing that on.
pub struct Server {
    path: PathBuf,
    identity: Option<(u64, i64)>,
    _task: Task,
}

impl Server {
    pub fn start<F: Future<Output: Send> + Send + 'static>(
        path: PathBuf,
        listener: UnixListener,
        serve: impl Fn(tokio::net::UnixStream) -> F + Send + 'static,
    ) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        let listener = tokio::net::UnixListener::from_std(listener)?;
        let task = Task::spawn(async move {
            loop {
                match listener.accept().await {
                    Ok((stream, _)) => drop(tokio::spawn(serve(stream))),
                    Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                }
            }
        });
        Ok(Self { identity: identity(&path), path, _task: task })
    }

    /// False once the file has been deleted, or replaced by another program's.
    pub fn is_reachable(&self) -> bool {
        identity(&self.path) == self.identity
    }
}

fn identity(path: &Path) -> Option<(u64, i64)> {
    path.metadata().ok().map(|metadata| (metadata.ino(), metadata.mtime_nsec()))
}

impl Drop for Server {
    fn drop(&mut self) {
        if self.is_reachable() && listeners::at_path(&self.path).is_none() {
            let _ = std::fs::remove_file(&self.path);
        }
    }
}
