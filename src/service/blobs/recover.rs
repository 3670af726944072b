//! Decoding a whole codeword on a worker, and telling devices that are away from data that is destroyed.

use std::sync::Arc;

use super::findings::{Findings, Observation};
use super::live::OpenBlob;
use crate::blob::{self, CodewordSpan, Errand, Goal, Loss, Recovered, Waiter};
use crate::catalog::BlobTable;
use crate::code::{Codeword, VertexHashes};
use crate::service::limits::capacity::Capacity;
use crate::service::meters::metrics::Metrics;
use crate::service::{Result, ServiceError, blocking, uncancellable};

#[derive(Debug, Clone)]
pub(in crate::service) struct Recovery {
    pub catalog: BlobTable,
    pub capacity: Arc<Capacity>,
    pub metrics: Arc<Metrics>,
    pub findings: Findings,
}

impl Recovery {
    pub async fn errand(&self, source: &OpenBlob, span: &CodewordSpan, waiter: &Waiter) -> Result<Errand> {
        let chunk_hashes = self.catalog.hashes(source.name(), span.chunks()).await?;
        let vertex_hashes = match source.format.is_sealed() {
            true => None,
            false => self.catalog.stored_vertex_hashes(source.name(), span).await?,
        };
        Ok(Errand { chunk_hashes, vertex_hashes, interest: waiter.interest() })
    }

    /// Recovers a codeword, and calls `then` with it on the worker. The work ends if this is dropped.
    ///
    /// An unsealed codeword that lacks its vertex hashes gets them here, and a scrub renews any that are wrong.
    pub async fn recover<T: Send + 'static>(
        &self,
        source: &OpenBlob,
        span: &CodewordSpan,
        goal: Goal,
        then: impl FnOnce(&Codeword, &Recovered) -> T + Send + 'static,
    ) -> Result<(T, Recovered)> {
        let waiter = Waiter::default();
        let errand = self.errand(source, span, &waiter).await?;
        let hashes_anew =
            !source.format.is_sealed() && (errand.vertex_hashes.is_none() || goal == Goal::Codeword);
        let mut worker = self.capacity.worker(&span.code, span.symbol_size).await?;
        let (owned_source, owned_span) = (source.clone(), span.clone());
        let work = move || {
            let codeword = worker.codeword(&owned_span.code, owned_span.symbol_size)?;
            let recovered = blob::recover(&owned_source, &owned_span, &errand, goal, codeword);
            Ok::<_, ServiceError>(recovered.map(|recovered| {
                if hashes_anew && goal == Goal::Message {
                    blob::complete(&owned_span, codeword);
                }
                let hashes = hashes_anew.then(|| Arc::new(VertexHashes::of(codeword)));
                let news = hashes.filter(|hashes| Some(hashes) != errand.vertex_hashes.as_ref());
                (then(codeword, &recovered), recovered, news)
            }))
        };
        let Loss { traffic, awaited } = match blocking(work).await?? {
            Ok((taken, recovered, news)) => {
                if let Some(hashes) = news {
                    self.keep_vertex_hashes(source, span.number, hashes).await;
                }
                return Ok((taken, recovered));
            }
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

    /// Whoever has recovered the codeword goes on whether or not this succeeds.
    async fn keep_vertex_hashes(&self, source: &OpenBlob, codeword: usize, hashes: Arc<VertexHashes>) {
        let (catalog, blob) = (self.catalog.clone(), source.name());
        let store = async move { Ok(catalog.set_vertex_hashes(blob, codeword, hashes).await?) };
        if let Err(error) = uncancellable(store).await {
            tracing::warn!(id = %source.blob.manifest.owner, %error, "could not store vertex hashes");
        }
    }

    /// [`Self::recover`] for a client's read, which is counted and has its findings recorded.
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
