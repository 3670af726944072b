//! All that the service does to the machine and that a crash can undo, and the clock.
//!
//! The crash simulation stands in here, so that it can stop the service at any one of these steps
//! and then drop whatever was not synced.

use std::fmt::Debug;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use crate::name::{BlobName, random_bits};

pub trait Host: Debug + Send + Sync {
    /// The wall clock, which may jump either way.
    fn since_1970(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    /// Waits for time to pass, in which others may act.
    fn sleep(&self, time: Duration) -> BoxFuture<'_, ()> {
        Box::pin(tokio::time::sleep(time))
    }

    /// Waits for what others may bring about, but no longer than this.
    fn wait<'a>(&'a self, event: BoxFuture<'a, ()>, limit: Duration) -> BoxFuture<'a, ()> {
        Box::pin(tokio::time::timeout(limit, event).map(drop))
    }

    /// The name of a new blob. The catalog is walked in the order of these.
    fn new_blob_name(&self) -> BlobName {
        BlobName::for_new_blob()
    }

    /// For any other name, such as the id of a version that gets no blob of its own.
    fn random_bits(&self) -> u128 {
        random_bits()
    }

    /// Comes before and after each call to the catalog, where a simulation lets other requests run.
    fn interlude(&self) -> Option<BoxFuture<'_, ()>> {
        None
    }

    /// Whether calls that could overlap are made one after the other. That is one of the orders in which they
    /// may end anyway, and it lets a run be replayed.
    fn is_sequential(&self) -> bool {
        false
    }

    fn create(&self, path: &Path) -> io::Result<File> {
        File::options().write(true).create_new(true).mode(0o600).open(path)
    }

    fn append(&self, _path: &Path, mut file: &File, bytes: &[u8]) -> io::Result<()> {
        file.write_all(bytes)
    }

    fn sync_file(&self, _path: &Path, file: &File) -> io::Result<()> {
        file.sync_all()
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        fs::create_dir(path)
    }

    /// Syncs the names in a directory and in its thousands of sub-folders, with one call.
    fn sync_tree(&self, path: &Path) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        rustix::fs::syncfs(File::open(path)?)?;
        #[cfg(not(target_os = "linux"))]
        rustix::fs::sync();
        self.sync_directory(path)
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        File::open(path)?.sync_all()
    }

    /// Called just before a transaction of the catalog commits, and again just after.
    fn around_commit(&self) -> io::Result<()> {
        Ok(())
    }
}

/// Waits for what another request will bring about. In a simulation, the others get their turns meanwhile.
pub async fn patiently<T>(host: &dyn Host, event: impl Future<Output = T>) -> T {
    let mut event = std::pin::pin!(event);
    while let Some(interlude) = host.interlude() {
        interlude.await;
        if let Some(outcome) = tokio::task::unconstrained(&mut event).now_or_never() {
            return outcome;
        }
    }
    event.await
}

/// Takes from other accounts their rights on a file or a directory, if it exists. Its owner may be another, or its
/// file system may have no modes, and neither is a reason to take the store down.
pub fn make_private(path: &Path) {
    let Ok(mode) = fs::metadata(path).map(|metadata| metadata.permissions().mode()) else { return };
    if mode & 0o077 != 0
        && let Err(error) = fs::set_permissions(path, fs::Permissions::from_mode(mode & !0o077))
    {
        tracing::warn!(path = %path.display(), %error, "other accounts have rights here, which cannot be taken away");
    }
}

#[derive(Debug)]
pub struct RealHost;

impl Host for RealHost {}
