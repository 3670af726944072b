//! Counting messages by how they fare when devices go, so that the store's health takes no scan.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use sqlx::Row;
use sqlx::any::AnyRow;

use super::blobs::blob_entry;
use super::{BlobEntry, Catalog, Finding, Result, from_json, to_json};
use crate::blob::{KeyId, Manifest, ShardSet};
use crate::code::{GraphKind, Plane};
use crate::device::Version;

/// The tallies are summed up once they have this many rows to spare.
const SPARE_TALLIES: i64 = 256;

/// All that decides whether a blob can be read with the devices and keys at hand.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlobProfile {
    pub inner: Plane,
    pub graph: GraphKind,
    pub devices: Vec<usize>,
    pub missing: u16,
    pub finding: Finding,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<KeyId>,
}

/// The messages that share a profile.
#[derive(Debug, Clone)]
pub struct Tally {
    /// The profile as the catalog has it.
    pub name: String,
    pub blobs: Vec<BlobProfile>,
    pub messages: u64,
    pub size: u64,
    pub stored_bytes: u64,
}

impl BlobProfile {
    pub fn new(manifest: &Manifest, missing: ShardSet, finding: Finding) -> Self {
        let (inner, graph, key) = (manifest.inner, manifest.graph, manifest.key);
        Self { inner, graph, devices: manifest.devices.clone(), missing: missing.0, finding, key }
    }
}

/// A message's profile. Blobs that differ only in what they lack are merged, which errs on the side
/// of trouble and keeps the profile short.
pub(super) fn profile_of<'a>(blobs: impl Iterator<Item = &'a BlobEntry>) -> String {
    let mut merged: BTreeMap<String, BlobProfile> = BTreeMap::new();
    for profile in blobs.map(|blob| BlobProfile::new(&blob.manifest, blob.missing, blob.finding)) {
        let shape = to_json(&BlobProfile { missing: 0, finding: Finding::Sound, ..profile.clone() });
        let (missing, finding) = (profile.missing, profile.finding);
        let all = merged.entry(shape).or_insert(profile);
        (all.missing, all.finding) = (all.missing | missing, all.finding.max(finding));
    }
    to_json(&merged.into_values().collect::<Vec<_>>())
}

impl Catalog {
    pub async fn tallies(&self) -> Result<Vec<Tally>> {
        let select = sqlx::query(
            "SELECT profile, CAST(SUM(messages) AS BIGINT) AS messages, CAST(SUM(size) AS BIGINT) AS size,
             CAST(SUM(stored_bytes) AS BIGINT) AS stored_bytes FROM tallies GROUP BY profile HAVING SUM(messages) > 0",
        );
        let tally = |row: &AnyRow| {
            let [messages, size, stored_bytes] = sums(row)?.map(|sum| sum as u64);
            Ok(Tally {
                name: row.try_get("profile")?,
                blobs: from_json(row, "profile")?,
                messages,
                size,
                stored_bytes,
            })
        };
        self.fetch(select).await?.iter().map(tally).collect()
    }

    /// Replaces the rows that writers have added to the tallies by their sums.
    pub async fn sum_up_tallies(&self) -> Result<()> {
        let spare = self.fetch(sqlx::query("SELECT COUNT(*) - COUNT(DISTINCT profile) FROM tallies")).await?;
        if spare[0].try_get::<i64, _>(0)? < SPARE_TALLIES {
            return Ok(());
        }
        self.in_time(async {
            let (mut change, mut totals) = (self.begin().await?, BTreeMap::<String, [i64; 3]>::new());
            for row in change.fetch(sqlx::query("DELETE FROM tallies RETURNING *")).await? {
                let total = totals.entry(row.try_get("profile")?).or_default();
                total.iter_mut().zip(sums(&row)?).for_each(|(total, sum)| *total += sum);
            }
            for (profile, total) in totals.into_iter().filter(|(_, total)| *total != [0; 3]) {
                let insert = sqlx::query("INSERT INTO tallies VALUES ($1, $2, $3, $4)").bind(profile);
                change.execute(total.into_iter().fold(insert, |insert, sum| insert.bind(sum))).await?;
            }
            change.commit(()).await
        })
        .await
    }

    /// Changes what is on record about a blob of the message `owner`, if that is still current.
    pub async fn note_condition(
        &self,
        (owner, version): (Version, Version),
        edit: &(dyn Fn(&mut ShardSet, &mut Finding) + Sync),
    ) -> Result<()> {
        self.in_time(async {
            let mut change = self.begin().await?;
            if change.lock_message(owner).await?.is_none() {
                return change.commit(()).await;
            }
            let rows = change
                .fetch(sqlx::query("SELECT * FROM blobs WHERE owner = $1").bind(owner.to_string()))
                .await?;
            let mut blobs: Vec<BlobEntry> = rows.iter().map(blob_entry).collect::<Result<_>>()?;
            if let Some(blob) = blobs.iter_mut().find(|blob| blob.manifest.version == version) {
                edit(&mut blob.missing, &mut blob.finding);
                let update =
                    sqlx::query("UPDATE blobs SET missing_shards = $1, finding = $2 WHERE version = $3");
                change
                    .execute(
                        update
                            .bind(i64::from(blob.missing.0))
                            .bind(blob.finding as i64)
                            .bind(version.to_string()),
                    )
                    .await?;
            }
            let update = sqlx::query("UPDATE messages SET profile = $1 WHERE version = $2 AND profile <> $1");
            change.execute(update.bind(profile_of(blobs.iter())).bind(owner.to_string())).await?;
            change.commit(()).await
        })
        .await
    }
}

fn sums(row: &AnyRow) -> Result<[i64; 3]> {
    Ok([row.try_get("messages")?, row.try_get("size")?, row.try_get("stored_bytes")?])
}
