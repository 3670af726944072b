//! Sharing out the background work on live blobs.
//!
//! A claim only keeps others away for a while. The work counts as done when it is reported, so
//! whatever is interrupted is taken up again.

use super::blobs::cursor;
use super::{BlobRow, Catalog, PAGE, Result};
use crate::device::Version;

/// No claim is longer. So a time that lies further ahead was written before the clock was set back, and is void.
const HORIZON_SECONDS: i64 = 2 * 3600;

/// Work that each blob needs from time to time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Chore {
    Scrub,
    Audit,
}

/// A statement, with the column of a chore's time between its parts.
macro_rules! with_column {
    ($chore:expr, $first:literal $(, $part:literal)*) => {
        sqlx::query(match $chore {
            Chore::Scrub => concat!($first $(, "scrubbed_at", $part)*),
            Chore::Audit => concat!($first $(, "audited_at", $part)*),
        })
    };
}

impl Catalog {
    /// The unclaimed blob that has waited longest for a chore, if it last had it by `due`.
    pub async fn next_due(&self, chore: Chore, due: i64) -> Result<Option<BlobRow>> {
        let select = || {
            with_column!(
                chore,
                "SELECT * FROM blobs WHERE state = 'live' AND (claimed_until <= $1 OR claimed_until > $2) AND ",
                " BETWEEN $3 AND $4 ORDER BY ",
                " LIMIT 1"
            )
        };
        for (from, to) in [(i64::MIN, due), (self.horizon() + 1, i64::MAX)] {
            let select = select().bind(self.now()).bind(self.horizon()).bind(from).bind(to);
            if let Some(row) = self.blob_rows(select).await?.pop() {
                return Ok(Some(row));
            }
        }
        Ok(None)
    }

    fn horizon(&self) -> i64 {
        self.now() + HORIZON_SECONDS
    }

    /// A page of the unclaimed blobs that lack shards or were found damaged.
    pub async fn unwell(&self, after: Option<Version>) -> Result<Vec<BlobRow>> {
        let select = sqlx::query(
            "SELECT * FROM blobs WHERE missing_shards + finding > 0 AND state = 'live' AND version > $1
             AND (claimed_until <= $2 OR claimed_until > $3) ORDER BY version LIMIT $4",
        );
        self.blob_rows(select.bind(cursor(after)).bind(self.now()).bind(self.horizon()).bind(PAGE)).await
    }

    /// The blob that was written or scrubbed last, and so should certainly be on its devices.
    pub async fn latest_blob(&self) -> Result<Option<BlobRow>> {
        let select =
            sqlx::query("SELECT * FROM blobs WHERE state = 'live' ORDER BY scrubbed_at DESC LIMIT 1");
        Ok(self.blob_rows(select).await?.pop())
    }

    /// Keeps other front ends off a blob until a time, unless one of them has it.
    pub async fn claim(&self, version: Version, until: i64) -> Result<bool> {
        let update = sqlx::query(
            "UPDATE blobs SET claimed_until = $1 WHERE version = $2 AND (claimed_until <= $3 OR claimed_until > $4)",
        );
        let update = update.bind(until.min(self.horizon())).bind(version.to_string());
        self.execute(update.bind(self.now()).bind(self.horizon())).await
    }

    /// Moves the end of one's own claim.
    pub async fn reclaim(&self, version: Version, until: i64) -> Result<()> {
        let update = sqlx::query("UPDATE blobs SET claimed_until = $1 WHERE version = $2");
        self.execute(update.bind(until).bind(version.to_string())).await.map(drop)
    }

    /// Records that a chore was done at a time, and ends the claim.
    pub async fn note_done(&self, chore: Chore, version: Version, time: i64) -> Result<()> {
        let update = with_column!(chore, "UPDATE blobs SET claimed_until = 0, ", " = $1 WHERE version = $2");
        self.execute(update.bind(time).bind(version.to_string())).await.map(drop)
    }
}
