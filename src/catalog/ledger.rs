//! The versions that one change adds and removes. They are gathered in memory and written together,
//! so that a pack of a thousand members takes as few statements as one message.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::mem::take;

use serde_json::json;

use super::change::Change;
use super::error::Result;
use super::log::Record;
use super::messages::Standing;
use super::model::{Entry, Head};
use super::profiles::NewProfiles;
use super::request::{Denial, Terms};
use super::rows::{all_parsed, cursor, list_of, number, parsed, to_json, with_list};
use super::usage::{Gains, OpenBucket};
use super::waste::Waste;
use super::{Catalog, VersionId};
use crate::attributes::Moment;
use crate::device::BlobName;
use crate::id::MessageId;

/// A change that has locked some names, and keeps their buckets as they are.
pub(super) struct Ledger<'a> {
    pub change: Change<'a>,
    pub profiles: NewProfiles,
    pub terms: Terms,
    pub buckets: HashMap<MessageId, OpenBucket>,
    pub waste: Waste,
    moment: Option<Moment>,
    pending: Pending,
}

#[derive(Default)]
struct Pending {
    /// Each with whether it is current.
    added: Vec<(Entry, bool)>,
    removed: Vec<Head>,
    demoted: Vec<VersionId>,
    /// The names whose latest version may not be the current one.
    unsettled: Vec<MessageId>,
    /// The names whose null version has been deleted.
    cleared: Vec<MessageId>,
}

impl<'a> Ledger<'a> {
    pub async fn open(catalog: &'a Catalog, ids: &[&MessageId], terms: Terms) -> Result<Self> {
        let mut change = catalog.begin().await?;
        change.lock_names(ids.to_vec()).await?;
        let buckets = change.open_buckets(ids).await?;
        Ok(Self { terms, buckets, ..Self::within(change) })
    }

    /// For a change that runs alone, and so needs no locks.
    pub fn within(change: Change<'a>) -> Self {
        let (profiles, terms, buckets, waste, moment, pending) = Default::default();
        Self { change, profiles, terms, buckets, waste, moment, pending }
    }

    pub async fn moment(&mut self) -> Result<Moment> {
        if self.moment.is_none() {
            self.moment = Some(self.change.moment().await?);
        }
        Ok(self.moment.unwrap_or_default())
    }

    pub async fn is_locked(&mut self, head: &Head, bypasses_governance: bool) -> Result<bool> {
        let now = if head.attributes.retention.is_some() { self.moment().await? } else { Moment::default() };
        Ok(head.attributes.is_locked(now, bypasses_governance))
    }

    /// Makes a new version or a delete marker its name's latest, if no lock or quota forbids that.
    /// It `is_paid_for` if its parts count against the quota already.
    pub async fn place(
        &mut self,
        mut entry: Entry,
        standing: &Standing,
        is_paid_for: bool,
    ) -> Result<std::result::Result<Head, Denial>> {
        let bucket = entry.head.id.bucket();
        let now = if bucket.is_some() { self.moment().await? } else { Moment::default() };
        entry.head.attributes.note_birth(now);
        let open = bucket.as_ref().and_then(|bucket| self.buckets.get(bucket));
        if let Some(bucket) = open.filter(|_| !entry.head.is_marker) {
            bucket.settings.endow(&mut entry.head.attributes, now);
        }
        let victim = standing.null.as_ref().filter(|_| !entry.head.attributes.kept);
        if let Some(victim) = victim {
            if self.is_locked(victim, false).await? {
                return Ok(Err(Denial::Locked));
            }
            if victim.id.is_bucket() && victim.attributes != Default::default() {
                return Ok(Err(Denial::BucketState(
                    "the message is a bucket with settings, and cannot be replaced",
                )));
            }
        }
        if let Some(free) = bucket.and_then(|bucket| self.buckets.get_mut(&bucket)?.free.as_mut()) {
            let new = if is_paid_for { 0 } else { entry.head.size };
            let gain = new as i64 - victim.map_or(0, |victim| victim.size) as i64;
            if gain > (*free).max(0) {
                return Ok(Err(Denial::OverQuota));
            }
            *free -= gain;
        }

        let head = entry.head.after(standing.latest.as_ref(), self.change.since_1970().as_secs());
        if let Some(victim) = victim {
            self.remove(victim.clone());
        }
        self.pending.demoted.extend(
            standing.current.iter().filter(|current| Some(*current) != victim).map(|current| current.version),
        );
        let is_current = !head.is_marker;
        self.pending.added.push((Entry { head: head.clone(), ..entry }, is_current));
        Ok(Ok(head))
    }

    /// Puts a version among its name's others, in the order of their sequences.
    pub fn insert_in_order(&mut self, entry: Entry) {
        self.settle(&entry.head.id);
        self.pending.added.push((entry, false));
    }

    pub fn remove(&mut self, head: Head) {
        self.pending.removed.push(head);
    }

    /// Has the name's latest version be its current one, unless that is a delete marker.
    pub fn settle(&mut self, id: &MessageId) {
        self.pending.unsettled.push(id.clone());
    }

    /// Sees to it that no stray can come back in the place of a name's null version.
    pub fn clear(&mut self, id: &MessageId) {
        self.pending.cleared.push(id.clone());
    }

    /// Gives a version that exists these attributes.
    pub async fn amend_to(&mut self, head: &Head) -> Result<()> {
        let update = sqlx::query("UPDATE messages SET attributes = $1, kept = $2 WHERE version = $3");
        let update = update.bind(to_json(&head.attributes)).bind(i64::from(head.attributes.kept));
        self.change.execute(update.bind(head.version.to_string())).await?;
        let records = self.change.restate_versions(&[head.version]).await?;
        self.change.record(records);
        Ok(())
    }

    /// Writes what has been gathered. Each name must have been decided on at most once since the last flush.
    pub async fn flush(&mut self) -> Result<()> {
        let left = self.write_pending().await?;
        self.change.add_waste(take(&mut self.waste)).await?;
        self.change.release(&left, self.terms.keep_until).await.map(drop)
    }

    /// For a replay, in which the log says which blobs are retired. Returns the blobs that the old versions used.
    pub async fn overwrite(&mut self, old: Vec<Head>, new: Vec<Entry>) -> Result<Vec<BlobName>> {
        let mut bereft = BTreeSet::from_iter(old.iter().map(|head| head.id.clone()));
        self.pending.removed = old;
        let left = self.write_pending().await?;
        let names = Vec::from_iter(BTreeSet::from_iter(new.iter().map(|entry| &entry.head.id)));
        let select = with_list!(
            self.change,
            "SELECT name FROM (SELECT value ->> 0 AS name FROM",
            ") AS names WHERE EXISTS (SELECT 1 FROM messages WHERE past = 0 AND id = name)
                 OR EXISTS (SELECT 1 FROM messages WHERE past = 1 AND id = name)"
        );
        let mut crowded = HashSet::<MessageId>::from_iter(all_parsed(
            &self.change.fetch(select.bind(list_of(&names))).await?,
            "name",
        )?);
        let mut seen = HashSet::new();
        crowded.extend(new.iter().map(|entry| &entry.head.id).filter(|id| !seen.insert(*id)).cloned());
        for entry in new {
            bereft.remove(&entry.head.id);
            // Most are their names' only versions, and so need not be put in order.
            match crowded.contains(&entry.head.id) || entry.head.is_marker {
                true => self.insert_in_order(entry),
                false => self.pending.added.push((entry, true)),
            }
        }
        self.pending.unsettled.extend(bereft);
        self.write_pending().await.map(|_| left)
    }

    pub async fn commit<T>(mut self, outcome: T) -> Result<T> {
        self.profiles.store(&mut self.change).await?;
        self.change.commit(outcome).await
    }

    /// Returns the blobs that the removed versions used.
    async fn write_pending(&mut self) -> Result<Vec<BlobName>> {
        let Pending { added, removed, demoted, unsettled, cleared } = take(&mut self.pending);
        let mut gains = Gains::new();
        let signed =
            added.iter().map(|(entry, _)| (&entry.head, 1)).chain(removed.iter().map(|head| (head, -1)));
        for (head, sign) in signed {
            if let Some(bucket) = head.id.bucket().filter(|_| !head.is_marker) {
                let (versions, bytes) = gains.entry(bucket.as_str().into()).or_default();
                *versions += sign;
                *bytes += sign * head.size as i64;
            }
        }
        let left = self.delete_rows(removed).await?;
        if !demoted.is_empty() {
            let update = with_list!(
                self.change,
                "UPDATE messages SET past = 1 WHERE version IN (SELECT value ->> 0 FROM",
                ")"
            );
            self.change.execute(update.bind(list_of(&demoted))).await?;
        }
        self.insert(&added).await?;
        self.change.record(added.iter().map(|(entry, _)| Record::of_version(entry)));
        self.choose_current(&unsettled).await?;
        self.change.retire_strays(&cleared).await?;
        self.change.add_usage(gains).await?;
        Ok(left)
    }

    async fn delete_rows(&mut self, removed: Vec<Head>) -> Result<Vec<BlobName>> {
        if removed.is_empty() {
            return Ok(Vec::new());
        }
        let versions = list_of(&Vec::from_iter(removed.iter().map(|head| head.version)));
        let delete =
            with_list!(self.change, "DELETE FROM messages WHERE version IN (SELECT value ->> 0 FROM", ")");
        self.change.execute(delete.bind(&versions)).await?;
        let delete = with_list!(
            self.change,
            "DELETE FROM extents WHERE version IN (SELECT value ->> 0 FROM",
            ") RETURNING version, blob, length"
        );
        let members = HashSet::<VersionId>::from_iter(
            removed.iter().filter(|head| head.is_packed()).map(|head| head.version),
        );
        let mut left = BTreeSet::new();
        for row in self.change.fetch(delete.bind(&versions)).await? {
            let blob = parsed(&row, "blob")?;
            if members.contains(&parsed(&row, "version")?) {
                self.waste.add(blob, 1, number(&row, "length")?);
            }
            left.insert(blob);
        }
        let latest = &mut self.change.outgoing.sequence;
        *latest = removed.iter().map(|head| head.sequence).fold(*latest, u64::max);
        self.change
            .record(removed.into_iter().map(|Head { id, version, .. }| Record::Removed { id, version }));
        Ok(left.into_iter().collect())
    }

    async fn insert(&mut self, added: &[(Entry, bool)]) -> Result<()> {
        let (mut messages, mut extents) = (Vec::new(), Vec::new());
        for (Entry { head, extents: own, .. }, is_current) in added {
            let sizes = Vec::from_iter(own.iter().map(|extent| extent.bytes.end - extent.bytes.start));
            assert_eq!(head.size, sizes.iter().sum::<u64>());
            let runs = own.iter().flat_map(|extent| &extent.blob.manifest.runs);
            let profile = if head.is_marker {
                0
            } else {
                self.profiles.name(own.iter().map(|extent| extent.blob.profile())).0
            };
            messages.push(json!([
                head.id,
                head.version,
                head.blake3,
                to_json(&head.metadata),
                to_json(&head.attributes),
                to_json(&&sizes[..sizes.len().saturating_sub(usize::from(head.upload.is_none()))]),
                head.sequence,
                head.size,
                own.iter().map(|extent| extent.stored_bytes()).sum::<u64>(),
                runs.map(|run| run.codewords).sum::<usize>(),
                profile,
                head.created,
                head.modified,
                head.symbol_size.unwrap_or(0),
                u8::from(!is_current),
                u8::from(head.is_marker),
                u8::from(head.attributes.kept),
                cursor(head.upload),
            ]));
            for (number, (extent, size)) in own.iter().zip(sizes).enumerate() {
                let profile =
                    if own.len() == 1 { profile } else { self.profiles.name([extent.blob.profile()]).0 };
                extents.push((head.version, extent.blob.name(), number, extent.bytes.start, size, profile));
            }
        }
        if !messages.is_empty() {
            let insert = with_list!(
                self.change,
                "INSERT INTO messages (id, version, blake3, metadata, attributes, part_sizes, sequence, size, stored_bytes,
                     codewords, profile, created, modified, symbol_size, past, marker, kept, upload)
                 SELECT value ->> 0, value ->> 1, value ->> 2, value ->> 3, value ->> 4, value ->> 5,
                     CAST(value ->> 6 AS BIGINT), CAST(value ->> 7 AS BIGINT), CAST(value ->> 8 AS BIGINT),
                     CAST(value ->> 9 AS BIGINT), CAST(value ->> 10 AS BIGINT), CAST(value ->> 11 AS BIGINT),
                     CAST(value ->> 12 AS BIGINT), CAST(value ->> 13 AS BIGINT), CAST(value ->> 14 AS BIGINT),
                     CAST(value ->> 15 AS BIGINT), CAST(value ->> 16 AS BIGINT), value ->> 17 FROM",
                ""
            );
            self.change.execute(insert.bind(to_json(&messages))).await?;
        }
        if !extents.is_empty() {
            let insert = with_list!(
                self.change,
                "INSERT INTO extents (version, blob, number, start, length, profile)
                 SELECT value ->> 0, value ->> 1, CAST(value ->> 2 AS BIGINT), CAST(value ->> 3 AS BIGINT),
                     CAST(value ->> 4 AS BIGINT), CAST(value ->> 5 AS BIGINT) FROM",
                ""
            );
            self.change.execute(insert.bind(to_json(&extents))).await?;
        }
        Ok(())
    }

    /// Each name is looked up by itself. As a join, PostgreSQL would read all of a table that it believes small for each.
    async fn choose_current(&mut self, ids: &[MessageId]) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        let demote = with_list!(
            self.change,
            "UPDATE messages SET past = 1 WHERE version IN (
                 SELECT (SELECT version FROM messages WHERE past = 0 AND id = name
                     AND sequence < (SELECT MAX(sequence) FROM messages WHERE past = 1 AND id = name))
                 FROM (SELECT value ->> 0 AS name FROM",
            ") AS names)"
        );
        self.change.execute(demote.bind(list_of(ids))).await?;
        let promote = with_list!(
            self.change,
            "UPDATE messages SET past = 0 WHERE version IN (
                 SELECT (SELECT CASE WHEN marker = 0 THEN version END FROM messages WHERE past = 1 AND id = name
                     ORDER BY sequence DESC LIMIT 1)
                 FROM (SELECT value ->> 0 AS name FROM",
            ") AS names WHERE (SELECT version FROM messages WHERE past = 0 AND id = name) IS NULL)"
        );
        self.change.execute(promote.bind(list_of(ids))).await.map(drop)
    }
}

/// Takes from the front as many as have different names, and returns them with those. A name that comes again
/// must see what was decided of it before.
pub(super) fn next_round<'a, T>(
    waiting: &mut &'a [T],
    id_of: fn(&T) -> &MessageId,
) -> Option<(&'a [T], Vec<&'a MessageId>)> {
    let mut seen = HashSet::new();
    let ids = Vec::from_iter(waiting.iter().map(id_of).take_while(|id| seen.insert(*id)));
    Some((waiting.split_off(..ids.len()).filter(|round| !round.is_empty())?, ids))
}
