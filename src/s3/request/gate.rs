//! Who may call, and whether there is room: the checks between the signature and the operation.

use std::sync::Arc;

use futures_util::StreamExt;
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::{S3Result, s3_error};
use tokio::sync::Semaphore;

use super::{Digests, Exchange, Payload, unsupported};
use crate::blob::Metadata;
use crate::config::Config;
use crate::s3::Settings;
use crate::s3::error::Refusal;
use crate::service::{Inspector, ServiceError, blocking};

/// Enough for a list of 10,000 parts with their checksums, or of 1,000 long keys.
pub const MAX_DOCUMENT_BYTES: usize = 2 << 20;

#[derive(Clone)]
pub struct Gate {
    pub config: Arc<Config>,
    pub settings: Settings,
    pub requests: Arc<Semaphore>,
}

#[async_trait::async_trait]
impl S3Auth for Gate {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        match self.settings.access_key.matches(access_key) {
            true => Ok(self.settings.secret_key.clone().reveal().into()),
            false => Err(s3_error!(InvalidAccessKeyId, "this server does not know the access key")),
        }
    }
}

#[async_trait::async_trait]
impl S3Access for Gate {
    async fn check(&self, context: &mut S3AccessContext<'_>) -> S3Result<()> {
        if context.credentials().is_none() {
            return Err(s3_error!(AccessDenied, "every request must be signed"));
        }
        let exchange = Exchange::of(context.extensions_mut());
        let operation = exchange.operation.get_or_init(|| context.s3_op().name().into()).as_str();
        let place =
            self.requests.clone().try_acquire_owned().map_err(|_| ServiceError::Busy("max_requests"))?;
        exchange.admission.get_or_init(|| (place, self.settings.secret_key.clone()));
        unsupported::check(&exchange, operation, self.config.key_file.is_some())?;
        match operation {
            "PutObject" | "UploadPart" => Ok(()),
            _ if context.method().is_safe() => Ok(()),
            // There the checksums in the headers are the object's.
            _ => self.read_document(&exchange, operation != "CompleteMultipartUpload").await,
        }
    }
}

impl Gate {
    async fn read_document(&self, exchange: &Arc<Exchange>, has_checksums: bool) -> S3Result<()> {
        let (refusal, patience) = (Refusal::default(), self.config.idle_timeout);
        let digests = Digests::new(Metadata::new(), None, &refusal);
        let Payload { size, mut body, mut digests } = Payload::of(exchange, digests, has_checksums)?;
        let too_long =
            || s3_error!(MaxMessageLengthExceeded, "a request's XML may have {MAX_DOCUMENT_BYTES} bytes");
        let mut document = Vec::new();
        while let Some(bytes) =
            tokio::time::timeout(patience, body.next()).await.map_err(|_| ServiceError::Stalled(patience))?
        {
            let bytes =
                bytes.map_err(|error| refusal.explain(ServiceError::Interrupted(error.to_string())))?;
            if document.len() + bytes.len() > MAX_DOCUMENT_BYTES {
                return Err(too_long());
            }
            document.extend_from_slice(&bytes);
        }
        if !document.is_empty()
            && (size.is_none() || exchange.headers.contains_key("x-amz-decoded-content-length"))
        {
            return Err(s3_error!(
                MissingContentLength,
                "XML must be sent in one piece, with its Content-Length"
            ));
        }
        let verify = move || {
            digests.update(&document);
            Box::new(digests).finish().map(|_| document)
        };
        let document = blocking(verify).await?;
        *exchange.document.lock() = Some(document.map_err(|error| refusal.explain(error))?.into());
        Ok(())
    }
}
