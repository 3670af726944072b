//! The data directory, and its lock.

use std::ffi::OsString;
use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail};

use crate::catalog::CatalogAddress;
use crate::config::{Config, ConfigError};
use crate::device::create_directory;
use crate::host::make_private;

/// The data directory, locked for this process.
#[derive(Debug, Clone)]
pub(in crate::service) struct DataDirectory {
    /// Where a SQLite catalog has its [`super::reserve`].
    pub reserve: Option<PathBuf>,
    _locks: Arc<Vec<File>>,
}

impl DataDirectory {
    pub fn lock(config: &Config) -> anyhow::Result<Self> {
        let path = &config.data_dir;
        create_directory(path).map_err(|error| {
            explain(error, format!("cannot create the data directory {}", path.display()))
        })?;
        let mut locks = vec![lock(&path.join("lock"), path)?];
        let mut reserve = None;
        // An earlier release left their modes to the umask.
        let mut own_files = vec![path.join("lock"), config.admin_token_path()];
        if let CatalogAddress::Sqlite(catalog) = config.catalog_address() {
            if config.catalog.is_some() {
                locks.push(lock(&catalog.with_added_extension("lock"), &catalog)?);
            }
            reserve = Some(catalog.with_extension("reserve"));
            own_files.extend(reserve.iter().cloned().chain([catalog.with_added_extension("lock")]));
            // SQLite keeps its other files beside the one that a link leads to.
            let catalog = catalog.canonicalize().unwrap_or(catalog);
            let beside = |ending: &str| OsString::from_iter([catalog.as_os_str(), ending.as_ref()]).into();
            own_files.extend(["", "-wal", "-shm", "-journal"].map::<_, PathBuf>(beside));
        }
        own_files.iter().filter(|file| file.is_file()).for_each(|file| make_private(file));
        Ok(Self { reserve, _locks: Arc::new(locks) })
    }
}

/// A path that leads nowhere, or where this account may not go, is a bad setting. A disk that fails is not.
fn explain(error: io::Error, attempt: String) -> anyhow::Error {
    use io::ErrorKind::*;
    match error.kind() {
        NotFound | AlreadyExists | NotADirectory | IsADirectory | PermissionDenied | InvalidFilename => {
            ConfigError::unusable(format!("{attempt}: {error}")).into()
        }
        _ => anyhow::Error::new(error).context(attempt),
    }
}

fn lock(path: &Path, what: &Path) -> anyhow::Result<File> {
    let file = File::options()
        .append(true)
        .create(true)
        .open(path)
        .map_err(|error| explain(error, format!("cannot open {}", path.display())))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => bail!(
            "another tannery process is using {}; stop it, or choose another --data-dir",
            what.display()
        ),
        Err(TryLockError::Error(error)) => {
            Err(error).with_context(|| format!("cannot lock {}", path.display()))
        }
    }
}
