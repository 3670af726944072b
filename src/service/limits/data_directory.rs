//! The data directory: its lock, and the space that is kept for a full disk.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail};

use crate::catalog::CatalogAddress;
use crate::config::Config;
use crate::device::create_directory;

const RESERVE_BYTES: usize = 1 << 20;

/// The data directory, locked for this process.
#[derive(Debug, Clone)]
pub(in crate::service) struct DataDirectory {
    /// A file beside the SQLite catalog that is given up on a full disk, so that deletions can
    /// still be recorded.
    reserve: Option<PathBuf>,
    _locks: Arc<Vec<File>>,
}

impl DataDirectory {
    pub fn lock(config: &Config) -> anyhow::Result<Self> {
        let path = &config.data_dir;
        create_directory(path)
            .with_context(|| format!("cannot create the data directory {}", path.display()))?;
        let mut locks = vec![lock(&path.join("lock"), path)?];
        let mut reserve = None;
        if let CatalogAddress::Sqlite(catalog) = config.catalog_address() {
            if config.catalog.is_some() {
                locks.push(lock(&catalog.with_added_extension("lock"), &catalog)?);
            }
            reserve = Some(catalog.with_extension("reserve"));
        }
        Ok(Self { reserve, _locks: Arc::new(locks) })
    }

    pub fn release_reserve(&self) {
        if self.reserve.as_ref().is_some_and(|path| fs::remove_file(path).is_ok()) {
            tracing::warn!("the catalog's disk is full; gave up its reserve");
        }
    }

    pub fn restore_reserve(&self) {
        let Some(path) = self.reserve.as_ref().filter(|path| !path.exists()) else { return };
        // Random, so that a compressing file system really sets the space aside.
        let filler: Vec<u8> = rand::random_iter().take(RESERVE_BYTES).collect();
        if File::create(path).and_then(|mut file| file.write_all(&filler)).is_err() {
            _ = fs::remove_file(path);
        }
    }
}

fn lock(path: &Path, what: &Path) -> anyhow::Result<File> {
    let file = File::options()
        .append(true)
        .create(true)
        .open(path)
        .with_context(|| format!("cannot open {}", path.display()))?;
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
