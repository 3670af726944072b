//! Giving a blob's place to another with the same bytes. No name changes, and no version.

use sqlx::Row;
use sqlx::any::AnyRow;

use super::blobs::{blob_entry, owner};
use super::change::Change;
use super::log::Record;
use super::profiles::NewProfiles;
use super::rows::{PAGE, cursor, from_json, parsed};
use super::upkeep::User;
use super::{BlobEntry, BlobTable, NewBlob, Result};
use crate::blob::{Manifest, Owner};
use crate::device::BlobName;

/// A blob that has been announced, and neither committed nor given up.
#[derive(Debug, Clone)]
pub struct Unfinished {
    pub blob: BlobName,
    pub owner: Option<Owner>,
    pub homes: Vec<usize>,
    pub keep_until: i64,
}

impl BlobTable {
    /// A page of them, in the order of their names.
    pub async fn unfinished(&self, after: Option<BlobName>) -> Result<Vec<Unfinished>> {
        let select = sqlx::query(
            "SELECT version, message, kind, homes, keep_until FROM blobs
             WHERE state <> 'live' AND state = 'writing' AND version > $1 ORDER BY version LIMIT $2",
        );
        let unfinished = |row: &AnyRow| {
            Ok(Unfinished {
                blob: parsed(row, "version")?,
                owner: owner(row)?,
                homes: from_json(row, "homes")?,
                keep_until: row.try_get("keep_until")?,
            })
        };
        self.fetch(select.bind(cursor(after)).bind(PAGE)).await?.iter().map(unfinished).collect()
    }

    /// Keeps the movers of other front ends off a blob for some seconds, unless one of them has it.
    /// A lease that ends much later was taken before the clock was set back, and is void.
    pub async fn lease_to_move(&self, name: BlobName, seconds: i64) -> Result<bool> {
        let update = sqlx::query(
            "UPDATE blobs SET moving_until = $1 WHERE version = $2 AND (moving_until <= $3 OR moving_until > $4)",
        );
        let update = update.bind(self.now() + seconds).bind(name.to_string());
        self.execute(update.bind(self.now()).bind(self.now() + 4 * seconds)).await
    }

    /// Has one's own lease end some seconds from now.
    pub async fn renew_lease_to_move(&self, name: BlobName, seconds: i64) -> Result<()> {
        let update = sqlx::query("UPDATE blobs SET moving_until = $1 WHERE version = $2");
        self.execute(update.bind(self.now() + seconds).bind(name.to_string())).await.map(drop)
    }

    /// Announces the successor of a blob, and returns its epoch. It has that blob's sequence, and so can never pass for a later write.
    pub async fn announce_successor(
        &self,
        name: BlobName,
        homes: &[usize],
        of: &Manifest,
        keep_until: i64,
    ) -> Result<u64> {
        self.in_time(async {
            let mut change = self.begin().await?;
            let epoch = change.insert_writing(name, homes, (&of.owner, of.sequence()), keep_until).await?;
            change.commit(epoch).await
        })
        .await
    }

    /// Points all that refers to `old` at `new`, unless either has changed its state meanwhile.
    /// The old blob is retired, with a lease for its readers.
    pub async fn succeed(&self, old: BlobName, new: &NewBlob, keep_until: i64) -> Result<bool> {
        let mut changing = Vec::new();
        self.in_time(async {
            let (mut change, mut profiles) = (self.begin().await?, NewProfiles::default());
            change.lock_users(old).await?;
            let lock = sqlx::query(
                "UPDATE uploads SET touched_at = touched_at WHERE upload IN (SELECT upload FROM parts WHERE blob = $1)",
            );
            change.execute(lock.bind(old.to_string())).await?;
            change.lock_blob(old).await?;
            let select = sqlx::query("SELECT * FROM blobs WHERE version = $1 AND state = 'live'");
            let before =
                change.fetch(select.bind(old.to_string())).await?.first().map(blob_entry).transpose()?;
            let is_free =
                change.lock_blob(new.entry.name()).await?.is_some_and(|locked| locked.state.is_open());
            let Some(before) = before.filter(|_| is_free) else { return change.commit(false).await };
            let (before, after) = (&before, &new.entry);
            let content =
                |blob: &BlobEntry| (blob.manifest.origin(), blob.manifest.size, blob.manifest.blake3.clone());
            if content(before) != content(after) {
                return change.commit(false).await;
            }

            // Until the locks above, an upload could still give the blob to a message.
            let users = change.lock_users(old).await?;
            changing.extend(users.iter().map(|user| self.changing(&user.id)));
            change.make_live(new, after.manifest.sequence(), &mut profiles).await?;
            change.repoint(before, after, &users, &mut profiles).await?;
            change.record([Record::Succeeded { old, new: after.name() }]);
            change.release(&[old], keep_until).await?;
            profiles.store(&mut change).await?;
            change.commit(true).await
        })
        .await
    }
}

impl Change<'_> {
    pub(super) async fn repoint(
        &mut self,
        before: &BlobEntry,
        after: &BlobEntry,
        users: &[User],
        profiles: &mut NewProfiles,
    ) -> Result<()> {
        let old = before.name();
        let update = sqlx::query("UPDATE parts SET blob = $2 WHERE blob = $1");
        self.execute(update.bind(old.to_string()).bind(after.name().to_string())).await?;
        let update = sqlx::query("UPDATE extents SET blob = $2, profile = $3 WHERE blob = $1");
        let update = update.bind(old.to_string()).bind(after.name().to_string());
        self.execute(update.bind(profiles.name([after.profile()]).0)).await?;
        for user in users {
            let kinds = self.stored_kinds(user.version).await?.into_iter().chain([after.profile()]);
            let update = sqlx::query(
                    "UPDATE messages SET profile = $1, stored_bytes = stored_bytes + $2, codewords = codewords + $3
                     WHERE version = $4",
                )
                .bind(profiles.name(kinds).0)
                .bind(after.stored_bytes as i64 - before.stored_bytes as i64)
                .bind(codewords(after) - codewords(before))
                .bind(user.version.to_string());
            self.execute(update).await?;
        }
        Ok(())
    }
}

fn codewords(blob: &BlobEntry) -> i64 {
    blob.manifest.runs.iter().map(|run| run.codewords as i64).sum()
}
