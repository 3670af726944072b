//! Changing what is known of a version or of the store, and getting that onto the devices.

use std::sync::Arc;
use std::time::Duration;

use super::Uploads;
use super::repack::Rewritten;
use crate::blob::Role;
use crate::blob::pack::{self, Fact};
use crate::catalog::{Condition, Edit, Effect, Head, KnownFact, Which};
use crate::device::{Purpose, Version};
use crate::host::patiently;
use crate::id::MessageId;
use crate::service::{Result, ServiceError, blocking, uncancellable};

/// A new journal takes at most this many facts, and no further one once it has this many bytes.
const MAX_NEW_FACTS: usize = 4096;
const FULL_BYTES: usize = 4 << 20;

impl Uploads {
    /// Changes a version's attributes. They are on the devices when it returns, unless those take no writes.
    pub async fn amend(
        self: &Arc<Self>,
        (id, which): (MessageId, Which),
        edit: Edit,
        bypasses_governance: bool,
    ) -> Result<Head> {
        let effect = Effect::Amend { which, edit, bypasses_governance };
        let changed = self.gate.make(id, Condition::default(), effect).await?;
        let uploads = self.clone();
        uncancellable(async move {
            uploads.try_to_write_facts().await;
            Ok(changed.head.expect("an amendment leaves its version"))
        })
        .await
    }

    /// The same for a fact of the whole store. It says whether that still had the sequence `seen`.
    pub(in crate::service) async fn set_fact(
        self: &Arc<Self>,
        key: &'static str,
        value: String,
        seen: u64,
    ) -> Result<bool> {
        let uploads = self.clone();
        uncancellable(async move {
            let fact = Fact { key: key.into(), sequence: uploads.gate.terms().floor, value: Some(value) };
            let is_set = uploads.blobs.catalog.set_fact(fact, seen).await?;
            if is_set {
                uploads.try_to_write_facts().await;
            }
            Ok(is_set)
        })
        .await
    }

    /// If it fails, the background task goes on trying.
    pub(in crate::service) async fn try_to_write_facts(&self) {
        if let Err(error) = self.write_facts().await {
            tracing::warn!(%error, "a change is only in the catalog so far, and will go to the devices later");
        }
    }

    /// Writes the facts if one of them outlasts a pause. Most tombstones do not, since their shards go at once.
    pub(in crate::service) async fn write_lasting_facts(&self, pause: Duration) -> Result<()> {
        let catalog = &self.blobs.catalog;
        let before = catalog.unwritten_facts().await?;
        tokio::time::sleep(pause).await;
        let Some(before) = before else { return Ok(()) };
        catalog.drop_tombstones(true, 0).await?;
        match catalog.unwritten_facts().await? {
            Some(left) if left.start() <= before.end() => self.write_facts().await,
            _ => Ok(()),
        }
    }

    /// Writes every fact that is in no journal yet. It must not be cancelled.
    pub(in crate::service) async fn write_facts(&self) -> Result<()> {
        let (catalog, _turn) = (&self.blobs.catalog, patiently(&*self.host, self.journal_turn.lock()).await);
        if catalog.facts_in(None, 1).await?.is_empty() {
            return Ok(());
        }
        catalog.drop_tombstones(true, 0).await?;
        while !catalog.facts_in(None, 1).await?.is_empty() {
            if self.write_journal(None, Purpose::Upkeep).await?.entries < MAX_NEW_FACTS {
                break;
            }
        }
        Ok(())
    }

    /// Writes the facts of some journals into one, or else those that are in none. It must not be cancelled.
    pub(in crate::service) async fn write_journal(
        &self,
        sources: Option<&[Version]>,
        purpose: Purpose,
    ) -> Result<Rewritten> {
        let catalog = &self.blobs.catalog;
        // The facts are read after the announcement, so that any tombstone that ends one outlasts this journal.
        let mut draft =
            self.draft_in_place_of(MessageId::journal(), sources.unwrap_or_default(), purpose).await?;
        let (mut rewritten, mut is_committed) = (Rewritten::default(), false);
        let work = async {
            let facts = match sources {
                Some(sources) => self.facts_of(sources, &mut rewritten).await?,
                None => first_that_fit(catalog.facts_in(None, MAX_NEW_FACTS).await?),
            };
            if facts.is_empty() {
                return Ok(());
            }
            let listed = Vec::from_iter(facts.iter().map(|known| known.fact.clone()));
            let bytes = blocking(move || pack::to_bytes(&listed)).await?;
            let journal = draft.write_shared(Role::Journal, vec![bytes.into()]).await?;
            if let Some(retired) =
                catalog.commit_journal(&journal, &facts, self.collector.keep_until()).await?
            {
                is_committed = true;
                rewritten.note_written(&journal.entry, facts.len(), retired);
            }
            Ok::<_, ServiceError>(())
        };
        let outcome = work.await;
        draft.end(is_committed).await;
        outcome?;
        self.finish_rewrite(rewritten).await
    }

    /// They come from the catalog, so their journals need not be readable. Their keys must be at hand, or
    /// what was sealed would be written in the clear.
    async fn facts_of(&self, journals: &[Version], rewritten: &mut Rewritten) -> Result<Vec<KnownFact>> {
        let mut facts = Vec::new();
        for &journal in journals {
            if self.open_source(journal, rewritten).await?.is_some() {
                facts.extend(self.blobs.catalog.facts_in(Some(journal), u32::MAX as usize).await?);
            }
        }
        facts.sort_by(|first, second| first.fact.key.cmp(&second.fact.key));
        facts.dedup_by(|first, second| first.fact.key == second.fact.key);
        Ok(facts)
    }
}

fn first_that_fit(mut facts: Vec<KnownFact>) -> Vec<KnownFact> {
    let mut size = 0;
    facts.retain(|known| {
        let before = size;
        size += known.fact.value.as_ref().map_or(0, String::len);
        before < FULL_BYTES
    });
    facts
}
