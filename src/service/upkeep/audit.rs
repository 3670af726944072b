//! Vouching for whole blobs from a small sample of each codeword.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::blob::audit::bearable_damage;
use crate::blob::{BadFraming, CodewordSpan, Traffic, audit, check_framing};
use crate::service::blobs::Blobs;
use crate::service::blobs::findings::Observation;
use crate::service::blobs::live::OpenBlob;
use crate::service::blobs::pace::{keep_to, weight};
use crate::service::blobs::recover::Recovery;
use crate::service::{Result, blocking};

const SEALED_ASSUMPTIONS: &str = "The key is secret and the catalog intact. The devices may do anything, but the verdict is about what they return now.";

const UNSEALED_ASSUMPTIONS: &str = "The message is not sealed, so the damage must be accidental: checksums must catch it, and it must not be aimed. A lying device or an attacker can pass this audit.";

const TOO_WEAK: &str = "Its code has so little parity that a few bad records can destroy a codeword, so no sample can vouch for it. Only a repair can.";

/// A glance draws one record in this many, within limits, and one more for each few codewords.
const GLANCED_SHARE: usize = 64;
const GLANCED_RECORDS: RangeInclusive<usize> = 16..=128;
const CODEWORDS_A_DRAW: usize = 16;

/// So many draws miss a quarter of a codeword once in a thousand times.
const QUICK_DRAWS: usize = 24;

/// What an audit concludes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// Less of every codeword is bad than its code can bear, and enough trailers are whole to rebuild the catalog.
    Recoverable,
    /// The sample could not show that. A repair settles it.
    Uncertain,
}

/// What a sample of every codeword showed.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct AuditReport {
    pub id: String,
    /// If its bucket keeps versions: the id of this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub version: Option<String>,
    pub verdict: Verdict,
    pub sealed: bool,
    pub codewords: usize,
    /// The codewords that the sample could not vouch for.
    pub uncertain_codewords: usize,
    /// Distinct records asked of storage.
    pub queries: usize,
    /// Those of them that were unreadable or failed their check.
    pub failures: usize,
    /// Shards that are absent, or whose size, header or trailer is wrong. Every shard is checked for that.
    #[serde(default)]
    pub damaged_shards: usize,
    /// No codeword has this share of bad records or more, but for a chance of 2^-40 each.
    pub damage_bound: f64,
    /// The devices that were offline or failing for now. Their records count as failures.
    pub away_devices: Vec<usize>,
    pub storage_requests: u64,
    pub bytes_read: u64,
    /// What the verdict rests on.
    pub assumes: String,
}

/// An audit's report, and whether it met damage that a repair could mend.
#[derive(Debug)]
pub(in crate::service) struct Audited {
    pub report: AuditReport,
    pub has_damage: bool,
}

#[derive(Debug, Clone)]
pub(in crate::service) struct Audits {
    pub blobs: Blobs,
    pub recovery: Recovery,
}

impl Audits {
    /// Audits some blobs, at least one, and counts that as one audit.
    pub async fn audit(&self, blobs: &[OpenBlob]) -> Result<Audited> {
        let mut audited = Audited::new(blobs);
        for blob in blobs {
            let framing = self.check_framing(blob).await?;
            let broken = framing.broken();
            audited.report.damaged_shards += broken.len();
            audited.has_damage |= !broken.is_empty();
            if broken.len() > blob.blob.tolerance {
                audited.report.verdict = Verdict::Uncertain;
            }
            self.sample(blob, &mut audited).await?;
        }
        let (metrics, report) = (&self.recovery.metrics, &audited.report);
        metrics.audits.inc_by(u64::from(blobs[0].name().segment_number().is_none()));
        metrics.audit_queries.inc_by(report.queries as u64);
        metrics.audit_failures.inc_by(report.failures as u64);
        // A code that no sample can vouch for is no cause for alarm by itself.
        if report.verdict == Verdict::Uncertain && report.failures + report.damaged_shards > 0 {
            metrics.uncertain_audits.inc();
            let id = &blobs[0].blob.manifest.owner;
            tracing::warn!(%id, failures = report.failures, "an audit could not vouch for a message");
        }
        Ok(audited)
    }

    /// Says whether a blob's framing or a few of its records show damage, and keeps to a rate. It vouches for nothing.
    pub async fn glance(&self, blob: &OpenBlob, rate: u64) -> Result<bool> {
        let (framing, layout, metrics) =
            (self.check_framing(blob).await?, &blob.blob.layout, &self.recovery.metrics);
        keep_to(rate, weight(0, framing.requests)).await;
        let share = layout.codewords() * layout.first().records() / GLANCED_SHARE;
        let draws = share.clamp(*GLANCED_RECORDS.start(), *GLANCED_RECORDS.end())
            + layout.codewords() / CODEWORDS_A_DRAW;
        let mut counts = BTreeMap::<usize, usize>::new();
        (0..draws).for_each(|_| *counts.entry(rand::random_range(0..layout.codewords())).or_default() += 1);
        for (number, count) in counts {
            let (source, span) = (blob.clone(), layout.span(number).expect("it is one of the codewords"));
            let (failures, traffic) = blocking(move || audit::glance(&source, &span, count)).await?;
            metrics.note_traffic(traffic);
            metrics.audit_queries.inc_by(traffic.queries as u64);
            keep_to(rate, weight(traffic.bytes, traffic.requests)).await;
            if failures > 0 && traffic.away.with(traffic.absent).is_empty()
                || !traffic.damaged.without(traffic.absent).is_empty()
            {
                // Only a full sample can say how bad it is.
                self.audit(std::slice::from_ref(blob)).await?;
                return Ok(true);
            }
        }
        metrics.audits.inc_by(u64::from(blob.name().segment_number().is_none()));
        Ok(!framing.broken().is_empty())
    }

    /// Whether a blob can be read now, as far as a quick look can tell. What it finds goes on record.
    pub async fn vouches_for(&self, blob: &OpenBlob) -> Result<bool> {
        let framing = self.check_framing(blob).await?;
        let lost = framing.broken().with(framing.unknown);
        // A sample says little once whole shards are lost, and costs a request a record on remote devices.
        if !lost.is_empty() || blob.devices.are_remote() {
            return Ok(lost.len() <= blob.blob.tolerance);
        }
        // A sample of short codewords would be all of them.
        let source = blob.clone();
        let looks_whole = move || {
            let is_clean =
                |span: CodewordSpan| span.is_paged && audit::glance(&source, &span, QUICK_DRAWS).0 == 0;
            source.blob.layout.spans().all(is_clean)
        };
        if blocking(looks_whole).await? {
            return Ok(true);
        }
        let mut audited = Audited::new(std::slice::from_ref(blob));
        self.sample(blob, &mut audited).await?;
        Ok(audited.report.verdict == Verdict::Recoverable || audited.report.failures == 0)
    }

    async fn check_framing(&self, blob: &OpenBlob) -> Result<BadFraming> {
        let (source, trailer) = (blob.clone(), self.blobs.trailer(blob).await?);
        let framing = blocking(move || check_framing(&source, &trailer)).await?;
        let traffic = Traffic { absent: framing.absent, damaged: framing.damaged, ..Traffic::default() };
        self.recovery.findings.note(blob, Observation { traffic, ..Observation::default() }).await;
        Ok(framing)
    }

    async fn sample(&self, blob: &OpenBlob, audited: &mut Audited) -> Result<()> {
        let Audited { report, has_damage } = audited;
        for span in blob.blob.layout.spans() {
            let (turn, source) = (self.recovery.capacity.local_read().await?, blob.clone());
            let (_, (sample, traffic)) = blocking(move || (turn, audit::audit(&source, &span))).await?;
            self.recovery.metrics.note_traffic(traffic);
            report.codewords += 1;
            if !sample.is_recoverable {
                report.uncertain_codewords += 1;
                report.verdict = Verdict::Uncertain;
            }
            report.queries += traffic.queries;
            report.failures += sample.failures;
            report.damage_bound = report.damage_bound.max(sample.damage_bound);
            report.away_devices.extend(blob.blob.devices_of(traffic.away));
            report.away_devices.sort_unstable();
            report.away_devices.dedup();
            report.storage_requests += traffic.requests;
            report.bytes_read += traffic.bytes;
            *has_damage |= !traffic.damaged.is_empty() || sample.failures > 0 && traffic.away.is_empty();
            let observation =
                Observation { traffic, was_corrected: sample.failures > 0, ..Observation::default() };
            self.recovery.findings.note(blob, observation).await;
        }
        Ok(())
    }
}

impl Audited {
    fn new(blobs: &[OpenBlob]) -> Self {
        let sealed = blobs.iter().all(|blob| blob.format.is_sealed());
        let trust = if sealed { SEALED_ASSUMPTIONS } else { UNSEALED_ASSUMPTIONS };
        let bearable = blobs.iter().map(|blob| bearable_damage(blob.blob.manifest.inner));
        let assumes = match bearable
            .collect::<Option<Vec<f64>>>()
            .and_then(|all| all.into_iter().reduce(f64::max))
        {
            Some(share) => format!(
                "{trust} A codeword with {:.0}% or more of its records bad passes with probability at most 2^-40; that one with less decodes is measured, not proven.",
                100.0 * share
            ),
            None => TOO_WEAK.into(),
        };
        let report = AuditReport {
            id: blobs[0].blob.manifest.owner.clone().into(),
            version: None,
            verdict: Verdict::Recoverable,
            sealed,
            codewords: 0,
            uncertain_codewords: 0,
            queries: 0,
            failures: 0,
            damaged_shards: 0,
            damage_bound: 0.0,
            away_devices: Vec::new(),
            storage_requests: 0,
            bytes_read: 0,
            assumes,
        };
        Self { report, has_damage: false }
    }
}
