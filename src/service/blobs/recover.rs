//! Decoding a whole codeword on a worker, and telling devices that are away from data that is destroyed.

use std::sync::Arc;

use super::findings::{Findings, Observation};
use super::live::OpenBlob;
use crate::blob::{self, CodewordSpan, Goal, Loss, Recovered};
use crate::catalog::Catalog;
use crate::code::Codeword;
use crate::service::limits::capacity::Capacity;
use crate::service::meters::metrics::Metrics;
use crate::service::{Result, ServiceError, blocking};

#[derive(Debug, Clone)]
pub(in crate::service) struct Recovery {
    pub catalog: Catalog,
    pub capacity: Arc<Capacity>,
    pub metrics: Arc<Metrics>,
    pub findings: Findings,
}

impl Recovery {
    /// Recovers a codeword, and calls `then` with it on the worker.
    pub async fn recover<T: Send + 'static>(
        &self,
        source: &OpenBlob,
        span: &CodewordSpan,
        goal: Goal,
        then: impl FnOnce(&Codeword, &Recovered) -> T + Send + 'static,
    ) -> Result<(T, Recovered)> {
        let hashes = self.catalog.hashes(source.blob.manifest.version, span.chunks()).await?;
        let mut worker = self.capacity.worker(&span.code, span.symbol_size).await?;
        let (owned_source, owned_span) = (source.clone(), span.clone());
        let work = move || {
            let codeword = worker.codeword(&owned_span.code, owned_span.symbol_size)?;
            let recovered = blob::recover(&owned_source, &owned_span, &hashes, goal, codeword);
            Ok::<_, ServiceError>(recovered.map(|recovered| (then(codeword, &recovered), recovered)))
        };
        let Loss { traffic, awaited } = match blocking(work).await?? {
            Ok(recovered) => return Ok(recovered),
            Err(loss) => loss,
        };
        let (codeword, queries, is_destroyed) =
            (source.first_codeword + span.number, traffic.queries, awaited.is_empty());
        self.findings.note(source, Observation { traffic, is_destroyed, ..Observation::default() }).await;
        if !is_destroyed {
            return Err(ServiceError::DevicesAway {
                codeword,
                queries,
                away: source.blob.devices_of(awaited),
            });
        }
        self.metrics.unrecoverable.inc();
        Err(ServiceError::Destroyed { codeword, queries })
    }

    /// The same for a client's read, which is counted and has its findings recorded.
    pub async fn recover_for_client<T: Send + 'static>(
        &self,
        source: &OpenBlob,
        span: &CodewordSpan,
        goal: Goal,
        then: impl FnOnce(&Codeword) -> T + Send + 'static,
    ) -> Result<(T, Recovered)> {
        let (taken, recovered) = self.recover(source, span, goal, |codeword, _| then(codeword)).await?;
        let Recovered { traffic, lies, .. } = recovered;
        self.metrics.note_traffic(traffic);
        self.metrics.codewords_decoded.inc();
        self.findings
            .note(source, Observation { traffic, lies, was_corrected: true, is_destroyed: false })
            .await;
        Ok((taken, recovered))
    }
}
