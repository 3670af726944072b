//! Messages: a name, metadata, and a list of blobs.

use sqlx::Row;
use sqlx::any::AnyRow;

use super::blobs::blob_entry;
use super::change::Change;
use super::profiles::profile_of;
use super::{
    BlobEntry, BlobState, Catalog, CatalogError, MAX_ATTEMPTS, NewBlob, Query, Result, StrayReason,
    from_json, number, parsed, to_json,
};
use crate::blob::faults::Injection;
use crate::blob::{Manifest, Metadata, Role};
use crate::device::Version;
use crate::id::MessageId;

/// What is known of a message without looking at its blobs.
#[derive(Debug, Clone, PartialEq)]
pub struct Head {
    pub id: MessageId,
    pub version: Version,
    pub sequence: u64,
    pub size: u64,
    pub blake3: String,
    /// Microseconds since 1970, by the writer's clock.
    pub created: u64,
    /// Seconds since 1970. It does not go back when the clock does.
    pub modified: u64,
    pub metadata: Metadata,
}

/// The current version of a message.
#[derive(Debug, Clone, PartialEq)]
pub struct Entry {
    pub head: Head,
    pub faults: Vec<Injection>,
    /// In the order of their bytes. There is at least one. If the message came in parts, the last is its index.
    pub blobs: Vec<BlobEntry>,
}

/// Who makes a version current.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// Its writer. The version that it replaces is retired, with a lease until this time.
    Upload { keep_until: i64 },
    /// A rebuild, which found it in this state. The version that it displaces is only set aside.
    Rebuild(StrayReason),
}

/// What a conditional change came to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// It was made, and displaced this version, if any.
    Done(Option<Version>),
    ConditionFailed,
    /// A blob was retired or forgotten meanwhile, so its shards may be gone.
    TooLate,
    /// The folder that the message was to be in does not exist.
    NoFolder,
}

/// Decides from the current version, if there is one, whether a change may be made.
pub type Condition = dyn Fn(Option<&Head>) -> bool + Send + Sync;

/// The messages that `$selection` picks from their table, each joined with its blobs.
macro_rules! with_blobs {
    ($faults:literal, $selection:literal) => {
        sqlx::query(concat!(
            "SELECT m.id, m.version, m.sequence, m.size, m.blake3, m.created, m.modified, m.metadata, ",
            $faults,
            " AS faults, b.manifest, b.stored_bytes, b.missing_shards, b.finding FROM (SELECT * FROM messages ",
            $selection,
            ") AS m JOIN blobs AS b ON b.owner = m.version ORDER BY m.id, b.extent",
        ))
    };
}

impl Head {
    /// That of a message which is this one blob.
    pub fn of(manifest: &Manifest) -> Self {
        Self {
            id: manifest.id.clone(),
            version: manifest.version,
            sequence: manifest.sequence(),
            size: manifest.size,
            blake3: manifest.blake3.clone(),
            created: manifest.created,
            modified: manifest.created / 1_000_000,
            metadata: manifest.metadata.clone(),
        }
    }

    /// That of a message with this index and these parts. Nobody has hashed the bytes of several
    /// parts in one go, so their hash is that of the parts' hashes in hex, a hyphen, and their number.
    pub fn of_parts<'a>(index: &Manifest, parts: impl Iterator<Item = &'a Manifest> + Clone) -> Self {
        let hashes: Vec<&str> = parts.clone().map(|part| part.blake3.as_str()).collect();
        let blake3 = match hashes[..] {
            [only] => only.to_owned(),
            _ => format!("{}-{}", blake3::hash(hashes.concat().as_bytes()), hashes.len()),
        };
        Self { size: parts.map(|part| part.size).sum(), blake3, ..Self::of(index) }
    }

    /// The same, placed after the version that it replaces, whatever the clocks say.
    fn after(&self, before: Option<&Self>) -> Self {
        let Some(before) = before else { return self.clone() };
        // Moving on only when the clock shows another second keeps a busy message from running ahead.
        let step = u64::from(self.created / 1_000_000 != before.created / 1_000_000);
        let (sequence, modified) =
            (self.sequence.max(before.sequence + 1), self.modified.max(before.modified + step));
        Self { sequence, modified, ..self.clone() }
    }
}

impl Catalog {
    pub async fn get(&self, id: &MessageId) -> Result<Option<Entry>> {
        Ok(self.entries(with_blobs!("m.faults", "WHERE id = $1").bind(id.as_str())).await?.pop())
    }

    /// Messages in the order of their ids' bytes, without their faults.
    pub async fn list(&self, after: &str, limit: usize) -> Result<Vec<Entry>> {
        self.entries(with_blobs!("'[]'", "WHERE id > $1 ORDER BY id LIMIT $2").bind(after).bind(limit as i64))
            .await
    }

    /// The same for the messages of one [`super::Tally`].
    pub async fn list_with_profile(&self, profile: &str, after: &str, limit: usize) -> Result<Vec<Entry>> {
        let select = with_blobs!("'[]'", "WHERE profile = $1 AND id > $2 ORDER BY id LIMIT $3");
        self.entries(select.bind(profile).bind(after).bind(limit as i64)).await
    }

    async fn entries(&self, select: Query<'_>) -> Result<Vec<Entry>> {
        let mut entries: Vec<Entry> = Vec::new();
        for row in self.fetch(select).await? {
            let (id, blob): (&str, _) = (row.try_get("id")?, blob_entry(&row)?);
            match entries.last_mut().filter(|entry| entry.head.id.as_str() == id) {
                Some(entry) => entry.blobs.push(blob),
                None => entries.push(Entry {
                    head: head(&row)?,
                    faults: from_json(&row, "faults")?,
                    blobs: vec![blob],
                }),
            }
        }
        Ok(entries)
    }

    /// Makes a version current, in one transaction. Its blobs must have rows.
    pub async fn commit(
        &self,
        new: &Head,
        blobs: &[NewBlob],
        condition: &Condition,
        origin: Origin,
    ) -> Result<Outcome> {
        self.commit_in(None, new, (&[], blobs), condition, origin).await
    }

    /// The same, provided that a folder exists. If the last blob is an index, its upload ends, and
    /// the `staged` parts come before the blobs.
    pub async fn commit_in(
        &self,
        folder: Option<&MessageId>,
        new: &Head,
        (staged, blobs): (&[BlobEntry], &[NewBlob]),
        condition: &Condition,
        origin: Origin,
    ) -> Result<Outcome> {
        let upload = match blobs.last().and_then(|last| last.entry.manifest.role.as_ref()) {
            Some(Role::Index { upload, parts }) => Some((*upload, parts)),
            _ => None,
        };
        let entries: Vec<&BlobEntry> = staged.iter().chain(blobs.iter().map(|blob| &blob.entry)).collect();
        self.in_time(async {
            let mut change = self.begin().await?;
            if let Some(folder) = folder
                && !change.keep_folder(folder).await?
            {
                return change.commit(Outcome::NoFolder).await;
            }
            let spare_parts = match upload {
                Some((upload, parts)) => change.spare_parts(upload, parts, self.now()).await?,
                None => None,
            };
            for manifest in blobs.iter().map(|blob| &blob.entry.manifest) {
                let (version, is_part) = (manifest.version, matches!(manifest.role, Some(Role::Part { .. })));
                match (change.lock_blob(version).await?, origin) {
                    // A rebuild took it back while its writer was stalled.
                    (Some(BlobState::Live), Origin::Upload { .. }) => {
                        return change.commit(Outcome::Done(None)).await;
                    }
                    (Some(BlobState::Writing | BlobState::Stray(_)), Origin::Upload { .. }) => {}
                    (Some(BlobState::Stray(reason)), Origin::Rebuild(found)) if reason == found => {}
                    (Some(BlobState::Stray(_) | BlobState::Staged), Origin::Rebuild(_)) if is_part => {}
                    _ => return change.commit(Outcome::TooLate).await,
                }
            }
            if !staged.is_empty() && spare_parts.is_none() {
                return change.commit(Outcome::TooLate).await;
            }
            for _ in 0..MAX_ATTEMPTS {
                let current = change.current(&new.id).await?;
                if !condition(current.as_ref()) {
                    return change.commit(Outcome::ConditionFailed).await;
                }
                let (new, displaced) = (new.after(current.as_ref()), current.map(|current| current.version));
                if !change.swap(&new, &entries, displaced).await? {
                    continue;
                }
                // A staged part keeps its number as its place.
                let first = if staged.is_empty() { 0 } else { i32::MAX as usize };
                for (extent, blob) in (first..).zip(blobs) {
                    change
                        .place(blob, BlobState::Live, (new.version, extent), new.sequence, self.now())
                        .await?;
                }
                match (upload, &spare_parts) {
                    (Some((upload, _)), Some(spare)) if !staged.is_empty() => {
                        change.adopt_parts(upload, spare, new.version, new.sequence).await?
                    }
                    (Some((upload, _)), _) => {
                        change.forget_upload(upload).await?;
                        change.set_parts_aside(upload).await?;
                    }
                    (None, _) => {}
                }
                match (origin, displaced) {
                    (Origin::Upload { keep_until }, Some(owner)) => change.retire(owner, keep_until).await?,
                    (Origin::Rebuild(_), Some(owner)) => change.set_aside(owner).await?,
                    (_, None) => {}
                }
                if matches!(origin, Origin::Upload { .. }) {
                    change.supersede_strays(&new.id).await?;
                }
                return change.commit(Outcome::Done(displaced)).await;
            }
            Err(CatalogError::Contended)
        })
        .await
    }

    /// Deletes a message, and retires every version of it that a rebuild could bring back. Readers
    /// have a lease until `keep_until`.
    pub async fn delete(&self, id: &MessageId, condition: &Condition, keep_until: i64) -> Result<Outcome> {
        self.delete_if(id, (condition, false), keep_until).await
    }

    /// The same for a folder, with the condition that it is empty.
    pub async fn delete_folder(&self, id: &MessageId, keep_until: i64) -> Result<Outcome> {
        self.delete_if(id, (&|_| true, true), keep_until).await
    }

    async fn delete_if(
        &self,
        id: &MessageId,
        (condition, must_be_empty): (&Condition, bool),
        keep_until: i64,
    ) -> Result<Outcome> {
        self.in_time(async {
            let mut change = self.begin().await?;
            if must_be_empty && !change.lock_if_empty(id).await? {
                return change.commit(Outcome::ConditionFailed).await;
            }
            for _ in 0..MAX_ATTEMPTS {
                let version = match change.current(id).await? {
                    Some(current) if condition(Some(&current)) => current.version,
                    Some(_) => return change.commit(Outcome::ConditionFailed).await,
                    None => return change.commit(Outcome::Done(None)).await,
                };
                if change
                    .execute(sqlx::query("DELETE FROM messages WHERE version = $1").bind(version.to_string()))
                    .await?
                {
                    change.retire(version, keep_until).await?;
                    change.retire_strays(id, version).await?;
                    return change.commit(Outcome::Done(Some(version))).await;
                }
            }
            Err(CatalogError::Contended)
        })
        .await
    }

    /// Changes the faults of a version, if it is still current and `edit` returns true.
    pub async fn change_faults(
        &self,
        version: Version,
        edit: &(dyn Fn(&mut Vec<Injection>) -> bool + Sync),
    ) -> Result<bool> {
        self.in_time(async {
            let mut change = self.begin().await?;
            let Some(row) = change.lock_message(version).await? else { return change.commit(false).await };
            let mut faults = from_json(&row, "faults")?;
            let update = sqlx::query("UPDATE messages SET faults = $1 WHERE version = $2");
            let has_changed = edit(&mut faults)
                && change.execute(update.bind(to_json(&faults)).bind(version.to_string())).await?;
            change.commit(has_changed).await
        })
        .await
    }
}

impl Change<'_> {
    /// The row of a current version, which nobody else can change until this change ends.
    pub async fn lock_message(&mut self, version: Version) -> Result<Option<AnyRow>> {
        let lock = sqlx::query("UPDATE messages SET size = size WHERE version = $1 RETURNING faults");
        Ok(self.fetch(lock.bind(version.to_string())).await?.pop())
    }

    async fn current(&mut self, id: &MessageId) -> Result<Option<Head>> {
        let select = sqlx::query(
            "SELECT id, version, sequence, size, blake3, created, modified, metadata FROM messages WHERE id = $1",
        );
        self.fetch(select.bind(id.as_str())).await?.first().map(head).transpose()
    }

    /// Says whether the message's version was still `displaced`, and so was swapped.
    async fn swap(&mut self, new: &Head, blobs: &[&BlobEntry], displaced: Option<Version>) -> Result<bool> {
        let swap = sqlx::query(match displaced {
            Some(_) => {
                "UPDATE messages SET version = $2, sequence = $3, size = $4, stored_bytes = $5, blake3 = $6, created = $7,
                 modified = $8, metadata = $9, faults = '[]', profile = $10 WHERE id = $1 AND version = $11"
            }
            None => {
                "INSERT INTO messages (id, version, sequence, size, stored_bytes, blake3, created, modified, metadata, faults, profile)
                 VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, '[]', $10) ON CONFLICT (id) DO NOTHING"
            }
        });
        let stored_bytes: u64 = blobs.iter().map(|blob| blob.stored_bytes).sum();
        let swap = swap.bind(new.id.as_str()).bind(new.version.to_string()).bind(new.sequence as i64);
        let swap =
            swap.bind(new.size as i64).bind(stored_bytes as i64).bind(&new.blake3).bind(new.created as i64);
        let swap = swap.bind(new.modified as i64).bind(to_json(&new.metadata));
        let swap = swap.bind(profile_of(blobs.iter().copied()));
        self.execute(displaced.into_iter().fold(swap, |swap, version| swap.bind(version.to_string()))).await
    }

    pub async fn retire(&mut self, owner: Version, keep_until: i64) -> Result<()> {
        let update = sqlx::query("UPDATE blobs SET state = 'retired', keep_until = $1 WHERE owner = $2");
        self.execute(update.bind(keep_until).bind(owner.to_string())).await.map(drop)
    }
}

pub(super) fn head(row: &AnyRow) -> Result<Head> {
    Ok(Head {
        id: parsed(row, "id")?,
        version: parsed(row, "version")?,
        sequence: number(row, "sequence")?,
        size: number(row, "size")?,
        blake3: row.try_get("blake3")?,
        created: number(row, "created")?,
        modified: number(row, "modified")?,
        metadata: from_json(row, "metadata")?,
    })
}
