//! Why a call to the catalog failed.

use std::sync::Arc;
use std::time::Duration;

pub type Result<T> = std::result::Result<T, CatalogError>;

const REBUILD: &str = "stop the server, move the catalog away, and run `tannery rebuild-catalog`";

#[derive(Debug, Clone, thiserror::Error)]
pub enum CatalogError {
    #[error("{0}{remedy}", remedy = if self.is_corruption() { format!("; {REBUILD}") } else { String::new() })]
    Database(Arc<sqlx::Error>),
    #[error("it is damaged ({0}); {REBUILD}")]
    Damaged(String),
    #[error("{0}")]
    Unfit(String),
    #[error("it did not answer within catalog_timeout, which is {0:?}")]
    TimedOut(Duration),
    #[error("it is read-only, as a standby is; point the catalog setting at the primary")]
    ReadOnly,
    #[error("none of its hosts is a primary that takes changes: {0}")]
    NoPrimary(String),
    #[error("it may be older than its devices, and is being compared with their log")]
    CatchingUp,
    #[error("a change that shared the transaction was broken off")]
    BrokenOff,
}

impl CatalogError {
    /// Whether the database ran out of disk space: SQLITE_FULL, SQLITE_IOERR_SHMSIZE, or PostgreSQL's disk_full.
    pub fn is_full(&self) -> bool {
        self.has_code(&["13", "4874", "53100"])
    }

    /// Whether the settings name a catalog that cannot work, however often it is tried.
    pub fn is_about_settings(&self) -> bool {
        match self {
            Self::Database(error) => matches!(**error, sqlx::Error::Configuration(_)),
            other => matches!(other, Self::Unfit(_)),
        }
    }

    /// Whether the catalog must be rebuilt.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged(_)) || self.is_corruption()
    }

    /// SQLITE_CORRUPT and its relatives, SQLITE_NOTADB, or PostgreSQL's data_corrupted and index_corrupted.
    pub(super) fn is_corruption(&self) -> bool {
        self.has_code(&["11", "779", "26", "XX001", "XX002"])
    }

    /// SQLITE_READONLY, the errors of writing and syncing, or PostgreSQL's read_only_sql_transaction.
    pub(super) fn is_refusal_to_write(&self) -> bool {
        self.is_full() || self.has_code(&["8", "1032", "778", "1034", "25006"])
    }

    fn has_code(&self, codes: &[&str]) -> bool {
        let Self::Database(error) = self else { return false };
        error.as_database_error().and_then(|error| error.code()).is_some_and(|code| codes.contains(&&*code))
    }
}

impl From<sqlx::Error> for CatalogError {
    fn from(error: sqlx::Error) -> Self {
        Self::Database(Arc::new(error))
    }
}
