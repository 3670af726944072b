//! Counts of the messages and the live blobs with each profile. Triggers keep them.

use std::collections::BTreeMap;

use sqlx::Row;
use sqlx::any::AnyRow;

use super::Catalog;
use super::change::Change;
use super::error::Result;
use super::model::BlobProfile;
use super::profiles::{ProfileId, description};
use super::rows::number;

/// The tallies are summed up once they have this many rows to spare.
const SPARE_ROWS: i64 = 256;

/// The most rows that one transaction sums up.
const ROWS_AT_ONCE: i64 = 20_000;

const SUMS: [&str; 5] = ["messages", "size", "stored_bytes", "blobs", "blob_bytes"];

/// What shares a profile.
#[derive(Debug, Clone)]
pub struct Tally {
    pub profile: ProfileId,
    /// There is just one if any blob has the profile.
    pub kinds: Vec<BlobProfile>,
    pub messages: u64,
    /// The size of those messages, and of their shards.
    pub size: u64,
    pub stored_bytes: u64,
    pub blobs: u64,
    /// The size of those blobs with all their shards.
    pub blob_bytes: u64,
}

impl Tally {
    /// The profile of the blobs, if there are any.
    pub fn blob_profile(&self) -> Option<&BlobProfile> {
        self.kinds.first().filter(|_| self.blobs > 0)
    }
}

impl Catalog {
    pub async fn tallies(&self) -> Result<Vec<Tally>> {
        let select = sqlx::query(
            "SELECT t.*, description FROM (
                 SELECT profile, CAST(SUM(messages) AS BIGINT) AS messages, CAST(SUM(size) AS BIGINT) AS size,
                     CAST(SUM(stored_bytes) AS BIGINT) AS stored_bytes, CAST(SUM(blobs) AS BIGINT) AS blobs,
                     CAST(SUM(blob_bytes) AS BIGINT) AS blob_bytes
                 FROM tallies GROUP BY profile HAVING SUM(messages) > 0 OR SUM(blobs) > 0
             ) AS t JOIN profiles AS p ON p.profile = t.profile ORDER BY t.profile",
        );
        self.fetch(select).await?.iter().map(tally).collect()
    }

    /// Replaces the rows that writers have added to the tallies by their sums.
    pub async fn sum_up_tallies(&self) -> Result<()> {
        let count = self.fetch(sqlx::query("SELECT COUNT(*) - COUNT(DISTINCT profile) FROM tallies")).await?;
        let spare: i64 = count[0].try_get(0)?;
        for _ in (SPARE_ROWS..=spare).step_by(ROWS_AT_ONCE as usize) {
            self.in_time(self.sum_up_some()).await?;
        }
        Ok(())
    }

    async fn sum_up_some(&self) -> Result<()> {
        let mut change = self.begin().await?;
        let take = sqlx::query(match self.is_shared() {
            true => {
                "DELETE FROM tallies WHERE ctid = ANY(ARRAY(SELECT ctid FROM tallies LIMIT $1)) RETURNING *"
            }
            false => "DELETE FROM tallies WHERE rowid IN (SELECT rowid FROM tallies LIMIT $1) RETURNING *",
        });
        let mut totals = BTreeMap::<ProfileId, [i64; SUMS.len()]>::new();
        for row in change.fetch(take.bind(ROWS_AT_ONCE)).await? {
            for (total, column) in totals.entry(ProfileId::of(&row)?).or_default().iter_mut().zip(SUMS) {
                *total += row.try_get::<i64, _>(column)?;
            }
        }
        for (profile, sums) in totals.into_iter().filter(|(_, sums)| sums.iter().any(|&sum| sum != 0)) {
            let insert = sqlx::query("INSERT INTO tallies VALUES ($1, $2, $3, $4, $5, $6)").bind(profile.0);
            change.execute(sums.into_iter().fold(insert, |insert, sum| insert.bind(sum))).await?;
        }
        change.commit(()).await
    }
}

impl Change<'_> {
    /// Without the delete markers, which have no profile.
    pub(super) async fn count_versions(&mut self) -> Result<u64> {
        let select = sqlx::query(
            "SELECT CAST(COALESCE(SUM(messages), 0) AS BIGINT) AS versions FROM tallies WHERE profile <> 0",
        );
        number(&self.fetch(select).await?[0], "versions")
    }
}

fn tally(row: &AnyRow) -> Result<Tally> {
    Ok(Tally {
        profile: ProfileId::of(row)?,
        kinds: description(row)?,
        messages: number(row, "messages")?,
        size: number(row, "size")?,
        stored_bytes: number(row, "stored_bytes")?,
        blobs: number(row, "blobs")?,
        blob_bytes: number(row, "blob_bytes")?,
    })
}
