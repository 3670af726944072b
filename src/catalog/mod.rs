//! The catalog: which version of each message is current, and the hashes that vouch for it.
//!
//! The same SQL runs on SQLite and PostgreSQL. Changes are compare-and-swap, so that front ends
//! which share a catalog need no other coordination.
//!
//! Fault model: a transaction is atomic and durable, but the caller may never learn that it
//! committed. So no shard is deleted on the strength of an error, only of a condemned row.

#[cfg(test)]
mod conformance;
mod connect;
mod loose;
mod messages;
mod migrations;
mod settings;

use std::time::{SystemTime, UNIX_EPOCH};

pub use connect::CatalogAddress;
pub use messages::{Condition, Entry, NewVersion, Outcome, Totals};
use sqlx::AnyPool;

#[derive(Debug, thiserror::Error)]
pub enum CatalogError {
    #[error("{0}")]
    Database(#[from] sqlx::Error),
    #[error("{0}")]
    Migration(#[from] sqlx::migrate::MigrateError),
    #[error("a row is damaged: {0}")]
    Damaged(String),
    #[error("too many writers are changing the same message")]
    Contended,
    #[error("the upload stalled for so long that its shards were collected")]
    Condemned,
}

impl CatalogError {
    /// Whether the database ran out of disk space.
    pub fn is_full(&self) -> bool {
        let Self::Database(sqlx::Error::Database(error)) = self else {
            return false;
        };
        // SQLITE_FULL, SQLITE_IOERR_SHMSIZE, and PostgreSQL's disk_full.
        matches!(error.code().as_deref(), Some("13" | "4874" | "53100"))
    }
}

impl From<serde_json::Error> for CatalogError {
    fn from(error: serde_json::Error) -> Self {
        Self::Damaged(error.to_string())
    }
}

impl From<hex::FromHexError> for CatalogError {
    fn from(error: hex::FromHexError) -> Self {
        Self::Damaged(error.to_string())
    }
}

type Result<T> = std::result::Result<T, CatalogError>;

/// A compare-and-swap is given up after losing this many races.
const MAX_ATTEMPTS: usize = 200;

#[derive(Debug, Clone)]
pub struct Catalog {
    readers: AnyPool,
    /// For SQLite this has one connection, so writers queue here and never meet its busy error.
    writers: AnyPool,
    is_shared: bool,
}

impl Catalog {
    /// Whether other processes may use the catalog too.
    pub fn is_shared(&self) -> bool {
        self.is_shared
    }

    pub async fn ping(&self) -> Result<()> {
        sqlx::query("SELECT name FROM settings LIMIT 1").fetch_optional(&self.readers).await?;
        Ok(())
    }

    pub async fn close(&self) {
        self.readers.close().await;
        self.writers.close().await;
    }
}

/// Seconds since 1970.
pub fn now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs() as i64)
}
