//! Keeping deletions possible when the disk of a SQLite catalog is full.
//!
//! A file beside the catalog is given up to make room. Until it is back, writers are turned away,
//! since they would take that room at once.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::catalog::{Catalog, CatalogError};
use crate::service::{Result, ServiceError, blocking};

const RESERVE_BYTES: usize = 1 << 20;
/// Writers that were admitted before the disk was found full get this long to fail and clear up.
const PAUSE: Duration = Duration::from_millis(100);
const ATTEMPTS: usize = 20;
const ATTEMPTS_BEFORE_RELEASE: usize = 2;

#[derive(Debug)]
pub(in crate::service) struct Reserve {
    catalog: Catalog,
    /// There is none if the catalog is not a file.
    path: Option<Arc<Path>>,
    is_short: AtomicBool,
    /// Keeps the file from being written again while a deletion needs its room.
    turn: tokio::sync::Mutex<()>,
}

impl Reserve {
    pub fn new(catalog: Catalog, path: Option<PathBuf>) -> Self {
        Self {
            catalog,
            path: path.map(Arc::from),
            is_short: AtomicBool::new(false),
            turn: Default::default(),
        }
    }

    /// Fails if a writer would take room that deletions need.
    pub async fn admit_writer(&self) -> Result<()> {
        if self.is_short.load(Ordering::Relaxed) && !self.restore().await? {
            return Err(ServiceError::catalog_full());
        }
        Ok(())
    }

    /// Writes the file unless it is there, and says whether there is room for writers.
    pub async fn restore(&self) -> Result<bool> {
        let Some(path) = self.path.clone() else { return Ok(true) };
        let _turn = self.turn.lock().await;
        let has_room = blocking(move || {
            let written = if path.exists() { Ok(()) } else { fill(&path) };
            written
                .inspect_err(|_| _ = fs::remove_file(&path))
                .err()
                .is_none_or(|error| !crate::device::is_full(&error))
        })
        .await?;
        self.is_short.store(!has_room, Ordering::Relaxed);
        Ok(has_room)
    }

    /// Runs a change that leads to freeing space.
    pub async fn even_if_full<T, Change>(&self, change: impl Fn() -> Change) -> Result<T>
    where
        Change: Future<Output = std::result::Result<T, CatalogError>>,
    {
        let path = match (change().await, &self.path) {
            (Err(error), Some(path)) if error.is_full() => path,
            (outcome, _) => return Ok(outcome?),
        };
        let _turn = self.turn.lock().await;
        self.is_short.store(true, Ordering::Relaxed);
        for attempt in 0..ATTEMPTS {
            if attempt == ATTEMPTS_BEFORE_RELEASE {
                let path = path.clone();
                if blocking(move || fs::remove_file(path)).await?.is_ok() {
                    tracing::warn!("the catalog's disk is full; gave up its reserve");
                }
            }
            // This too may fail for want of room, and the change succeed all the same.
            _ = self.catalog.recycle_log().await;
            match change().await {
                Err(error) if error.is_full() => tokio::time::sleep(PAUSE).await,
                outcome => return Ok(outcome?),
            }
        }
        Err(ServiceError::catalog_full())
    }
}

fn fill(path: &Path) -> std::io::Result<()> {
    // Random, so that a compressing file system really sets the space aside.
    let filler: Vec<u8> = rand::random_iter().take(RESERVE_BYTES).collect();
    File::create(path)?.write_all(&filler)
}
