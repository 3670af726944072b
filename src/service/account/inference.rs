//! Inferring versions from the shards alone, for a store from before the log or one whose log is lost.
//!
//! Each name gets its kept versions and its latest null version, as far as no journal has a tombstone for them.
//! Anyone can write a shard without a seal, so none is preferred to a sealed one. Only a rebuild comes here.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;

use super::Accounting;
use super::evidence::{Contents, Depth, FoundBlob};
use super::examine::whole;
use super::rebuild::Rebuilt;
use crate::blob::journal::{Amendment, JournalEntry, Marker};
use crate::blob::pack::places;
use crate::blob::{Manifest, Role};
use crate::catalog::{
    Arrival, BlobState, Entry, ExtentEntry, Fact, FactTable, Ground, Head, NewBlob, PartPlace, PendingUpload,
    Staging, Stray, StrayReason, Terms, Which,
};
use crate::device::BlobName;
use crate::id::MessageId;
use crate::name::VersionId;
use crate::service::Result;

const INFERRED: (Ground, Terms) = (Ground::Inferred, Terms { floor: 0, keep_until: 0 });

/// One copy of a version.
struct Offer {
    head: Head,
    /// A delete marker has none, and a version in parts has its index.
    blob: Option<BlobName>,
    /// Where it lies, if it is a member of a pack.
    place: Option<Range<u64>>,
    is_sealed: bool,
    /// Of two copies, the later has the greater.
    age: (u32, u64),
}

/// All that the strays say.
#[derive(Default)]
struct Findings {
    offers: Vec<Offer>,
    /// For each key its best entry, with whether that can be trusted.
    entries: HashMap<String, (bool, JournalEntry)>,
    journals: Vec<NewBlob>,
    /// For each part, by its origin: the copy that is sealed, and else has moved most often.
    parts: HashMap<BlobName, (bool, u32, BlobName)>,
    /// The blobs that must not begin to expire, and those that wait for an index.
    needed: HashSet<BlobName>,
    all_parts: HashSet<BlobName>,
    decodable: HashMap<BlobName, bool>,
}

impl Findings {
    fn note_entry(&mut self, entry: JournalEntry, is_trusted: bool) {
        // A version never comes back, so its tombstone is the last word whatever the sequences say.
        let rank =
            |(is_trusted, entry): &(bool, JournalEntry)| (*is_trusted, entry.value.is_none(), entry.sequence);
        let new = (is_trusted, entry);
        if self.entries.get(&new.1.key).is_none_or(|known| rank(known) < rank(&new)) {
            self.entries.insert(new.1.key.clone(), new);
        }
    }

    fn note(&mut self, FoundBlob { blob, contents, .. }: FoundBlob, has_key: bool) {
        let manifest = &blob.entry.manifest;
        let (name, is_sealed, generation) = (manifest.name, manifest.key.is_some(), manifest.generation());
        let offer = |head, place| Offer {
            head,
            blob: Some(name),
            place,
            is_sealed,
            age: (generation, manifest.created),
        };
        match (contents, &manifest.role, manifest.owner.message()) {
            (Contents::Journal(entries), ..) => {
                entries.into_iter().for_each(|entry| self.note_entry(entry, is_sealed || !has_key));
                self.journals.push(blob);
            }
            // Of two null versions of one name in a pack, the later came later.
            (Contents::Members(members), ..) => self.offers.extend(
                Vec::from_iter(places(&members))
                    .into_iter()
                    .rev()
                    .map(|(member, bytes)| offer(Head::of_member(member, manifest), Some(bytes))),
            ),
            (_, Some(Role::Part { .. }), _) => {
                let copy = (is_sealed, generation, name);
                self.parts
                    .entry(manifest.origin())
                    .and_modify(|best| *best = copy.max(*best))
                    .or_insert(copy);
                self.all_parts.insert(name);
            }
            (_, _, Some(id)) => self.offers.push(offer(Head::of(id.clone(), manifest), None)),
            _ => {}
        }
    }

    /// The offers as the journals have amended them, by name, the best first.
    fn take_offers(&mut self) -> BTreeMap<MessageId, Vec<Offer>> {
        let (mut offers, mut by_name) = (std::mem::take(&mut self.offers), BTreeMap::<_, Vec<_>>::new());
        for (is_trusted, entry) in self.entries.values() {
            if let (Some(version), Some(Amendment { marker: Some(Marker { id, created }), .. })) =
                (entry.version(), entry.amendment())
            {
                let head = Head::of_marker(id, version, created, 0, false);
                offers.push(Offer { head, blob: None, place: None, is_sealed: *is_trusted, age: (0, 0) });
            }
        }
        for mut offer in offers {
            let said = self.entries.get(&offer.head.version.to_string());
            match said.filter(|(is_trusted, _)| *is_trusted || !offer.is_sealed).map(|(_, entry)| entry) {
                Some(entry) if entry.value.is_none() => continue,
                Some(entry) => {
                    if let Some(Amendment { sequence, attributes, .. }) = entry.amendment() {
                        (offer.head.sequence, offer.head.attributes) = (sequence, attributes);
                    }
                }
                None => {}
            }
            by_name.entry(offer.head.id.clone()).or_default().push(offer);
        }
        by_name
    }
}

impl Accounting {
    /// With `takes_cut_off`, it also considers the writes that a log has no record of.
    pub(super) async fn infer(&self, takes_cut_off: bool, rebuilt: &mut Rebuilt) -> Result<()> {
        let (catalog, has_key) = (&self.blobs.catalog, self.blobs.keys.newest().is_some());
        let is_eligible = |stray: &Stray| match stray.reason {
            StrayReason::Unknown => true,
            StrayReason::Unacknowledged => stray.predates_log || takes_cut_off,
            _ => false,
        };
        let (strays, mut findings) = (self.all_strays(is_eligible).await?, Findings::default());
        if strays.is_empty() {
            return Ok(());
        }
        self.flush_devices(self.blobs.devices.in_use()).await?;
        for Fact { key, sequence, value } in FactTable::of(catalog).all_facts().await? {
            findings.note_entry(
                JournalEntry { key, sequence, value: Some(value).filter(|value| !value.is_empty()) },
                true,
            );
        }
        for stray in &strays {
            // Nothing has healed a write that was cut off, so it must prove readable.
            let depth = if stray.reason == StrayReason::Unknown { Depth::Listing } else { Depth::Everything };
            let evidence = self.evidence(stray.name, depth).await?;
            let (cause, is_gone) = (evidence.excuse(), evidence.all_answered && evidence.holders == 0);
            match evidence.into_complete() {
                Some(found) => findings.note(found, has_key),
                None if is_gone => {
                    _ = catalog.retire(stray.name, Some(BlobState::Stray(stray.reason))).await?
                }
                None => {
                    findings.needed.insert(stray.name);
                    rebuilt.skip(format!("version {}: {cause}", stray.name));
                }
            }
        }
        let mut winners = BTreeMap::<Option<BlobName>, Vec<Offer>>::new();
        for (_, mut offers) in findings.take_offers() {
            offers.sort_by_key(|offer| Reverse((has_key && offer.is_sealed, offer.head.sequence, offer.age)));
            for winner in self.choose(offers, &mut findings, rebuilt).await? {
                winners.entry(winner.blob).or_default().push(winner);
            }
        }
        for (blob, offers) in winners {
            self.take(blob, offers, &mut findings, rebuilt).await?;
        }
        self.take_facts(&findings, rebuilt).await?;
        // A part whose index cannot be read just now must not begin to expire.
        let may_lack_index =
            self.surveys.count_strays().await?.iter().any(|count| count.reason == StrayReason::Unreadable);
        for stray in strays.into_iter().filter(|stray| !findings.needed.contains(&stray.name)) {
            let reason = match findings.all_parts.contains(&stray.name) {
                true if may_lack_index => continue,
                true if self.resume_upload(stray.name, rebuilt).await? => continue,
                true => StrayReason::Unacknowledged,
                false => StrayReason::Superseded,
            };
            let is_noted = self
                .surveys
                .note_stray(&Stray { reason, ..stray.clone() }, Some(BlobState::Stray(stray.reason)))
                .await?;
            rebuilt.superseded += u64::from(is_noted && reason == StrayReason::Superseded);
        }
        Ok(())
    }

    /// Only the log says whether an upload that began since it was completed. So its parts come back as unfinished.
    async fn resume_upload(&self, part: BlobName, rebuilt: &mut Rebuilt) -> Result<bool> {
        let Some(FoundBlob { blob, .. }) = self.evidence(part, Depth::Listing).await?.into_complete() else {
            return Ok(false);
        };
        let (manifest, has_key) = (&blob.entry.manifest, self.blobs.keys.newest().is_some());
        let (&Some(Role::Part { upload, number }), Some(id)) = (&manifest.role, manifest.owner.message())
        else {
            return Ok(false);
        };
        let is_taken = self.blobs.catalog.blob(part).await?.is_some_and(|row| row.state == BlobState::Live);
        if manifest.epoch == 0 || has_key && manifest.key.is_none() || is_taken {
            return Ok(false);
        }
        if self.uploads.upload(upload).await?.is_none() {
            let (metadata, attributes, bytes) = Default::default();
            let (id, created) = (id.clone(), self.uploads.now() as u64);
            rebuilt.skip(format!(
                "{id}: its parts are back as the unfinished upload {upload}; complete that to keep them"
            ));
            let pending =
                PendingUpload { name: upload, id, created, is_sealed: has_key, metadata, attributes, bytes };
            self.uploads.begin_upload(&pending).await?;
        }
        let staging = self.uploads.stage(PartPlace { id, upload, number }, Arrival::Found(&blob), 0).await?;
        Ok(matches!(staging, Staging::Done(_)))
    }

    /// One copy of each kept version, and of one null version. Where there is a choice, it must be one that can be decoded.
    async fn choose(
        &self,
        offers: Vec<Offer>,
        findings: &mut Findings,
        rebuilt: &mut Rebuilt,
    ) -> Result<Vec<Offer>> {
        let mut rivals = BTreeMap::<Option<VersionId>, Vec<Offer>>::new();
        for offer in offers {
            rivals.entry(offer.head.attributes.kept.then_some(offer.head.version)).or_default().push(offer);
        }
        let mut winners = Vec::new();
        for mut rivals in rivals.into_values() {
            let mut best = 0;
            while rivals.len() > 1
                && best < rivals.len()
                && !self.is_decodable(&rivals[best], findings).await?
            {
                best += 1;
            }
            let winner = rivals.remove(if best < rivals.len() { best } else { 0 });
            for passed in rivals.iter().take(best).filter(|passed| passed.head.version != winner.head.version)
            {
                rebuilt.skip(format!(
                    "version {} of {}: it is too damaged",
                    passed.head.version, passed.head.id
                ));
            }
            if !self.would_displace_sealed(&winner).await? {
                winners.push(winner);
            }
        }
        Ok(winners)
    }

    async fn would_displace_sealed(&self, offer: &Offer) -> Result<bool> {
        if offer.is_sealed || offer.head.attributes.kept || self.blobs.keys.newest().is_none() {
            return Ok(false);
        }
        let null = self.names.get_version(&offer.head.id, Which::Null).await?;
        Ok(null.is_some_and(|null| null.extents.iter().any(|extent| extent.blob.manifest.key.is_some())))
    }

    async fn is_decodable(&self, offer: &Offer, findings: &mut Findings) -> Result<bool> {
        let Some(name) = offer.blob else { return Ok(true) };
        if !findings.decodable.contains_key(&name) {
            let blobs = self.blobs_of(name, Depth::Everything, findings).await?;
            findings.decodable.insert(name, blobs.is_some());
        }
        Ok(findings.decodable[&name])
    }

    /// A blob, after its parts if it is an index, unless one is unreadable or not what the index means.
    async fn blobs_of(
        &self,
        name: BlobName,
        depth: Depth,
        findings: &Findings,
    ) -> Result<Option<Vec<NewBlob>>> {
        let Some(FoundBlob { blob: last, .. }) = self.evidence(name, depth).await?.into_complete() else {
            return Ok(None);
        };
        let (index, mut blobs, mut previous) = (&last.entry.manifest, Vec::new(), 0);
        if let Some(Role::Index { upload, parts, unsealed }) = &index.role {
            let unsealed: HashSet<_> = unsealed.iter().collect();
            for origin in parts {
                let Some(&(.., copy)) = findings.parts.get(origin) else { return Ok(None) };
                let Some(FoundBlob { blob, .. }) = self.evidence(copy, depth).await?.into_complete() else {
                    return Ok(None);
                };
                let Manifest { role: Some(Role::Part { upload: own, number }), owner, key, .. } =
                    &blob.entry.manifest
                else {
                    return Ok(None);
                };
                let is_trusted = key.is_some() || index.key.is_none() || unsealed.contains(origin);
                if own != upload || *owner != index.owner || *number <= previous || !is_trusted {
                    return Ok(None);
                }
                previous = *number;
                blobs.push(blob);
            }
        }
        blobs.push(last);
        Ok(Some(blobs))
    }

    /// Puts into the catalog the versions that lie in one blob, or the delete markers.
    async fn take(
        &self,
        name: Option<BlobName>,
        offers: Vec<Offer>,
        findings: &mut Findings,
        rebuilt: &mut Rebuilt,
    ) -> Result<()> {
        let mut blobs = Vec::new();
        if let Some(name) = name {
            let Some(found) = self.blobs_of(name, Depth::Listing, findings).await? else {
                findings.needed.insert(name);
                rebuilt.skip(format!(
                    "version {name}: a part of message {} is not to be had",
                    offers[0].head.id
                ));
                return Ok(());
            };
            blobs = found;
        }
        let is_suspect = self.blobs.keys.newest().is_some() && offers.iter().all(|offer| !offer.is_sealed);
        let entry = |Offer { head, place, .. }| match (place, blobs.split_last()) {
            (Some(bytes), Some((pack, _))) => {
                Entry { head, extents: vec![ExtentEntry { blob: pack.entry.clone(), bytes }] }
            }
            (_, Some((_, parts))) => {
                let parts = Vec::from_iter(parts.iter().map(|part| part.entry.clone()));
                whole(head.with_parts(&parts), &blobs)
            }
            (_, None) => whole(head, []),
        };
        let entries = Vec::from_iter(offers.into_iter().map(entry));
        // A pack is taken in one go, and markers in pieces that each fit into a transaction.
        for entries in entries.chunks(if name.is_some() { usize::MAX } else { 4096 }) {
            let taken = self.surveys.adopt(&Vec::from_iter(&blobs), entries, INFERRED).await?.unwrap_or(0);
            *if name.is_some() { &mut rebuilt.restored } else { &mut rebuilt.facts } += taken;
            rebuilt.unsealed += if is_suspect { taken } else { 0 };
        }
        Ok(())
    }

    /// The users and the clocks. The journals are live until the first checkpoint.
    async fn take_facts(&self, findings: &Findings, rebuilt: &mut Rebuilt) -> Result<()> {
        let catalog = FactTable::of(&self.blobs.catalog);
        for (is_trusted, JournalEntry { key, sequence, value }) in
            findings.entries.values().filter(|(_, entry)| entry.version().is_none())
        {
            // The users have a seal of their own.
            let is_believed = *is_trusted || key == FactTable::USERS;
            let seen = catalog.fact_sequence(key).await?;
            if let Some(value) = value.clone().filter(|_| is_believed && *sequence > seen) {
                catalog.set_fact(Fact { key: key.clone(), sequence: *sequence, value }, seen).await?;
                rebuilt.facts += 1;
            }
        }
        for journal in &findings.journals {
            self.surveys.adopt(&[journal], &[], INFERRED).await?;
        }
        Ok(catalog.resume_clocks().await?)
    }
}
