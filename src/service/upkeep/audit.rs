//! Vouching for a whole message from a small sample of each codeword.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::blob::audit;
use crate::id::MessageId;
use crate::service::blobs::findings::Observation;
use crate::service::blobs::recover::Recovery;
use crate::service::names::index::Index;
use crate::service::names::message::OpenMessage;
use crate::service::{Result, blocking};

const SEALED_ASSUMPTIONS: &str = "The key is secret and the catalog intact. The devices may do anything, but the verdict is about what they return now. A codeword with a fifth or more of its records bad passes with probability at most 2^-40; that one with less decodes is measured, not proven.";

const UNSEALED_ASSUMPTIONS: &str = "The message is not sealed, so the damage must be accidental: checksums must catch it, and it must not be aimed. A lying device or an attacker can pass this audit. A codeword with a fifth or more of its checksums failing passes with probability at most 2^-40; that one with less decodes is measured, not proven.";

/// What an audit concludes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// Less than a fifth of every codeword is bad.
    Recoverable,
    /// The sample could not show that. A repair settles it.
    Uncertain,
}

/// What a sample of every codeword showed.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct AuditReport {
    pub id: String,
    pub verdict: Verdict,
    pub sealed: bool,
    pub codewords: usize,
    /// The codewords that the sample could not vouch for.
    pub uncertain_codewords: usize,
    /// Distinct records asked of storage.
    pub queries: usize,
    /// Those of them that were unreadable or failed their check.
    pub failures: usize,
    /// No codeword has this share of bad records or more, but for a chance of 2^-40 each.
    pub damage_bound: f64,
    /// The devices that were offline or failing for now. Their records count as failures.
    pub away_devices: Vec<usize>,
    pub storage_requests: u64,
    pub bytes_read: u64,
    /// What the verdict rests on.
    pub assumes: String,
}

#[derive(Debug, Clone)]
pub struct Audits {
    pub(in crate::service) index: Arc<Index>,
    pub(in crate::service) recovery: Recovery,
}

impl Audits {
    pub async fn audit(&self, id: &MessageId) -> Result<AuditReport> {
        let message = self.index.open(id).await?;
        Ok(self.audit_extents(&message, 0..message.extents.len(), true).await?.0)
    }

    /// Also says whether it met damage that a repair could mend.
    pub(in crate::service) async fn audit_extents(
        &self,
        message: &OpenMessage,
        extents: Range<usize>,
        simulated: bool,
    ) -> Result<(AuditReport, bool)> {
        let (sealed, mut has_damage) = (message.is_sealed(), false);
        let mut report = AuditReport {
            id: message.head.id.as_str().into(),
            verdict: Verdict::Recoverable,
            sealed,
            codewords: 0,
            uncertain_codewords: 0,
            queries: 0,
            failures: 0,
            damage_bound: 0.0,
            away_devices: Vec::new(),
            storage_requests: 0,
            bytes_read: 0,
            assumes: if sealed { SEALED_ASSUMPTIONS } else { UNSEALED_ASSUMPTIONS }.into(),
        };
        for extent in extents {
            let source = message.source(extent, simulated)?;
            for span in source.blob.layout.spans() {
                let (turn, sampled) = (self.recovery.capacity.local_read().await?, source.clone());
                let (_, (sample, traffic)) = blocking(move || (turn, audit::audit(&sampled, &span))).await?;
                report.codewords += 1;
                report.uncertain_codewords += usize::from(!sample.is_recoverable);
                report.queries += traffic.queries;
                report.failures += sample.failures;
                report.damage_bound = report.damage_bound.max(sample.damage_bound);
                report.away_devices.extend(source.blob.devices_of(traffic.away));
                report.away_devices.sort_unstable();
                report.away_devices.dedup();
                report.storage_requests += traffic.requests;
                report.bytes_read += traffic.bytes;
                has_damage |= !traffic.damaged.is_empty() || sample.failures > 0 && traffic.away.is_empty();
                let observation =
                    Observation { traffic, was_corrected: sample.failures > 0, ..Observation::default() };
                self.recovery.findings.note(message, extent, observation).await;
            }
        }
        let metrics = &self.recovery.metrics;
        metrics.audits.inc();
        metrics.audit_queries.inc_by(report.queries as u64);
        metrics.audit_failures.inc_by(report.failures as u64);
        if report.uncertain_codewords > 0 {
            report.verdict = Verdict::Uncertain;
            metrics.uncertain_audits.inc();
            tracing::warn!(id = %message.head.id, failures = report.failures, "an audit could not vouch for a message");
        }
        Ok((report, has_damage))
    }
}
