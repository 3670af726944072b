//! Taking back what a rebuild has found on the devices. None of it deletes anything.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::Catalog;
use super::blobs::{BlobEntry, BlobState, NewBlob, StrayReason};
use super::error::Result;
use super::gate::{Changed, Condition, Denial, Outcome, Terms, name_of};
use super::ledger::{Fate, Ledger};
use super::leftovers::Leftover;
use super::messages::{Entry, ExtentEntry, Head, MessageVersion, Standing};
use super::packs::Move;
use crate::blob::pack::{Amendment, Fact, Member, places};
use crate::device::Version;
use crate::id::MessageId;

/// What a rebuild wants for a member of a pack.
#[derive(Debug, Clone, PartialEq)]
pub enum Claim {
    Nothing,
    /// The catalog has this version, in a blob that is gone.
    InPlaceOf(Version),
    /// The catalog lacks it. If it is a null version, it displaces the one that the rebuild has seen.
    Lost {
        amendment: Option<Amendment>,
        null: Option<MessageVersion>,
    },
}

impl Head {
    pub fn amended(self, amendment: Option<Amendment>) -> Self {
        match amendment {
            Some(Amendment { sequence, attributes, .. }) => Self { sequence, attributes, ..self },
            None => self,
        }
    }
}

impl Catalog {
    /// Returns how many members have been taken, unless the pack has changed its state meanwhile.
    pub async fn restore_pack(
        &self,
        (pack, found): (&NewBlob, StrayReason),
        members: &[Member],
        claims: &[Claim],
    ) -> Result<Option<u64>> {
        let claimed = members.iter().zip(claims).filter(|(_, claim)| **claim != Claim::Nothing);
        let ids = Vec::from_iter(claimed.map(|(member, _)| &member.id));
        let _changing = Vec::from_iter(ids.iter().map(|id| self.changing(id)));
        self.in_time(async {
            let mut ledger = Ledger::open(self, &ids, Terms::default()).await?;
            let taken =
                ledger.restore_members((pack, found), &ids, places(members).zip(claims).collect()).await?;
            ledger.commit(taken).await
        })
        .await
    }

    /// Takes those of a journal's facts that are no older than the catalog's, and makes the versions agree
    /// with them. Returns how many were news, unless the journal has changed its state meanwhile.
    pub async fn restore_journal(
        &self,
        (journal, found): (&NewBlob, StrayReason),
        facts: &[Fact],
        is_trusted: bool,
    ) -> Result<Option<u64>> {
        let versions = Vec::from_iter(facts.iter().filter_map(Fact::version));
        let known = self.in_time(async {
            let mut change = self.begin().await?;
            let heads = change.heads_of(&versions).await?;
            change.commit(heads).await
        });
        let markers = facts.iter().filter_map(|fact| Some(fact.amendment()?.marker?.id));
        let ids = Vec::from_iter(
            known.await?.into_iter().map(|head| head.id).chain(markers).chain([MessageId::journal()]),
        );
        let _changing = Vec::from_iter(ids.iter().map(|id| self.changing(id)));
        self.in_time(async {
            let mut ledger = Ledger::open(self, &Vec::from_iter(&ids), Terms::default()).await?;
            let news = ledger.restore_facts((journal, found), facts, is_trusted).await?;
            ledger.commit(news).await
        })
        .await
    }
}

impl Ledger<'_> {
    pub(super) async fn restore(
        &mut self,
        condition: &Condition,
        standing: Standing,
        (parts, last): (&[NewBlob], &NewBlob),
        found: StrayReason,
        amendment: Option<Amendment>,
    ) -> Result<Outcome> {
        let (upload, manifest) = (last.entry.manifest.upload(), &last.entry.manifest);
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
        let locked = self.change.lock_blob(manifest.version).await?;
        let Some(locked) = locked.filter(|locked| locked.state == BlobState::Stray(found)) else {
            return Ok(Err(Denial::TooLate));
        };
        let blobs: Vec<BlobEntry> = parts.iter().map(|part| part.entry.clone()).collect();
        let head = Head::of(manifest, &blobs).amended(amendment);
        if !condition.holds(standing.null.as_ref())
            || !self.change.heads_of(&[head.version.0]).await?.is_empty()
        {
            return Ok(Err(Denial::TooLate));
        }
        // The writer's own condition is known to hold only of the version on which it was tested.
        let replaces = name_of(standing.current.as_ref());
        let is_outdated = !locked.was_ever_live && !locked.replaces.is_empty() && locked.replaces != replaces;
        if is_outdated || !self.buried(&[head.version.0], manifest.key.is_some()).await?.is_empty() {
            return Ok(Err(Denial::ConditionFailed));
        }

        let extents = blobs.into_iter().chain([last.entry.clone()]).map(ExtentEntry::whole).collect();
        let head = self.take_back(Entry { head, faults: Vec::new(), extents }, standing.null.as_ref());
        for blob in parts.iter().chain([last]) {
            self.change.make_live(blob, head.sequence, &mut self.profiles).await?;
        }
        let note = sqlx::query("UPDATE blobs SET replaces = $1 WHERE version = $2");
        self.change.execute(note.bind(replaces).bind(manifest.version.to_string())).await?;
        self.flush().await?;
        if let Some(upload) = upload {
            // Another completion that the catalog has lost may yet turn out to need the spare parts.
            let parts = self.change.end_upload(upload).await?;
            self.change.set_aside(&parts, StrayReason::Unacknowledged).await?;
        }
        let had_version = standing.null.is_some() && !head.attributes.kept;
        Ok(Ok(Changed { head: Some(head), had_version, retired: Vec::new() }))
    }

    async fn restore_members(
        &mut self,
        (pack, found): (&NewBlob, StrayReason),
        ids: &[&MessageId],
        claims: Vec<((&Member, Range<u64>), &Claim)>,
    ) -> Result<Option<u64>> {
        let (version, manifest) = (pack.entry.version(), &pack.entry.manifest);
        let locked = self.change.lock_blob(version).await?;
        let Some(locked) = locked.filter(|locked| locked.state == BlobState::Stray(found)) else {
            return Ok(None);
        };
        let is_lost = |claim: &Claim| matches!(claim, Claim::Lost { .. });
        let lost = Vec::from_iter(
            claims.iter().filter(|(_, claim)| is_lost(claim)).map(|((member, _), _)| member.version),
        );
        let mut unfit = self.buried(&lost, manifest.key.is_some()).await?;
        unfit.extend(self.change.heads_of(&lost).await?.iter().map(|head| head.version.0));
        let standings = self.change.standings(ids).await?;
        let (mut taken, mut moves, no_versions) = (HashSet::new(), Vec::new(), Standing::default());
        for ((member, bytes), claim) in &claims {
            let standing = standings.get(&member.id).unwrap_or(&no_versions);
            match claim {
                Claim::Nothing => {}
                &&Claim::InPlaceOf(from) => moves.push(Move { member, bytes: bytes.clone(), from }),
                Claim::Lost { amendment, null } => {
                    let head = Head::of_member(member, manifest).amended(amendment.clone());
                    let is_as_seen =
                        head.attributes.kept || standing.null.as_ref().map(|null| null.version) == *null;
                    // As for a blob of its own, if the catalog saw the pack begin.
                    let is_outdated = found == StrayReason::Unacknowledged
                        && !locked.was_ever_live
                        && member
                            .replaces
                            .as_ref()
                            .is_some_and(|seen| *seen != name_of(standing.current.as_ref()));
                    if is_as_seen && !is_outdated && !unfit.contains(&member.version) {
                        let extents = vec![ExtentEntry { blob: pack.entry.clone(), bytes: bytes.clone() }];
                        self.take_back(Entry { head, faults: Vec::new(), extents }, standing.null.as_ref());
                        taken.insert(member.version);
                    }
                }
            }
        }
        taken.extend(self.move_members(&pack.entry, &moves).await?);
        if taken.is_empty() {
            return Ok(Some(0));
        }
        self.change.make_live(pack, manifest.sequence(), &mut self.profiles).await?;
        self.change.forget_leftovers(version).await?;
        for ((member, _), _) in claims.iter().filter(|((member, _), _)| !taken.contains(&member.version)) {
            self.leave(Leftover::of_member(version, member));
        }
        self.flush().await?;
        self.change
            .set_aside(&Vec::from_iter(moves.iter().map(|moved| moved.from)), StrayReason::Superseded)
            .await?;
        Ok(Some(taken.len() as u64))
    }

    /// Those of these versions that have tombstones. What is said of a sealed version without a seal is dropped.
    async fn buried(&mut self, versions: &[Version], are_sealed: bool) -> Result<HashSet<Version>> {
        let keys = Vec::from_iter(versions.iter().map(Version::to_string));
        let (believed, forged): (Vec<_>, Vec<_>) = self
            .change
            .facts_among(&keys)
            .await?
            .into_iter()
            .partition(|known| known.is_trusted || !are_sealed);
        if !forged.is_empty() {
            self.change.share_facts().await?;
            self.change.take_facts(&Vec::from_iter(forged.into_iter().map(|known| known.fact.key))).await?;
        }
        Ok(believed
            .iter()
            .filter(|known| known.fact.value.is_none())
            .filter_map(|known| known.fact.version())
            .collect())
    }

    async fn restore_facts(
        &mut self,
        (journal, found): (&NewBlob, StrayReason),
        facts: &[Fact],
        is_trusted: bool,
    ) -> Result<Option<u64>> {
        let version = journal.entry.version();
        self.change.own_facts().await?;
        if self.change.lock_blob(version).await?.is_none_or(|locked| locked.state != BlobState::Stray(found))
        {
            return Ok(None);
        }
        // A version never comes back, so its tombstone is its last fact whatever the sequences say.
        let rank = |fact: &Fact, is_trusted: bool| (is_trusted, fact.value.is_none(), fact.sequence);
        let keys = Vec::from_iter(facts.iter().map(|fact| fact.key.clone()));
        let known = self.change.facts_among(&keys).await?;
        let known: HashMap<&str, _> =
            known.iter().map(|known| (&*known.fact.key, rank(&known.fact, known.is_trusted))).collect();
        let against_known = |fact: &Fact| Some(rank(fact, is_trusted)).cmp(&known.get(&*fact.key).copied());
        let (taken, older): (Vec<Fact>, Vec<Fact>) =
            facts.iter().cloned().partition(|fact| against_known(fact).is_ge());
        if taken.is_empty() {
            return Ok(Some(0));
        }
        self.change.make_live(journal, journal.entry.manifest.sequence(), &mut self.profiles).await?;
        self.change.forget_leftovers(version).await?;
        self.change
            .add_leftovers(older.iter().map(|fact| Leftover::of_fact(version, fact)).collect())
            .await?;
        let before =
            self.change.take_facts(&Vec::from_iter(taken.iter().map(|fact| fact.key.clone()))).await?;
        self.change.insert_facts(&taken, Some(version), is_trusted).await?;
        let news = Vec::from_iter(taken.iter().filter(|fact| against_known(fact).is_gt()));
        self.obey(&news).await?;
        let journals = Vec::from_iter(before.iter().filter_map(|known| known.journal).chain([version]));
        self.change.set_aside(&journals, StrayReason::Superseded).await?;
        Ok(Some(news.len() as u64))
    }

    async fn obey(&mut self, facts: &[&Fact]) -> Result<()> {
        let versions = Vec::from_iter(facts.iter().filter_map(|fact| fact.version()));
        let mut heads: HashMap<Version, Head> =
            self.change.heads_of(&versions).await?.into_iter().map(|head| (head.version.0, head)).collect();
        let mut markers = Vec::new();
        for (fact, version) in facts.iter().filter_map(|fact| Some((fact, fact.version()?))) {
            match (heads.remove(&version), fact.amendment()) {
                (Some(head), None) if fact.value.is_none() => {
                    self.settle(&head.id);
                    self.remove(head, Fate::Buried);
                }
                (Some(head), amendment @ Some(_)) => {
                    self.settle(&head.id);
                    self.update(&head.amended(amendment)).await?;
                }
                (None, Some(Amendment { sequence, attributes, marker: Some(marker) })) => {
                    let mut head = Head::of_marker(version, marker, sequence, attributes.kept);
                    head.attributes.born = attributes.born;
                    markers.push(head)
                }
                _ => {}
            }
        }
        self.flush().await?;
        for head in markers {
            let is_null = !head.attributes.kept;
            let standing =
                if is_null { self.change.standings(&[&head.id]).await?.remove(&head.id) } else { None };
            match standing.and_then(|standing| standing.null) {
                Some(null) if null.sequence >= head.sequence => self.bury(head.version.0, head.sequence),
                null => {
                    _ = self.take_back(Entry { head, faults: Vec::new(), extents: Vec::new() }, null.as_ref())
                }
            }
            if is_null {
                self.flush().await?;
            }
        }
        self.flush().await
    }
}
