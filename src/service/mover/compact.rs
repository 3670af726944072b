//! Merging small packs and journals, and rewriting those with much that is unused.
//!
//! By itself it merges blobs only when there are several of about one size, and rewrites one only when
//! half of it is unused. So a byte is written at most once for each tier, and once more for each byte that ends.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{MAX_REASONS, Mover, PAUSE};
use crate::catalog::{BlobState, Candidate};
use crate::device::Version;
use crate::host::patiently;
use crate::id::MessageId;
use crate::service::blobs::CLAIM_SECONDS;
use crate::service::write::Repacking;
use crate::service::{Result, uncancellable};

/// A new blob takes no further source once it has this many bytes.
const FULL_BYTES: u64 = 4 << 20;

/// A blob below one of these sizes, and not below the one before, is in its tier.
const TIERS: [u64; 3] = [32 << 10, 256 << 10, 2 << 20];
const MERGED_AT: usize = 8;

/// The bytes of a version that has ended stay in a pack for at most this long, while a server runs.
const PURGED_AFTER: Duration = Duration::from_secs(7 * 24 * 3600);

/// Longer than a lease, so only a reader that lingers is not waited out.
const COLLECTION_PATIENCE: Duration = Duration::from_secs(150);

/// What a compaction did.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct CompactReport {
    /// The blobs that it has replaced or found unused.
    pub blobs_freed: u64,
    /// Their size on the devices.
    pub bytes_freed: u64,
    pub blobs_written: u64,
    pub bytes_written: u64,
    /// The blobs that it could not read, or could not yet delete from every device.
    pub failed: u64,
    /// Why.
    pub reasons: Vec<String>,
}

/// How far a compaction goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Effort {
    Due,
    All,
}

/// One compaction.
struct Compaction<'a> {
    mover: &'a Mover,
    effort: Effort,
    report: CompactReport,
    freed: Vec<Version>,
}

impl Mover {
    /// Returns when nothing unused is left on the devices, and no small blob that could be merged.
    pub async fn compact(self: &Arc<Self>) -> Result<CompactReport> {
        let mover = self.clone();
        uncancellable(async move {
            let _turn = patiently(&*mover.uploads.host, mover.compaction.lock()).await;
            let mut compaction = Compaction {
                mover: &mover,
                effort: Effort::All,
                report: Default::default(),
                freed: Vec::new(),
            };
            let mut after = None;
            while let Some(last) = compaction.pack_singles(after).await? {
                after = Some(last);
            }
            compaction.run().await?;
            Ok(compaction.report)
        })
        .await
    }

    /// Does what is due. It must not be cancelled.
    pub(in crate::service) async fn compact_if_due(&self) -> Result<()> {
        let Ok(mut singles) = self.compaction.try_lock() else { return Ok(()) };
        let mut compaction =
            Compaction { mover: self, effort: Effort::Due, report: Default::default(), freed: Vec::new() };
        compaction.run().await?;
        // Those of earlier releases are in no hurry, and wait until every device can take its shard.
        if self
            .blobs
            .devices
            .health()
            .iter()
            .all(|health| health.is_writable() || health.duty != crate::device::Duty::Serving)
        {
            *singles = compaction.pack_singles(*singles).await?;
        }
        compaction
            .report
            .reasons
            .iter()
            .for_each(|reason| tracing::warn!(reason, "could not compact a blob"));
        Ok(())
    }
}

impl Compaction<'_> {
    /// Tombstones can go only after the packs that they concern, and so the journals come last.
    async fn run(&mut self) -> Result<()> {
        let Mover { blobs, collector, uploads, .. } = self.mover;
        self.rewrite_all(MessageId::pack()).await?;
        self.await_collection().await?;
        let retired = blobs.catalog.drop_tombstones(false, collector.keep_until()).await?;
        collector.collect(&retired).await;
        if self.effort == Effort::All {
            uploads.write_facts().await?;
        }
        self.rewrite_all(MessageId::journal()).await?;
        self.await_collection().await
    }

    /// Packs a page of the small objects that have blobs of their own, and returns where the next begins.
    async fn pack_singles(&mut self, after: Option<Version>) -> Result<Option<Version>> {
        let page = self.mover.blobs.catalog.unpacked(after).await?;
        let singles =
            page.iter().map(|tenant| Candidate { blob: tenant.blob, size: tenant.head.size, waste: 0 });
        self.rewrite(&MessageId::pack(), singles.collect(), true).await?;
        Ok(page.last().map(|tenant| tenant.head.version.0))
    }

    async fn rewrite_all(&mut self, kind: MessageId) -> Result<()> {
        let (catalog, mut after) = (&self.mover.blobs.catalog, None);
        let since = match self.effort {
            Effort::Due => catalog.now() - PURGED_AFTER.as_secs() as i64,
            Effort::All => i64::MAX,
        };
        // Writers may make new work for ever, so each kind of candidate gets one walk.
        while let page @ [.., last] = &catalog.wasteful(&kind, since, after).await?[..] {
            after = Some(last.blob);
            self.rewrite(&kind, page.to_vec(), false).await?;
        }
        let mut seen = HashSet::new();
        loop {
            let (mut small, is_all) = catalog.smaller_than(&kind, TIERS[TIERS.len() - 1]).await?;
            let has_news =
                small.iter().fold(false, |has_news, candidate| seen.insert(candidate.blob) | has_news);
            small.truncate(self.worth_merging(&small));
            self.rewrite(&kind, small, false).await?;
            if is_all || !has_news || self.effort == Effort::Due {
                return Ok(());
            }
        }
    }

    /// How many of these blobs, the smallest first.
    fn worth_merging(&self, small: &[Candidate]) -> usize {
        let ends = TIERS.map(|size| small.partition_point(|candidate| candidate.size < size));
        let is_crowded =
            |tier: &usize| ends[*tier] - tier.checked_sub(1).map_or(0, |below| ends[below]) >= MERGED_AT;
        match self.effort {
            Effort::Due => (0..TIERS.len()).rfind(is_crowded).map_or(0, |tier| ends[tier]),
            Effort::All if small.len() > 1 => small.len(),
            Effort::All => 0,
        }
    }

    async fn rewrite(&mut self, kind: &MessageId, candidates: Vec<Candidate>, is_strict: bool) -> Result<()> {
        let (Mover { blobs, uploads, .. }, mut rest) = (self.mover, &candidates[..]);
        while !rest.is_empty() {
            let mut size = 0;
            let fits = |candidate: &&Candidate| {
                let before = size;
                size += if before < FULL_BYTES { candidate.size.saturating_sub(candidate.waste) } else { 0 };
                before < FULL_BYTES
            };
            let count = rest.iter().take_while(fits).count();
            let sources = Vec::from_iter(
                rest.split_off(..count).unwrap_or_default().iter().map(|candidate| candidate.blob),
            );
            // Front ends come to the same batches, so one claim keeps the others off.
            let is_shared_out = self.effort == Effort::Due && blobs.catalog.is_shared();
            if is_shared_out && !blobs.catalog.claim(sources[0], blobs.catalog.now() + CLAIM_SECONDS).await? {
                continue;
            }
            let rewritten = match *kind == MessageId::pack() {
                true => {
                    uploads
                        .repack(
                            &sources,
                            Repacking { is_strict, spares_faults: self.effort == Effort::Due, size },
                        )
                        .await?
                }
                false => uploads.write_journal(Some(&sources), is_strict).await?,
            };
            self.report.blobs_written += u64::from(rewritten.bytes_written > 0);
            self.report.bytes_written += rewritten.bytes_written;
            self.report.blobs_freed += rewritten.freed.len() as u64;
            self.report.bytes_freed += rewritten.freed.iter().map(|(_, bytes)| bytes).sum::<u64>();
            self.mover.metrics.compacted_bytes.inc_by(rewritten.bytes_written);
            rewritten.failures.into_iter().for_each(|reason| self.fail(1, reason));
            if self.effort == Effort::All {
                self.freed.extend(rewritten.freed.iter().map(|(blob, _)| blob));
            }
        }
        Ok(())
    }

    /// Waits until what it has freed is off the devices, and reports what is not.
    async fn await_collection(&mut self) -> Result<()> {
        let (Mover { blobs, collector, .. }, began) = (self.mover, tokio::time::Instant::now());
        if self.effort == Effort::Due {
            return Ok(());
        }
        collector.collect_all().await?;
        for page in std::mem::take(&mut self.freed).chunks(512) {
            let mut left = blobs.catalog.some_blobs(page).await?;
            while left.iter().any(|row| row.state == BlobState::Retired)
                && began.elapsed() < COLLECTION_PATIENCE
            {
                blobs.pause(PAUSE).await;
                collector.collect_all().await?;
                left = blobs.catalog.some_blobs(page).await?;
            }
            if !left.is_empty() {
                self.fail(
                    left.len() as u64,
                    "old shards stay until their devices are back, or their readers done".into(),
                );
            }
        }
        Ok(())
    }

    fn fail(&mut self, blobs: u64, reason: String) {
        self.report.failed += blobs;
        if self.report.reasons.len() < MAX_REASONS && !self.report.reasons.contains(&reason) {
            self.report.reasons.push(reason);
        }
    }
}
