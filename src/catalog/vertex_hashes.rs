//! The hashes that verify local reads. They are derived from a blob, and go with its row.

use std::sync::Arc;

use sqlx::Row;

use super::change::Change;
use super::error::Result;
use super::model::HeldHashes;
use super::{BlobTable, Catalog, Query};
use crate::blob::CodewordSpan;
use crate::code::VertexHashes;
use crate::device::BlobName;

/// A writer holds the hashes of this many codewords at most, which bounds its memory and its commit.
const HELD_CODEWORDS: usize = 64;

impl HeldHashes {
    /// Adds those of the next codeword of an announced blob.
    pub async fn push(&mut self, catalog: &Catalog, blob: BlobName, hashes: VertexHashes) {
        if self.codewords.len() == HELD_CODEWORDS {
            let store = catalog.in_time(async {
                let mut change = catalog.begin().await?;
                change.add_vertex_hashes(blob, self).await?;
                change.commit(()).await
            });
            if let Err(error) = store.await {
                tracing::warn!(%error, "could not store vertex hashes, so a read or a scrub will make them");
            }
            *self = Self { first: self.first + HELD_CODEWORDS, codewords: Vec::new() };
        }
        self.codewords.push(hashes);
    }
}

impl BlobTable {
    /// Those of one codeword, if it has them yet.
    pub async fn vertex_hashes(
        &self,
        blob: BlobName,
        span: &CodewordSpan,
    ) -> Result<Option<Arc<VertexHashes>>> {
        if let Some(cached) = self.0.hash_cache.get(blob, span.number) {
            return Ok(Some(cached));
        }
        let hashes = self.stored_vertex_hashes(blob, span).await?;
        Ok(hashes.inspect(|hashes| self.0.hash_cache.insert(blob, span.number, hashes.clone())))
    }

    /// The same past the cache, which a scrub would otherwise empty.
    pub async fn stored_vertex_hashes(
        &self,
        blob: BlobName,
        span: &CodewordSpan,
    ) -> Result<Option<Arc<VertexHashes>>> {
        let select = sqlx::query("SELECT hashes FROM vertex_hashes WHERE blob = $1 AND codeword = $2");
        let rows = self.fetch(select.bind(blob.to_string()).bind(span.number as i64)).await?;
        let bytes: Option<Vec<u8>> = rows.first().map(|row| row.try_get(0)).transpose()?;
        Ok(bytes.and_then(|bytes| VertexHashes::from_bytes(&bytes, span.code.spec().vertices)).map(Arc::new))
    }

    /// Nothing is stored if the blob has no row. The cache has them even if this fails.
    pub async fn set_vertex_hashes(
        &self,
        blob: BlobName,
        codeword: usize,
        hashes: Arc<VertexHashes>,
    ) -> Result<()> {
        self.0.hash_cache.insert(blob, codeword, hashes.clone());
        self.execute(upsert(blob, codeword, &hashes)).await.map(drop)
    }
}

impl Change<'_> {
    pub(super) async fn add_vertex_hashes(&mut self, blob: BlobName, held: &HeldHashes) -> Result<()> {
        for (codeword, hashes) in (held.first..).zip(&held.codewords) {
            self.execute(upsert(blob, codeword, hashes)).await?;
        }
        Ok(())
    }
}

fn upsert(blob: BlobName, codeword: usize, hashes: &VertexHashes) -> Query<'_> {
    let upsert = sqlx::query(
        "INSERT INTO vertex_hashes (blob, codeword, hashes) SELECT version, $2, $3 FROM blobs WHERE version = $1
         ON CONFLICT (blob, codeword) DO UPDATE SET hashes = excluded.hashes",
    );
    upsert.bind(blob.to_string()).bind(codeword as i64).bind(hashes.as_bytes())
}
