//! Finding the live blobs that need work, sharing that out, and recording what it finds.
//!
//! A claim only keeps others away for a while. The work counts as done when it is reported, so
//! whatever is interrupted is taken up again.

use super::BlobTable;
use super::VersionId;
use super::blobs::blob_entry;
use super::change::Change;
use super::error::Result;
use super::model::{BlobEntry, BlobProfile, BlobRow, Damage};
use super::profiles::{NewProfiles, ProfileId, description};
use super::rows::{PAGE, cursor, parsed};
use crate::device::BlobName;
use crate::id::MessageId;

/// No claim is longer. So a time that lies further ahead was written before the clock was set back, and is void.
const LONGEST_CLAIM_SECONDS: i64 = 2 * 3600;

/// Work that each blob needs from time to time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Chore {
    Scrub,
    Audit,
}

/// A place in a walk over the live blobs that have a shard on one device.
#[derive(Debug, Clone)]
pub struct DeviceCursor {
    device: usize,
    /// Names are random, so a stretch of them this long holds about half a page.
    stride: u128,
    next: Option<u128>,
}

/// A message that uses a blob.
pub(super) struct User {
    pub id: MessageId,
    pub version: VersionId,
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

impl BlobTable {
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
        for (from, to) in [(i64::MIN, due), (self.latest_claim() + 1, i64::MAX)] {
            let select = select().bind(self.now()).bind(self.latest_claim()).bind(from).bind(to);
            if let Some(row) = self.blob_rows(select).await?.pop() {
                return Ok(Some(row));
            }
        }
        Ok(None)
    }

    pub async fn count_due(&self, chore: Chore, due: i64) -> Result<u64> {
        let select =
            with_column!(chore, "SELECT COUNT(*) AS due FROM blobs WHERE state = 'live' AND ", " <= $1");
        super::rows::number(&self.fetch(select.bind(due)).await?[0], "due")
    }

    /// When the blob that has waited longest for a scrub was written or last had one, in seconds since 1970.
    pub async fn oldest_scrub(&self) -> Result<Option<u64>> {
        let select =
            sqlx::query("SELECT scrubbed_at FROM blobs WHERE state = 'live' ORDER BY scrubbed_at LIMIT 1");
        self.fetch(select).await?.first().map(|row| super::rows::number(row, "scrubbed_at")).transpose()
    }

    fn latest_claim(&self) -> i64 {
        self.now() + LONGEST_CLAIM_SECONDS
    }

    /// A page of the unclaimed live blobs with a profile, in the order of their names.
    pub async fn unclaimed_with(&self, profile: ProfileId, after: Option<BlobName>) -> Result<Vec<BlobRow>> {
        let select = sqlx::query(
            "SELECT * FROM blobs WHERE state = 'live' AND profile = $1 AND version > $2
             AND (claimed_until <= $3 OR claimed_until > $4) ORDER BY version LIMIT $5",
        );
        let select = select.bind(profile.0).bind(cursor(after));
        self.blob_rows(select.bind(self.now()).bind(self.latest_claim()).bind(PAGE)).await
    }

    /// The same, claimed or not.
    pub async fn blobs_with(&self, profile: ProfileId, after: Option<BlobName>) -> Result<Vec<BlobRow>> {
        let select = sqlx::query(
            "SELECT * FROM blobs WHERE state = 'live' AND profile = $1 AND version > $2 ORDER BY version LIMIT $3",
        );
        self.blob_rows(select.bind(profile.0).bind(cursor(after)).bind(PAGE)).await
    }

    /// Starts a walk that meets each blob once, however its damage changes meanwhile.
    pub async fn walk_device(&self, device: usize) -> Result<DeviceCursor> {
        let tallies = self.tallies().await?;
        let uses_it = |blob: &BlobProfile| blob.devices.contains(&device);
        let blobs: u64 = tallies
            .iter()
            .filter(|tally| tally.blob_profile().is_some_and(uses_it))
            .map(|tally| tally.blobs)
            .sum();
        Ok(DeviceCursor {
            device,
            stride: u128::MAX / u128::from(2 * blobs / PAGE as u64 + 1),
            next: Some(0),
        })
    }

    /// The next blobs of a walk, which may be none, unless it has ended.
    pub async fn next_on_device(&self, walk: &mut DeviceCursor) -> Result<Option<Vec<BlobEntry>>> {
        let Some(first) = walk.next else { return Ok(None) };
        let last = first.saturating_add(walk.stride);
        let select = sqlx::query(
            "SELECT * FROM blobs WHERE state = 'live' AND profile IN (SELECT profile FROM shards WHERE device = $1)
             AND version BETWEEN $2 AND $3 ORDER BY version LIMIT $4",
        );
        let select = select.bind(walk.device as i64).bind(BlobName(first).to_string());
        let rows = self.fetch(select.bind(BlobName(last).to_string()).bind(PAGE)).await?;
        let blobs: Vec<BlobEntry> = rows.iter().map(blob_entry).collect::<Result<_>>()?;
        let reached = blobs.get(PAGE as usize - 1).map_or(last, |blob| blob.name().0);
        walk.next = reached.checked_add(1);
        Ok(Some(blobs))
    }

    /// Changes what is on record as wrong with a blob, if it is live.
    pub async fn note_damage(&self, name: BlobName, edit: &(dyn Fn(Damage) -> Damage + Sync)) -> Result<()> {
        let mut changing = Vec::new();
        self.in_time(async {
            let mut change = self.begin().await?;
            if self.is_shared() {
                // Names are locked before blobs. Until the blob is, an upload can still give it to a message.
                change.lock_users(name).await?;
                change.lock_blob(name).await?;
            }
            let select = sqlx::query("SELECT * FROM blobs WHERE version = $1 AND state = 'live'");
            let row = change.fetch(select.bind(name.to_string())).await?.pop();
            let Some(blob) = row.as_ref().map(blob_entry).transpose()? else {
                return change.commit(()).await;
            };
            let damage = edit(blob.damage);
            if damage == blob.damage {
                return change.commit(()).await;
            }
            let users = change.lock_users(name).await?;
            change.record_damage(BlobEntry { damage, ..blob }, &users).await?;
            changing.extend(users.iter().map(|user| self.changing(&user.id)));
            change.commit(()).await
        })
        .await
    }

    /// The blob that was written or scrubbed last, and so should certainly be on its devices.
    pub async fn latest_blob(&self) -> Result<Option<BlobRow>> {
        let select =
            sqlx::query("SELECT * FROM blobs WHERE state = 'live' ORDER BY scrubbed_at DESC LIMIT 1");
        Ok(self.blob_rows(select).await?.pop())
    }

    /// Keeps other front ends off a blob until a time, unless one of them has it.
    pub async fn claim(&self, name: BlobName, until: i64) -> Result<bool> {
        let update = sqlx::query(
            "UPDATE blobs SET claimed_until = $1 WHERE version = $2 AND (claimed_until <= $3 OR claimed_until > $4)",
        );
        let update = update.bind(until.min(self.latest_claim())).bind(name.to_string());
        self.execute(update.bind(self.now()).bind(self.latest_claim())).await
    }

    /// Moves the end of one's own claim.
    pub async fn reclaim(&self, name: BlobName, until: i64) -> Result<()> {
        let update = sqlx::query("UPDATE blobs SET claimed_until = $1 WHERE version = $2");
        self.execute(update.bind(until).bind(name.to_string())).await.map(drop)
    }

    /// Records that a chore was done at a time, and ends the claim.
    pub async fn note_done(&self, chore: Chore, name: BlobName, time: i64) -> Result<()> {
        let update = with_column!(chore, "UPDATE blobs SET claimed_until = 0, ", " = $1 WHERE version = $2");
        self.execute(update.bind(time).bind(name.to_string())).await.map(drop)
    }
}

impl Change<'_> {
    pub(super) async fn lock_users(&mut self, blob: BlobName) -> Result<Vec<User>> {
        let select = sqlx::query(
            "SELECT id, m.version FROM extents AS e JOIN messages AS m ON m.version = e.version WHERE blob = $1 ORDER BY id",
        );
        let mut users = Vec::new();
        for row in self.fetch(select.bind(blob.to_string())).await? {
            users.push(User { id: parsed(&row, "id")?, version: parsed(&row, "version")? });
        }
        self.lock_names(users.iter().map(|user| &user.id).collect::<Vec<_>>()).await?;
        Ok(users)
    }

    async fn record_damage(&mut self, blob: BlobEntry, users: &[User]) -> Result<()> {
        let mut profiles = NewProfiles::default();
        let profile = profiles.name([blob.profile()]);
        let version = blob.name().to_string();
        let update = sqlx::query(
            "UPDATE blobs SET missing_shards = $1, finding = $2, profile = $3 WHERE version = $4",
        );
        let update = update.bind(i64::from(blob.damage.missing.0)).bind(blob.damage.finding as i64);
        self.execute(update.bind(profile.0).bind(&version)).await?;
        let update = sqlx::query("UPDATE extents SET profile = $1 WHERE blob = $2");
        self.execute(update.bind(profile.0).bind(&version)).await?;
        if blob.manifest.is_pack() {
            // Its members have no other blob, and can be thousands.
            let update = sqlx::query(
                "UPDATE messages SET profile = $1 WHERE version IN (SELECT version FROM extents WHERE blob = $2)",
            );
            self.execute(update.bind(profile.0).bind(&version)).await?;
            return profiles.store(self).await;
        }
        for user in users {
            // The blob's own profile may not be stored yet.
            let kinds = self.stored_kinds(user.version).await?.into_iter().chain([blob.profile()]);
            let update = sqlx::query("UPDATE messages SET profile = $1 WHERE version = $2 AND profile <> $1");
            self.execute(update.bind(profiles.name(kinds).0).bind(user.version.to_string())).await?;
        }
        profiles.store(self).await
    }

    /// The profiles of a version's extents. It hops along an index from each to the next, and so
    /// takes no longer for ten thousand extents than for ten.
    pub(super) async fn stored_kinds(&mut self, version: VersionId) -> Result<Vec<BlobProfile>> {
        let select = sqlx::query(
            "WITH RECURSIVE used (profile) AS (
                 SELECT MIN(profile) FROM extents WHERE version = $1 AND number > 0
                 UNION ALL
                 SELECT (SELECT MIN(profile) FROM extents WHERE version = $1 AND number > 0 AND profile > used.profile)
                 FROM used WHERE used.profile IS NOT NULL
             )
             SELECT description FROM profiles
             WHERE profile IN (SELECT profile FROM used UNION SELECT profile FROM extents WHERE version = $1 AND number = 0)",
        );
        let rows = self.fetch(select.bind(version.to_string())).await?;
        Ok(rows.iter().map(description).collect::<Result<Vec<_>>>()?.concat())
    }
}
