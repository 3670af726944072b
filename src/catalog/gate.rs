//! The one way in which a name changes: it is locked, the request's condition is tested on its
//! current version, and that version is swapped for the next, all in one transaction.
//!
//! Locks are taken in one order: the folder, the name, the upload, the blobs.

use std::sync::Arc;

use super::Catalog;
use super::blobs::{BlobEntry, BlobState, LockedBlob, NewBlob, StrayReason};
use super::change::Change;
use super::error::Result;
use super::messages::{Head, MessageVersion, check_swap};
use super::profiles::NewProfiles;
use super::retired::id_hash;
use super::rows::{all_parsed, number, to_json, with_list};
use crate::blob::{Role, UploadId};
use crate::device::Version;
use crate::id::MessageId;

/// What the column `replaces` has for a name without a version.
const NOTHING: &str = "nothing";

type Test = dyn Fn(Option<&Head>) -> bool + Send + Sync;

/// What must hold of a name's current version, or of there being none. The default always holds.
#[derive(Clone, Default)]
pub struct Condition(Option<Arc<Test>>);

/// A blob that is about to be written.
pub struct Announcement<'a> {
    pub blob: Version,
    pub id: &'a MessageId,
    pub condition: &'a Condition,
    /// The least sequence that it may get.
    pub floor: u64,
    pub keep_until: i64,
}

pub struct NameChange {
    pub id: MessageId,
    pub condition: Condition,
    /// A message that must exist at the moment of the change.
    pub folder: Option<MessageId>,
    pub effect: Effect,
}

/// If `last` is an index, its upload ends and `parts` are those that it lists. Otherwise there are none.
pub enum Effect {
    /// A writer's. The version that it replaces is retired.
    Write { parts: Vec<BlobEntry>, last: NewBlob },
    /// A rebuild's, which found `last` with this reason. The version that it displaces is only set aside.
    Restore { parts: Vec<NewBlob>, last: NewBlob, found: StrayReason },
    /// It retires every version that a rebuild could bring back, known or not, with a sequence up to `floor` at least.
    Delete { floor: u64 },
}

/// A change that was made.
#[derive(Debug, Clone, PartialEq)]
pub struct Changed {
    /// The name's version now.
    pub head: Option<Head>,
    pub had_version: bool,
    /// The blobs that it has retired.
    pub retired: Vec<Version>,
}

/// Why a change was not made.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Denial {
    ConditionFailed,
    /// A blob or the upload has changed its state meanwhile, so shards may be gone.
    TooLate,
    NoFolder,
    /// The name is that of a bucket with messages in it.
    NotEmpty,
}

pub type Outcome = std::result::Result<Changed, Denial>;

impl Condition {
    pub fn new(test: impl Fn(Option<&Head>) -> bool + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(test)))
    }

    /// That the name still has this version, or still none.
    pub fn unchanged(seen: Option<MessageVersion>) -> Self {
        Self::new(move |current| current.map(|head| head.version) == seen)
    }

    pub fn and(self, other: Self) -> Self {
        Self::new(move |current| self.holds(current) && other.holds(current))
    }

    pub fn holds(&self, current: Option<&Head>) -> bool {
        self.0.as_ref().is_none_or(|test| test(current))
    }
}

impl Catalog {
    /// Announces a blob, unless its condition fails already, and returns its sequence. That is above
    /// the sequence of every deletion of the message, and of every version that may have shards.
    pub async fn announce(&self, announcement: Announcement<'_>) -> Result<Option<u64>> {
        let Announcement { blob, id, condition, floor, keep_until } = announcement;
        self.in_time(async {
            let mut change = self.begin().await?;
            let mut replaces = String::new();
            if condition.0.is_some() {
                let current = change.current(id).await?;
                if !condition.holds(current.as_ref()) {
                    return change.commit(None).await;
                }
                replaces = name_of(current.as_ref());
            }
            let sequence = change.next_sequence(id, floor).await?;
            let insert = sqlx::query(
                "INSERT INTO blobs (version, state, message, sequence, replaces, keep_until)
                 VALUES ($1, 'writing', $2, $3, $4, $5)",
            );
            let insert = insert.bind(blob.to_string()).bind(id.as_str()).bind(sequence as i64);
            change.execute(insert.bind(replaces).bind(keep_until)).await?;
            change.commit(Some(sequence)).await
        })
        .await
    }

    /// The blobs that the change retires get a lease until `keep_until`, for their readers. A writer's
    /// blob that is denied is retired with the denial, so that no rebuild can take it.
    pub async fn change_name(&self, request: &NameChange, keep_until: i64) -> Result<Outcome> {
        let _changing = self.changing(&request.id);
        self.in_time(async {
            let mut passage = Passage {
                change: self.begin().await?,
                request,
                keep_until,
                profiles: NewProfiles::default(),
            };
            let outcome = passage.pass().await?;
            let Passage { mut change, profiles, .. } = passage;
            if let (Err(_), Effect::Write { last, .. }) = (&outcome, &request.effect) {
                let retire = sqlx::query(
                    "UPDATE blobs SET state = 'retired', keep_until = 0 WHERE version = $1 AND manifest = ''",
                );
                change.execute(retire.bind(last.entry.version().to_string())).await?;
            }
            profiles.store(&mut change).await?;
            change.commit(outcome).await
        })
        .await
    }
}

/// One request on its way through the gate. It writes nothing before it has passed every test.
struct Passage<'a> {
    change: Change<'a>,
    request: &'a NameChange,
    keep_until: i64,
    profiles: NewProfiles,
}

impl Passage<'_> {
    async fn pass(&mut self) -> Result<Outcome> {
        let NameChange { id, folder, effect, .. } = self.request;
        if let Some(folder) = folder
            && !self.change.keep_folder(folder).await?
        {
            return Ok(Err(Denial::NoFolder));
        }
        self.change.lock_name(id).await?;
        let current = self.change.current(id).await?;
        match effect {
            Effect::Write { parts, last } => self.write(current, parts, last).await,
            Effect::Restore { parts, last, found } => self.restore(current, parts, last, *found).await,
            Effect::Delete { floor } => self.delete(current, *floor).await,
        }
    }

    async fn write(&mut self, current: Option<Head>, parts: &[BlobEntry], last: &NewBlob) -> Result<Outcome> {
        let upload = upload_of(last);
        let staged = match upload {
            Some(upload) => self.change.lock_parts(upload).await?,
            None => Default::default(),
        };
        let head = Head::of(&last.entry.manifest, parts);
        match self.change.lock_blob(last.entry.version()).await? {
            // A rebuild has made this very change while its writer was stalled.
            Some(LockedBlob { was_ever_live: true, replaces, .. }) => {
                return Ok(Ok(Changed {
                    head: Some(head),
                    had_version: replaces != NOTHING,
                    retired: Vec::new(),
                }));
            }
            Some(locked) if locked.state.is_open() => {}
            _ => return Ok(Err(Denial::TooLate)),
        }
        let as_recorded =
            |part: &BlobEntry| Some(BlobEntry { damage: *staged.get(&part.version())?, ..part.clone() });
        let Some(mut blobs) = parts.iter().map(as_recorded).collect::<Option<Vec<_>>>() else {
            return Ok(Err(Denial::TooLate));
        };
        if !self.request.condition.holds(current.as_ref()) {
            return Ok(Err(Denial::ConditionFailed));
        }

        let head = head.after(current.as_ref());
        self.change.make_live(last, head.sequence, &mut self.profiles).await?;
        blobs.push(last.entry.clone());
        let displaced = self.swap(&head, &blobs, current.as_ref()).await?;
        let mut retired = self.change.release(&displaced, self.keep_until).await?;
        if let Some(upload) = upload {
            let parts = self.change.end_upload(upload).await?;
            retired.extend(self.change.release(&parts, 0).await?);
        }
        self.change.supersede_strays(&head.id).await?;
        Ok(Ok(Changed { head: Some(head), had_version: current.is_some(), retired }))
    }

    async fn restore(
        &mut self,
        current: Option<Head>,
        parts: &[NewBlob],
        last: &NewBlob,
        found: StrayReason,
    ) -> Result<Outcome> {
        let upload = upload_of(last);
        let staged = match upload {
            Some(upload) => self.change.lock_parts(upload).await?,
            None => Default::default(),
        };
        for version in parts.iter().map(|part| part.entry.version()).filter(|part| !staged.contains_key(part))
        {
            if !matches!(
                self.change.lock_blob(version).await?.map(|part| part.state),
                Some(BlobState::Stray(_))
            ) {
                return Ok(Err(Denial::TooLate));
            }
        }
        let locked = self.change.lock_blob(last.entry.version()).await?;
        let Some(locked) = locked.filter(|locked| locked.state == BlobState::Stray(found)) else {
            return Ok(Err(Denial::TooLate));
        };
        if !self.request.condition.holds(current.as_ref()) {
            return Ok(Err(Denial::TooLate));
        }
        // The writer's own condition is known to hold only of the version on which it was tested.
        let replaces = name_of(current.as_ref());
        if !locked.was_ever_live && !locked.replaces.is_empty() && locked.replaces != replaces {
            return Ok(Err(Denial::ConditionFailed));
        }

        let mut blobs: Vec<BlobEntry> = parts.iter().map(|part| part.entry.clone()).collect();
        let head =
            Head { is_rebuilt: true, ..Head::of(&last.entry.manifest, &blobs) }.after(current.as_ref());
        for blob in parts.iter().chain([last]) {
            self.change.make_live(blob, head.sequence, &mut self.profiles).await?;
        }
        let note = sqlx::query("UPDATE blobs SET replaces = $1 WHERE version = $2");
        self.change.execute(note.bind(replaces).bind(last.entry.version().to_string())).await?;
        blobs.push(last.entry.clone());
        let displaced = self.swap(&head, &blobs, current.as_ref()).await?;
        self.change.set_aside(&displaced, StrayReason::Superseded).await?;
        if let Some(upload) = upload {
            // Another completion that the catalog has lost may yet turn out to need the spare parts.
            let parts = self.change.end_upload(upload).await?;
            self.change.set_aside(&parts, StrayReason::Unacknowledged).await?;
        }
        Ok(Ok(Changed { head: Some(head), had_version: current.is_some(), retired: Vec::new() }))
    }

    /// A name without a version is deleted all the same, since the catalog may be behind its devices.
    async fn delete(&mut self, current: Option<Head>, floor: u64) -> Result<Outcome> {
        let NameChange { id, condition, .. } = self.request;
        let mut changed = Changed { head: None, had_version: current.is_some(), retired: Vec::new() };
        if !condition.holds(current.as_ref()) {
            return Ok(current.map_or(Ok(changed), |_| Err(Denial::ConditionFailed)));
        }
        if matches!(id.as_object(), Some((_, ""))) && !self.change.lock_if_empty(id).await? {
            return Ok(current.map_or(Ok(changed), |_| Err(Denial::NotEmpty)));
        }
        let sequence = self.change.next_sequence(id, floor).await?;
        if let Some(current) = current {
            let delete = sqlx::query("DELETE FROM messages WHERE version = $1");
            check_swap(self.change.execute(delete.bind(current.version.to_string())).await?)?;
            let blobs = self.drop_extents(current.version).await?;
            changed.retired = self.change.release(&blobs, self.keep_until).await?;
        }
        changed.retired.extend(self.change.retire_strays(id).await?);
        self.change.remember_deletion(id, sequence).await?;
        Ok(Ok(changed))
    }

    /// Makes whole blobs the name's version in place of `current`, and returns the blobs of that.
    async fn swap(
        &mut self,
        head: &Head,
        blobs: &[BlobEntry],
        current: Option<&Head>,
    ) -> Result<Vec<Version>> {
        assert_eq!(head.id, self.request.id);
        assert_eq!(head.size, blobs.iter().map(|blob| blob.manifest.size).sum::<u64>());
        let part_sizes: Vec<u64> = blobs[..blobs.len() - 1].iter().map(|part| part.manifest.size).collect();
        let runs = blobs.iter().flat_map(|blob| &blob.manifest.runs);
        let swap = sqlx::query(
            "INSERT INTO messages (id, version, sequence, size, stored_bytes, codewords, profile, rebuilt, blake3,
                 created, modified, metadata, part_sizes)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)
             ON CONFLICT (id) DO UPDATE SET version = $2, sequence = $3, size = $4, stored_bytes = $5, codewords = $6,
                 profile = $7, rebuilt = $8, blake3 = $9, created = $10, modified = $11, metadata = $12,
                 part_sizes = $13, faults = '[]'
             WHERE messages.version = $14",
        )
        .bind(head.id.as_str())
        .bind(head.version.to_string())
        .bind(head.sequence as i64)
        .bind(head.size as i64)
        .bind(blobs.iter().map(|blob| blob.stored_bytes as i64).sum::<i64>())
        .bind(runs.map(|run| run.codewords as i64).sum::<i64>())
        .bind(self.profiles.name(blobs.iter().map(BlobEntry::profile)).0)
        .bind(i64::from(head.is_rebuilt))
        .bind(&head.blake3)
        .bind(head.created as i64)
        .bind(head.modified as i64)
        .bind(to_json(&head.metadata))
        .bind(to_json(&part_sizes))
        .bind(name_of(current));
        check_swap(self.change.execute(swap).await?)?;

        let extent = |(number, blob): (usize, &BlobEntry)| {
            (number, blob.version(), blob.manifest.size, self.profiles.name([blob.profile()]).0)
        };
        let extents: Vec<_> = blobs.iter().enumerate().map(extent).collect();
        let insert = with_list!(
            self.change,
            "INSERT INTO extents (version, number, blob, start, length, profile)
             SELECT $2, CAST(value ->> 0 AS BIGINT), value ->> 1, 0, CAST(value ->> 2 AS BIGINT), CAST(value ->> 3 AS BIGINT) FROM",
            ""
        );
        self.change.execute(insert.bind(to_json(&extents)).bind(head.version.to_string())).await?;
        match current {
            Some(current) => self.drop_extents(current.version).await,
            None => Ok(Vec::new()),
        }
    }

    async fn drop_extents(&mut self, version: MessageVersion) -> Result<Vec<Version>> {
        let delete = sqlx::query("DELETE FROM extents WHERE version = $1 RETURNING blob");
        all_parsed(&self.change.fetch(delete.bind(version.to_string())).await?, "blob")
    }
}

impl Change<'_> {
    async fn next_sequence(&mut self, id: &MessageId, floor: u64) -> Result<u64> {
        let select = sqlx::query(
            "SELECT COALESCE(MAX(sequence), 0) AS latest FROM (
                 SELECT sequence FROM messages WHERE id = $1
                 UNION ALL SELECT MAX(sequence) FROM blobs WHERE state <> 'live' AND message = $1
                 UNION ALL SELECT MAX(sequence) FROM deletions WHERE id_hash = $2
             ) AS known",
        );
        let rows = self.fetch(select.bind(id.as_str()).bind(id_hash(id))).await?;
        Ok(floor.max(number(&rows[0], "latest")? + 1))
    }
}

fn name_of(version: Option<&Head>) -> String {
    version.map_or(NOTHING.into(), |head| head.version.to_string())
}

fn upload_of(last: &NewBlob) -> Option<UploadId> {
    match last.entry.manifest.role {
        Some(Role::Index { upload, .. }) => Some(upload),
        _ => None,
    }
}
