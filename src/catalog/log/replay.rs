//! Making the catalog say what the log says.
//!
//! It is one transaction, so a replay that is cut off has done nothing. The records of a segment are
//! gathered first, and only the last outcome of each thing is written.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::mem::take;

use super::{LogState, NUMBERS_SKIPPED, Record, SegmentContents};
use crate::blob::{Link, Role, UploadId};
use crate::catalog::blobs::blob_entry;
use crate::catalog::error::{CatalogError, Result};
use crate::catalog::ledger::Ledger;
use crate::catalog::rows::{list_of, number, with_list};
use crate::catalog::settings::{SURVEY_DUE, is_logged};
use crate::catalog::{BlobEntry, Entry, ExtentEntry, Head, LogTable, NewBlob, PendingUpload, Stray};
use crate::name::{BlobName, VersionId};

/// What a replay from a checkpoint empties. The tallies come last, since deletions add to them.
const EMPTY_ALL: &str = "DELETE FROM messages; DELETE FROM extents; DELETE FROM parts; DELETE FROM uploads;
    DELETE FROM vertex_hashes; DELETE FROM blobs; DELETE FROM chunk_hashes; DELETE FROM waste; DELETE FROM facts; DELETE FROM usage;
    DELETE FROM settings WHERE name LIKE 'duty/%' OR name = 'horizon'; DELETE FROM tallies";

/// Dropping it leaves the catalog as it was. Nobody else can change the catalog meanwhile.
pub struct Replay<'a> {
    ledger: Ledger<'a>,
    is_from_checkpoint: bool,
    /// The catalog's changes that have not turned up in the log yet.
    own: HashSet<i64>,
    gathered: Gathered,
    /// The packs whose waste may have changed.
    packs: BTreeSet<BlobName>,
    /// The latest segment so far, and the one that ended its checkpoint.
    head: Option<BlobEntry>,
    checkpoint: Option<(BlobName, BlobName)>,
    replayed: Replayed,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Replayed {
    pub segments: u64,
    /// The versions that the catalog has gained.
    pub versions: u64,
    /// The other records that users would notice: deletions, delete markers, amendments and users.
    pub others: u64,
}

#[derive(Default)]
struct Gathered {
    blobs: BTreeMap<BlobName, BlobOutcome>,
    versions: BTreeMap<VersionId, Option<StatedVersion>>,
    uploads: BTreeMap<UploadId, Option<Box<PendingUpload>>>,
    parts: Vec<(UploadId, u32, BlobName)>,
}

type StatedVersion = (Box<Head>, Vec<(BlobName, u64, u64)>);

enum BlobOutcome {
    Live(Box<NewBlob>),
    Stray(Stray),
    Retired,
}

impl LogTable {
    /// There is none if the log's state is no longer `seen`. A replay `is_from_checkpoint` forgets all that
    /// the catalog has. Any other must begin with the segment after the catalog's head.
    pub async fn begin_replay(
        &self,
        seen: &LogState,
        is_from_checkpoint: bool,
    ) -> Result<Option<Replay<'_>>> {
        let mut change = self.begin_replaying().await?;
        if change.lock_log().await?.attempt != seen.attempt {
            return change.commit(None).await;
        }
        change.outgoing.is_replayed = true;
        let mut own = HashSet::new();
        if is_from_checkpoint {
            change.run(EMPTY_ALL).await?;
        } else {
            for row in change.fetch(sqlx::query("SELECT id FROM outbox WHERE shipped = 0")).await? {
                own.insert(number(&row, "id")? as i64);
            }
        }
        let (gathered, packs, head, checkpoint, replayed) = Default::default();
        let ledger = Ledger::within(change);
        Ok(Some(Replay { ledger, is_from_checkpoint, own, gathered, packs, head, checkpoint, replayed }))
    }
}

impl Replay<'_> {
    pub async fn apply(&mut self, segment: &NewBlob, contents: SegmentContents) -> Result<()> {
        for change in contents.changes {
            if !self.own.remove(&change.id) {
                self.gather(change.records).await?;
            }
        }
        if self.is_from_checkpoint {
            self.gather(contents.restated).await?;
        }
        self.write().await?;
        self.ledger.change.make_live(segment, 0, &mut self.ledger.profiles).await?;
        if let Some(Role::Segment { checkpoint: Some(first), .. }) = segment.entry.manifest.role
            && self.checkpoint.is_none_or(|(before, _)| before != first)
        {
            self.checkpoint = Some((first, segment.entry.name()));
        }
        self.head = Some(segment.entry.clone());
        self.replayed.segments += 1;
        Ok(())
    }

    /// Commits, unless the catalog has changes that the log lacks. Then only a replay from a checkpoint will do.
    pub async fn finish(self) -> Result<Option<Replayed>> {
        let Self { mut ledger, own, packs, head: Some(head), checkpoint, mut replayed, .. } = self else {
            return Ok(None);
        };
        if !own.is_empty() {
            return Ok(None);
        }
        let (change, segment) = (&mut ledger.change, head.name());
        change.recount_waste(&Vec::from_iter(packs)).await?;
        change.recount_uploads().await?;
        let mut checkpoint_now = change.lock_log().await?.checkpoint;
        if let Some((first, last)) =
            checkpoint.filter(|(first, _)| checkpoint_now.is_none_or(|own| own.first != *first))
        {
            checkpoint_now = Some(change.checkpoint(first, last).await?);
        }
        if let Some(checkpoint) = checkpoint_now {
            change.retire_needless(checkpoint).await?;
        }
        let state = LogState {
            attempt: segment.segment_number().unwrap_or(0) + NUMBERS_SKIPPED,
            is_sealed: head.manifest.key.is_some(),
            head: Some(Link { segment, blake3: head.manifest.blake3 }),
            checkpoint: checkpoint_now,
            ..LogState::default()
        };
        change.set_log(&state).await?;
        change.execute(sqlx::query("DELETE FROM outbox")).await?;
        change.resume_epochs(head.manifest.epoch).await?;
        change.resume_clocks().await?;
        change.set(SURVEY_DUE, "true").await?;
        replayed.versions = replayed.versions.min(change.count_versions().await?);
        if change.is_shared() {
            change.run("ANALYZE messages, extents, blobs").await?;
        }
        let catalog = change.catalog;
        let committed = ledger.commit(Some(replayed)).await;
        catalog.void_stamps();
        committed
    }

    async fn gather(&mut self, records: Vec<Record>) -> Result<()> {
        for record in records {
            let Gathered { blobs, versions, uploads, parts } = &mut self.gathered;
            match record {
                Record::Blob { manifest, stored_bytes, hashes } => {
                    let entry = BlobEntry { manifest: *manifest, stored_bytes, damage: Default::default() };
                    let blob = NewBlob {
                        entry,
                        hashes: hashes.as_chunks().0.into(),
                        vertex_hashes: Default::default(),
                    };
                    blobs.insert(blob.entry.name(), BlobOutcome::Live(blob.into()));
                }
                Record::Stray(stray) => _ = blobs.insert(stray.name, BlobOutcome::Stray(stray)),
                Record::Retired(blob) => _ = blobs.insert(blob, BlobOutcome::Retired),
                Record::Version { head, extents } => _ = versions.insert(head.version, Some((head, extents))),
                Record::Removed { version, .. } => _ = versions.insert(version, None),
                Record::Upload(upload) => _ = uploads.insert(upload.name, Some(upload)),
                Record::Part { upload, number, blob } => parts.push((upload, number, blob)),
                Record::UploadEnded(upload) => _ = uploads.insert(upload, None),
                Record::Succeeded { old, new } => self.succeed(old, new).await?,
                Record::Fact(fact) => {
                    self.ledger.change.put_fact(fact).await?;
                    self.replayed.others += 1;
                }
                Record::Setting { name, value } if is_logged(&name) => {
                    self.ledger.change.set(&name, &value).await?
                }
                Record::Setting { .. } => {}
            }
        }
        Ok(())
    }

    async fn succeed(&mut self, old: BlobName, new: BlobName) -> Result<()> {
        self.write().await?;
        let live = self.live_blobs(&[old, new]).await?;
        if let (Some(old), Some(new)) = (live.get(&old), live.get(&new)) {
            let Ledger { change, profiles, .. } = &mut self.ledger;
            take(profiles).store(change).await?;
            let users = change.lock_users(old.name()).await?;
            change.repoint(old, new, &users, profiles).await?;
        }
        Ok(())
    }

    async fn write(&mut self) -> Result<()> {
        let Gathered { blobs, versions, uploads, parts } = take(&mut self.gathered);
        let (Ledger { change, profiles, .. }, mut retired) = (&mut self.ledger, Vec::new());
        for (name, outcome) in blobs {
            match outcome {
                BlobOutcome::Live(blob) => {
                    self.packs.extend(blob.entry.manifest.is_pack().then_some(name));
                    change.make_live(&blob, blob.entry.manifest.sequence(), profiles).await?
                }
                BlobOutcome::Stray(stray) => change.put_stray(&stray).await?,
                BlobOutcome::Retired => retired.push(name),
            }
        }
        change.put_retired(&retired).await?;
        for (upload, number, blob) in parts {
            change.put_part(upload, number, blob).await?;
        }
        for (name, upload) in uploads {
            match upload {
                Some(upload) => change.put_upload(&upload).await?,
                None => _ = change.end_upload(name).await?,
            }
        }
        self.write_versions(versions).await
    }

    async fn write_versions(&mut self, versions: BTreeMap<VersionId, Option<StatedVersion>>) -> Result<()> {
        if versions.is_empty() {
            return Ok(());
        }
        let extents = versions.values().flatten().flat_map(|(_, extents)| extents);
        let live =
            self.live_blobs(&Vec::from_iter(BTreeSet::from_iter(extents.map(|(blob, ..)| *blob)))).await?;
        let known = self.ledger.change.heads_of(&Vec::from_iter(versions.keys().copied())).await?;
        let was_known = HashSet::<VersionId>::from_iter(known.iter().map(|head| head.version));
        let mut entries = Vec::new();
        for (version, stated) in versions {
            let is_new =
                !was_known.contains(&version) && stated.as_ref().is_some_and(|(head, _)| !head.is_marker);
            *if is_new { &mut self.replayed.versions } else { &mut self.replayed.others } += 1;
            entries.extend(stated.map(|stated| entry_of(stated, &live)).transpose()?.flatten());
        }
        self.packs.extend(self.ledger.overwrite(known, entries).await?);
        Ok(())
    }

    async fn live_blobs(&mut self, blobs: &[BlobName]) -> Result<HashMap<BlobName, BlobEntry>> {
        let change = &mut self.ledger.change;
        let select = with_list!(
            change,
            "SELECT * FROM blobs WHERE version IN (SELECT value ->> 0 FROM",
            ") AND state = 'live'"
        );
        let rows = change.fetch(select.bind(list_of(blobs))).await?;
        rows.iter().map(|row| blob_entry(row).map(|blob| (blob.name(), blob))).collect()
    }
}

/// There is none if one of its blobs has yet to be stated.
fn entry_of((head, stated): StatedVersion, live: &HashMap<BlobName, BlobEntry>) -> Result<Option<Entry>> {
    let misfit = || {
        CatalogError::Unfit(format!("the log's record of version {} does not fit its blobs", head.version))
    };
    let (mut extents, mut size) = (Vec::new(), 0u64);
    for (blob, start, length) in stated {
        let Some(blob) = live.get(&blob) else { return Ok(None) };
        let end = start.checked_add(length).filter(|&end| end <= blob.manifest.size).ok_or_else(misfit)?;
        extents.push(ExtentEntry { blob: blob.clone(), bytes: start..end });
        size = size.saturating_add(length);
    }
    if size != head.size || head.is_marker != extents.is_empty() {
        return Err(misfit());
    }
    Ok(Some(Entry { head: *head, extents }))
}
