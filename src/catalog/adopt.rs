//! Taking versions that were found on the devices, and that the log does not list.

use std::collections::HashSet;

use super::SurveyTable;
use super::change::Change;
use super::error::Result;
use super::ledger::{Ledger, next_round};
use super::messages::Standing;
use super::model::{Entry, NewBlob};
use super::request::Terms;
use crate::attributes::Versioning;
use crate::blob::Manifest;
use crate::name::VersionId;

/// Why found versions are believed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ground {
    /// They may have been acknowledged after the log's head.
    Plain,
    /// They are older than the log, and are the best that the shards offer.
    Inferred,
}

impl SurveyTable {
    /// Puts each version among its name's others by its sequence. Returns how many it took, and if any, their
    /// blobs are live. There is no answer if something has been decided about one of those meanwhile.
    pub async fn adopt(
        &self,
        blobs: &[&NewBlob],
        entries: &[Entry],
        (ground, terms): (Ground, Terms),
    ) -> Result<Option<u64>> {
        let ids = Vec::from_iter(entries.iter().map(|entry| &entry.head.id));
        let _changing = (Vec::from_iter(ids.iter().map(|id| self.changing(id))), self.changing_store());
        self.in_time(async {
            let mut ledger = Ledger::open(self, &ids, terms).await?;
            for blob in blobs {
                if !ledger.change.may_adopt(&blob.entry.manifest).await? {
                    return ledger.commit(None).await;
                }
            }
            let taken = ledger.adopt(entries, ground).await?;
            if taken > 0 || entries.is_empty() {
                for blob in blobs {
                    ledger
                        .change
                        .make_live(blob, blob.entry.manifest.sequence(), &mut ledger.profiles)
                        .await?;
                }
                let packs = blobs.iter().filter(|blob| blob.entry.manifest.is_pack());
                let packs = Vec::from_iter(packs.map(|blob| blob.entry.name()));
                ledger.change.recount_waste(&packs).await?;
                ledger.change.release(&packs, terms.keep_until).await?;
            }
            ledger.commit(Some(taken)).await
        })
        .await
    }

    /// Makes strays of all live blobs, in a catalog from before the log that is older than its devices.
    pub async fn forget_versions(&self) -> Result<()> {
        let mut change = self.begin_replaying().await?;
        change
            .run(
                "DELETE FROM messages; DELETE FROM extents; DELETE FROM parts; DELETE FROM uploads;
                 DELETE FROM waste; DELETE FROM usage; DELETE FROM outbox;
                 UPDATE blobs SET state = 'unknown', epoch = 0 WHERE state = 'live'",
            )
            .await?;
        change.commit(()).await
    }
}

impl Change<'_> {
    /// Locks the blob, if it has a row.
    pub(super) async fn may_adopt(&mut self, blob: &Manifest) -> Result<bool> {
        Ok(match self.lock_blob(blob.name).await? {
            Some(locked) => locked.state.is_open(),
            None => blob.epoch >= self.epochs().await?.1,
        })
    }
}

impl Ledger<'_> {
    async fn adopt(&mut self, mut waiting: &[Entry], ground: Ground) -> Result<u64> {
        let versions = Vec::from_iter(waiting.iter().map(|entry| entry.head.version));
        let known = self.change.heads_of(&versions).await?.into_iter().map(|head| head.version);
        let (mut known, mut taken) = (HashSet::<VersionId>::from_iter(known), 0);
        while let Some((round, ids)) = next_round(&mut waiting, |entry| &entry.head.id) {
            let standings = self.change.standings(&ids).await?;
            for entry in round.iter().filter(|entry| known.insert(entry.head.version)) {
                let standing = standings.get(&entry.head.id).cloned().unwrap_or_default();
                taken += u64::from(self.adopt_one(entry.clone(), standing, ground).await?);
            }
            self.flush().await?;
        }
        Ok(taken)
    }

    async fn adopt_one(&mut self, mut entry: Entry, standing: Standing, ground: Ground) -> Result<bool> {
        let bucket = entry.head.id.bucket().and_then(|bucket| self.buckets.get(&bucket));
        // The gate would have kept it, and the version before it.
        entry.head.attributes.kept |= ground == Ground::Plain
            && bucket.is_some_and(|bucket| bucket.settings.versioning == Versioning::Enabled);
        if let Some(null) = standing.null.filter(|_| !entry.head.attributes.kept) {
            if null.sequence >= entry.head.sequence || self.is_locked(&null, false).await? {
                return Ok(false);
            }
            self.remove(null);
        }
        let before = standing.latest.filter(|latest| latest.sequence <= entry.head.sequence);
        entry.head = entry.head.after(before.as_ref(), self.change.since_1970().as_secs());
        self.insert_in_order(entry);
        Ok(true)
    }
}
