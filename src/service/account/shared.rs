//! Packs and journals that the catalog does not use: what they have to offer, and taking that back.

use std::collections::{HashMap, HashSet};

use super::Accounting;
use super::evidence::{Contents, FoundBlob};
use super::examine::{Absence, Rank};
use super::rebuild::Rebuilt;
use crate::blob::Manifest;
use crate::blob::pack::{Fact, Member};
use crate::catalog::{Claim, Clock, Entry, Head, Leftover, Stray, StrayReason, Which};
use crate::device::Version;
use crate::id::MessageId;
use crate::service::Result;

/// What a rebuild would do with a pack's members.
pub(super) struct Claims {
    each: Vec<Claim>,
    /// Whether one of them makes up for a version whose shards are gone, which proves that the catalog is behind.
    pub mends: bool,
}

impl Accounting {
    /// Puts a stray's contents on record, so that a change of one of their names ends them for good.
    pub(super) async fn note_contents(&self, found: &FoundBlob) -> Result<()> {
        let (catalog, manifest, mut ended) = (&self.blobs.catalog, &found.blob.entry.manifest, Vec::new());
        let contents = match &found.contents {
            Contents::Own => match Leftover::of_successor(manifest.version, manifest) {
                Some(copy) => vec![copy],
                None => return Ok(()),
            },
            Contents::Facts(facts) => {
                facts.iter().map(|fact| Leftover::of_fact(manifest.version, fact)).collect()
            }
            Contents::Members(members) => {
                for member in members.iter().filter(|member| !member.attributes.kept) {
                    if self.as_amended(Head::of_member(member, manifest), manifest).await?.is_none() {
                        ended.push(member.clone());
                    }
                }
                members.iter().map(|member| Leftover::of_member(manifest.version, member)).collect()
            }
        };
        Ok(catalog.note_contents(manifest.version, contents, &ended).await?)
    }

    /// A pack that has been passed over before offers only what `mends`.
    pub(super) async fn claims(
        &self,
        pack: &Manifest,
        members: &[Member],
        only_to_mend: bool,
    ) -> Result<Claims> {
        let (catalog, mut claims) = (&self.blobs.catalog, Claims { each: Vec::new(), mends: false });
        let (mut vanished, mut destroyed, mut claimed) = (HashMap::new(), HashMap::new(), HashSet::new());
        // Of two null versions of one name, the later in the pack came later.
        for member in members.iter().rev() {
            let stored = Head::of_member(member, pack);
            let (claim, mends) = if let Some(twin) = catalog.entry(stored.version).await? {
                let is_same = (&twin.head.id, &twin.head.blake3) == (&member.id, &member.blake3);
                match &twin.extents[..] {
                    [only] if is_same && Rank::may_replace(pack, &only.blob.manifest) => {
                        let (home, claim) = (&only.blob.manifest, Claim::InPlaceOf(only.blob.version()));
                        if self.has_vanished_once(&twin, Absence::AsFarAsSeen, &mut vanished).await? {
                            (claim, true)
                        } else if !only_to_mend
                            && self.is_destroyed_once(home.version, &mut destroyed).await?
                            && !self.is_destroyed_once(pack.version, &mut destroyed).await?
                        {
                            // This is the copy that was rescued from it.
                            (claim, false)
                        } else {
                            (Claim::Nothing, false)
                        }
                    }
                    _ => (Claim::Nothing, false),
                }
            } else if let Some((head, amendment)) = self.as_amended(stored, pack).await? {
                let null = if head.attributes.kept {
                    None
                } else {
                    catalog.get_version(&head.id, Which::Null).await?
                };
                let (wins, mends) = match &null {
                    Some(null) if self.has_vanished_once(null, Absence::Certain, &mut vanished).await? => {
                        (true, true)
                    }
                    Some(null) => (Rank::new(pack, head.sequence).beats(null), false),
                    None => (true, false),
                };
                match wins && (head.attributes.kept || claimed.insert(&member.id)) {
                    true => (Claim::Lost { amendment, null: null.map(|null| null.head.version) }, mends),
                    false => (Claim::Nothing, false),
                }
            } else {
                (Claim::Nothing, false)
            };
            claims.each.push(if mends || !only_to_mend { claim } else { Claim::Nothing });
            claims.mends |= mends;
        }
        claims.each.reverse();
        Ok(claims)
    }

    /// Many members share a blob, so each blob is looked for once.
    async fn has_vanished_once(
        &self,
        version: &Entry,
        absence: Absence,
        known: &mut HashMap<(Version, Absence), bool>,
    ) -> Result<bool> {
        let Some(first) = version.extents.first().map(|extent| extent.blob.version()) else {
            return Ok(false);
        };
        if let Some(&has_vanished) = known.get(&(first, absence)) {
            return Ok(has_vanished);
        }
        let has_vanished = self.has_vanished(version, absence).await?;
        known.insert((first, absence), has_vanished);
        Ok(has_vanished)
    }

    async fn is_destroyed_once(&self, blob: Version, known: &mut HashMap<Version, bool>) -> Result<bool> {
        if let Some(&is_destroyed) = known.get(&blob) {
            return Ok(is_destroyed);
        }
        let is_destroyed = !self.can_decode(blob).await?;
        known.insert(blob, is_destroyed);
        Ok(is_destroyed)
    }

    /// The journals come first, so that nothing which has ended is taken back even for a moment.
    /// Packs that were passed over come last, since a version that seems to have vanished may only have moved.
    pub(super) async fn restore_shared(&self, rebuilt: &mut Rebuilt) -> Result<()> {
        let catalog = &self.blobs.catalog;
        let turns = [(MessageId::journal(), false), (MessageId::pack(), false), (MessageId::pack(), true)];
        for (kind, were_passed_over) in turns {
            let has_turn = |stray: &&Stray| {
                stray.id.as_ref() == Some(&kind)
                    && (stray.reason == StrayReason::Superseded) == were_passed_over
            };
            let mut after = None;
            while let page @ [.., last] = &catalog.strays(after).await?[..] {
                after = Some(last.version);
                for stray in page.iter().filter(has_turn) {
                    self.restore_one(stray, rebuilt).await?;
                }
            }
        }
        for clock in Clock::NOTED {
            let noted = catalog.fact(clock.name()).await?.and_then(|known| known.fact.value?.parse().ok());
            let reading = catalog.clock(clock).await?;
            if let Some(ahead) =
                noted.and_then(|noted| std::time::Duration::from_secs(u32::into(noted)).checked_sub(reading))
            {
                catalog.advance_clock(clock, reading, ahead).await?;
            }
        }
        Ok(())
    }

    async fn restore_one(&self, stray: &Stray, rebuilt: &mut Rebuilt) -> Result<()> {
        let was_passed_over = match stray.reason {
            StrayReason::Unacknowledged | StrayReason::Unknown => false,
            StrayReason::Superseded => true,
            StrayReason::Incomplete | StrayReason::Unreadable => return Ok(()),
        };
        let Some(FoundBlob { blob, contents, .. }) = self.read_to_restore(stray, rebuilt).await? else {
            return Ok(());
        };
        let (catalog, manifest) = (&self.blobs.catalog, &blob.entry.manifest);
        let is_trusted = manifest.key.is_some() || self.blobs.keys.newest().is_none();
        let taken = match contents {
            Contents::Members(members) => {
                for member in members.iter().filter(|_| was_passed_over) {
                    self.take_back_moves(&member.id, rebuilt).await?;
                }
                let claims = self.claims(manifest, &members, was_passed_over).await?;
                let taken = catalog.restore_pack((&blob, stray.reason), &members, &claims.each).await?;
                rebuilt.restored += taken.unwrap_or(0);
                taken
            }
            Contents::Facts(facts) => {
                let facts = if is_trusted { facts } else { self.without_claims_on_sealed(facts).await? };
                let news = catalog.restore_journal((&blob, stray.reason), &facts, is_trusted).await?;
                rebuilt.facts += news.unwrap_or(0);
                news
            }
            Contents::Own => None,
        };
        rebuilt.unsealed += taken.filter(|_| !is_trusted).unwrap_or(0);
        if taken == Some(0) {
            self.supersede(stray.clone(), rebuilt).await?;
        }
        Ok(())
    }

    /// Anyone can write a journal without a seal, so it has no say on a sealed version, or on a clock.
    async fn without_claims_on_sealed(&self, facts: Vec<Fact>) -> Result<Vec<Fact>> {
        let mut believed = Vec::new();
        for fact in facts.into_iter().filter(|fact| Clock::NOTED.iter().all(|clock| fact.key != clock.name()))
        {
            let entry = match fact.version() {
                Some(version) => self.blobs.catalog.entry(crate::catalog::MessageVersion(version)).await?,
                None => None,
            };
            if !entry.is_some_and(|entry| {
                entry.extents.last().is_some_and(|last| last.blob.manifest.key.is_some())
            }) {
                believed.push(fact);
            }
        }
        Ok(believed)
    }
}
