//! The versions that one change adds and removes. They are gathered in memory and written together,
//! so that a pack of a thousand members takes as few statements as one message.

use std::collections::{BTreeMap, HashMap};
use std::mem::take;

use serde_json::json;

use super::Catalog;
use super::blobs::StrayReason;
use super::change::Change;
use super::error::Result;
use super::gate::{Denial, Terms};
use super::leftovers::Leftover;
use super::messages::{Entry, Head, MessageVersion, Standing};
use super::profiles::NewProfiles;
use super::rows::{list_of, number, parsed, to_json, with_list};
use super::usage::{Gains, OpenBucket};
use crate::attributes::Moment;
use crate::blob::pack::Fact;
use crate::device::Version;
use crate::id::MessageId;

/// Why a version is removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    /// It was deleted or replaced, and must never come back.
    Ended,
    /// A rebuild has found a better one. A later rebuild may know better still, so nothing is deleted.
    Displaced,
    /// A rebuild has found its tombstone.
    Buried,
}

/// A change that has locked some names, and keeps their buckets as they are.
pub(super) struct Ledger<'a> {
    pub change: Change<'a>,
    pub profiles: NewProfiles,
    pub terms: Terms,
    pub buckets: HashMap<MessageId, OpenBucket>,
    /// All that its flushes have retired.
    pub retired: Vec<Version>,
    moment: Option<Moment>,
    pending: Pending,
}

#[derive(Default)]
struct Pending {
    /// Each with whether it is current.
    added: Vec<(Entry, bool)>,
    removed: Vec<(Head, Fate)>,
    demoted: Vec<Version>,
    /// The names whose latest version may not be the current one.
    unsettled: Vec<MessageId>,
    /// The names whose null versions, known or not, have ended.
    superseded: Vec<MessageId>,
    facts: Vec<Fact>,
    leftovers: Vec<Leftover>,
}

impl<'a> Ledger<'a> {
    pub async fn open(catalog: &'a Catalog, ids: &[&MessageId], terms: Terms) -> Result<Self> {
        let mut change = catalog.begin().await?;
        change.lock_names(ids.to_vec()).await?;
        let buckets = change.open_buckets(ids).await?;
        let (profiles, retired, moment, pending) = Default::default();
        Ok(Self { change, profiles, terms, buckets, retired, moment, pending })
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
    /// The parts of an upload count against the quota already.
    pub async fn place(
        &mut self,
        mut entry: Entry,
        standing: &Standing,
    ) -> Result<std::result::Result<Head, Denial>> {
        let (stored, bucket) = (entry.head.amendment(), entry.head.id.bucket());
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
            let new = if entry.extents.len() > 1 { 0 } else { entry.head.size };
            let gain = new as i64 - victim.map_or(0, |victim| victim.size) as i64;
            if gain > (*free).max(0) {
                return Ok(Err(Denial::OverQuota));
            }
            *free -= gain;
        }

        let head = entry.head.after(standing.latest.as_ref(), self.change.since_1970().as_secs());
        if let Some(victim) = victim {
            self.remove(victim.clone(), Fate::Ended);
        }
        self.pending.demoted.extend(
            standing
                .current
                .iter()
                .filter(|current| Some(*current) != victim)
                .map(|current| current.version.0),
        );
        if !head.attributes.kept {
            self.supersede(&head.id);
        }
        // Only among kept versions does a rebuild need to be told of the order.
        let is_as_stored = head.attributes == stored.attributes
            && (head.sequence == stored.sequence || !head.attributes.kept);
        if head.is_marker || !is_as_stored {
            self.note_amendment(&head);
        }
        let is_current = !head.is_marker;
        self.pending.added.push((Entry { head: head.clone(), ..entry }, is_current));
        Ok(Ok(head))
    }

    /// Puts a version that a rebuild has found among its name's others, in the order of their sequences.
    pub fn take_back(&mut self, mut entry: Entry, null: Option<&Head>) -> Head {
        entry.head.is_rebuilt = true;
        if let Some(null) = null.filter(|_| !entry.head.attributes.kept) {
            entry.head = entry.head.after(Some(null), self.change.since_1970().as_secs());
            self.remove(null.clone(), Fate::Displaced);
        }
        self.settle(&entry.head.id);
        self.pending.added.push((entry.clone(), false));
        entry.head
    }

    pub fn remove(&mut self, head: Head, fate: Fate) {
        self.pending.removed.push((head, fate));
    }

    /// Has the name's latest version be its current one, unless that is a delete marker.
    pub fn settle(&mut self, id: &MessageId) {
        self.pending.unsettled.push(id.clone());
    }

    /// Ends the name's null versions that lie unused on the devices.
    pub fn supersede(&mut self, id: &MessageId) {
        self.pending.superseded.push(id.clone());
    }

    pub fn leave(&mut self, leftover: Leftover) {
        self.pending.leftovers.push(leftover);
    }

    pub fn bury(&mut self, version: Version, after: u64) {
        let sequence = self.terms.floor.max(after + 1);
        self.pending.facts.push(Fact { key: version.to_string(), sequence, value: None });
    }

    pub fn note_amendment(&mut self, head: &Head) {
        let (key, sequence) = (head.version.to_string(), self.terms.floor);
        self.pending.facts.push(Fact { key, sequence, value: Some(to_json(&head.amendment())) });
    }

    /// Gives a version that exists these attributes and this sequence.
    pub async fn update(&mut self, head: &Head) -> Result<()> {
        let update =
            sqlx::query("UPDATE messages SET attributes = $1, kept = $2, sequence = $3 WHERE version = $4");
        let update = update.bind(to_json(&head.attributes)).bind(i64::from(head.attributes.kept));
        self.change.execute(update.bind(head.sequence as i64).bind(head.version.to_string())).await.map(drop)
    }

    /// Writes what has been gathered. Each name must have been decided on at most once since the last flush.
    pub async fn flush(&mut self) -> Result<()> {
        let mut gains = Gains::new();
        let added = self.pending.added.iter().map(|(entry, _)| (&entry.head, 1));
        for (head, sign) in added.chain(self.pending.removed.iter().map(|(head, _)| (head, -1))) {
            if let Some(bucket) = head.id.bucket().filter(|_| !head.is_marker) {
                let (versions, bytes) = gains.entry(bucket.as_str().into()).or_default();
                *versions += sign;
                *bytes += sign * head.size as i64;
            }
        }
        let Removal { mut released, displaced } = self.delete_removed().await?;
        let Pending { added, demoted, unsettled, superseded, .. } = &mut self.pending;
        let (added, demoted, unsettled, superseded) =
            (take(added), take(demoted), take(unsettled), take(superseded));
        if !demoted.is_empty() {
            let update = with_list!(
                self.change,
                "UPDATE messages SET past = 1 WHERE version IN (SELECT value ->> 0 FROM",
                ")"
            );
            self.change.execute(update.bind(list_of(&demoted))).await?;
        }
        self.insert(&added).await?;
        self.choose_current(&unsettled).await?;
        self.change.add_usage(gains).await?;
        if !superseded.is_empty() {
            for version in self.change.end_claims(&superseded).await? {
                self.bury(version, 0);
            }
            self.change.supersede_strays(&superseded).await?;
        }
        self.change.add_leftovers(take(&mut self.pending.leftovers)).await?;
        released.extend(self.change.state_facts(take(&mut self.pending.facts)).await?);
        self.retired.extend(self.change.release(&released, self.terms.keep_until).await?);
        self.change.set_aside(&displaced, StrayReason::Superseded).await
    }

    pub async fn commit<T>(mut self, outcome: T) -> Result<T> {
        self.profiles.store(&mut self.change).await?;
        self.change.commit(outcome).await
    }

    async fn delete_removed(&mut self) -> Result<Removal> {
        let (removed, mut removal) = (take(&mut self.pending.removed), Removal::default());
        if removed.is_empty() {
            return Ok(removal);
        }
        let versions = list_of(&Vec::from_iter(removed.iter().map(|(head, _)| head.version.0)));
        let delete =
            with_list!(self.change, "DELETE FROM messages WHERE version IN (SELECT value ->> 0 FROM", ")");
        self.change.execute(delete.bind(&versions)).await?;
        let delete = with_list!(
            self.change,
            "DELETE FROM extents WHERE version IN (SELECT value ->> 0 FROM",
            ") RETURNING version, number, blob"
        );
        let mut blobs: HashMap<MessageVersion, BTreeMap<u64, Version>> = HashMap::new();
        for row in self.change.fetch(delete.bind(&versions)).await? {
            let own = blobs.entry(parsed(&row, "version")?).or_default();
            own.insert(number(&row, "number")?, parsed(&row, "blob")?);
        }
        for (head, fate) in removed {
            let (version, blobs) = (head.version.0, blobs.remove(&head.version).unwrap_or_default());
            // Only the last blob says whose they all are.
            if let Some(&last) = blobs.values().last().filter(|&&last| last != version) {
                let claims = (fate == Fate::Displaced).then(|| head.id.clone());
                self.leave(Leftover { claims, ..Leftover::of_version(last, version, head.size) });
            }
            if fate == Fate::Ended || fate == Fate::Displaced && head.is_marker {
                self.bury(version, head.sequence);
            }
            let unused = if fate == Fate::Ended { &mut removal.released } else { &mut removal.displaced };
            unused.extend(blobs.into_values());
        }
        Ok(removal)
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
                head.version.0,
                head.blake3,
                to_json(&head.metadata),
                to_json(&head.attributes),
                to_json(&&sizes[..sizes.len().saturating_sub(1)]),
                head.sequence,
                head.size,
                own.iter().map(|extent| extent.stored_bytes()).sum::<u64>(),
                runs.map(|run| run.codewords).sum::<usize>(),
                profile,
                head.created,
                head.modified,
                head.symbol_size.unwrap_or(0),
                u8::from(head.is_rebuilt),
                u8::from(!is_current),
                u8::from(head.is_marker),
                u8::from(head.attributes.kept),
            ]));
            for (number, (extent, size)) in own.iter().zip(sizes).enumerate() {
                let profile =
                    if own.len() == 1 { profile } else { self.profiles.name([extent.blob.profile()]).0 };
                extents.push((
                    head.version.0,
                    extent.blob.version(),
                    number,
                    extent.bytes.start,
                    size,
                    profile,
                ));
            }
        }
        if !messages.is_empty() {
            let insert = with_list!(
                self.change,
                "INSERT INTO messages (id, version, blake3, metadata, attributes, part_sizes, sequence, size, stored_bytes,
                     codewords, profile, created, modified, symbol_size, rebuilt, past, marker, kept)
                 SELECT value ->> 0, value ->> 1, value ->> 2, value ->> 3, value ->> 4, value ->> 5,
                     CAST(value ->> 6 AS BIGINT), CAST(value ->> 7 AS BIGINT), CAST(value ->> 8 AS BIGINT),
                     CAST(value ->> 9 AS BIGINT), CAST(value ->> 10 AS BIGINT), CAST(value ->> 11 AS BIGINT),
                     CAST(value ->> 12 AS BIGINT), CAST(value ->> 13 AS BIGINT), CAST(value ->> 14 AS BIGINT),
                     CAST(value ->> 15 AS BIGINT), CAST(value ->> 16 AS BIGINT), CAST(value ->> 17 AS BIGINT) FROM",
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

    async fn choose_current(&mut self, ids: &[MessageId]) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        let demote = with_list!(
            self.change,
            "UPDATE messages SET past = 1 WHERE past = 0 AND id IN (SELECT value ->> 0 FROM",
            ") AND EXISTS (SELECT 1 FROM messages AS other
                 WHERE other.past = 1 AND other.id = messages.id AND other.sequence > messages.sequence)"
        );
        self.change.execute(demote.bind(list_of(ids))).await?;
        let promote = with_list!(
            self.change,
            "UPDATE messages SET past = 0 WHERE marker = 0 AND version IN (
                 SELECT (SELECT version FROM messages WHERE past = 1 AND id = name ORDER BY sequence DESC LIMIT 1)
                 FROM (SELECT value ->> 0 AS name FROM",
            ") AS names WHERE NOT EXISTS (SELECT 1 FROM messages WHERE past = 0 AND id = name))"
        );
        self.change.execute(promote.bind(list_of(ids))).await.map(drop)
    }
}

/// What the removed versions leave behind.
#[derive(Default)]
struct Removal {
    /// Blobs to retire, and blobs to set aside, if nothing else uses them.
    released: Vec<Version>,
    displaced: Vec<Version>,
}
