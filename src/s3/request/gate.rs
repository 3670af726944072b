//! Between a request's signature and its operation: whether there is room, and the XML that it sends.

use std::sync::Arc;

use axum::http::Method;
use bytes::Bytes;
use futures_util::StreamExt;
use s3s::{S3Result, s3_error};

use super::{Digests, Exchange, Payload, xml};
use crate::blob::Metadata;
use crate::s3::error::Refusal;
use crate::service::{Inspector, Service, ServiceError, blocking};

/// Enough for a list of 10,000 parts with their checksums, or of 1,000 long keys.
const MAX_DOCUMENT_BYTES: usize = 2 << 20;

/// A document is held as it came, as plain XML, and parsed.
const DOCUMENT_COPIES: usize = 4;

/// A document up to this size is checked sooner than another thread could be woken.
const SMALL_DOCUMENT_BYTES: usize = 4 << 10;

#[derive(Debug, Clone)]
pub struct Gate {
    pub service: Arc<Service>,
}

impl Gate {
    /// Returns the request's document, which is empty if it has none.
    pub async fn admit(&self, exchange: &Arc<Exchange>) -> S3Result<Bytes> {
        let is_stranger = exchange.caller().is_stranger();
        let place = self.service.places.take(is_stranger)?;
        let bucket = exchange.visit.bucket.as_deref().unwrap_or_default();
        if is_stranger && !exchange.method.is_safe() && !exchange.permit.is_open_to_strangers(bucket).await? {
            return Err(s3_error!(AccessDenied, "every change must be signed"));
        }
        exchange.admission.get_or_init(|| place);
        exchange.host.check_unambiguous(&self.service, &exchange.path).await?;
        if !exchange.has_document() {
            return Ok(Bytes::new());
        }
        let document = self.read_document(exchange).await?;
        exchange.permit.confirm().await?;
        Ok(document)
    }

    async fn read_document(&self, exchange: &Arc<Exchange>) -> S3Result<Bytes> {
        let refusal = Refusal::default();
        let patience = self.service.config.idle_timeout;
        // The checksums in the headers of a completion are the object's.
        let has_checksums = exchange.query.get("uploadId").is_none();
        let digests = Digests::new(Metadata::new(), None, &refusal);
        let Payload { size, mut body, mut digests } = Payload::of(exchange, digests, has_checksums)?;
        let too_long =
            || s3_error!(MaxMessageLengthExceeded, "a request's XML may have {MAX_DOCUMENT_BYTES} bytes");
        if size.is_some_and(|size| size > MAX_DOCUMENT_BYTES as u64) {
            return Err(too_long());
        }
        let most = size.map_or(MAX_DOCUMENT_BYTES, |size| size as usize);
        let (mut document, mut memory) =
            (Vec::new(), self.service.uploads.memory_up_to(DOCUMENT_COPIES * most));
        while let Some(bytes) =
            tokio::time::timeout(patience, body.next()).await.map_err(|_| ServiceError::Stalled(patience))?
        {
            let bytes =
                bytes.map_err(|error| refusal.explain(ServiceError::Interrupted(error.to_string())))?;
            if document.len() + bytes.len() > MAX_DOCUMENT_BYTES {
                return Err(too_long());
            }
            document.extend_from_slice(&bytes);
            if document.len() > SMALL_DOCUMENT_BYTES {
                memory.grow_to(DOCUMENT_COPIES * document.len()).await?;
            }
        }
        if size.is_some_and(|size| size != document.len() as u64) {
            return Err(s3_error!(IncompleteBody, "the body does not have the length that was announced"));
        }
        let is_small = document.len() <= SMALL_DOCUMENT_BYTES;
        let is_xml = exchange.method != Method::DELETE && exchange.query.get("policy").is_none();
        let check = move || -> S3Result<Bytes> {
            digests.update(&document);
            Box::new(digests).finish().map_err(|error| refusal.explain(error))?;
            Ok(if is_xml { xml::simplify(&document)?.into() } else { document.into() })
        };
        let document = if is_small { check()? } else { blocking(check).await?? };
        Ok(exchange.document.get_or_init(|| (document, memory)).0.clone())
    }
}
