//! What `s3s` is given in place of a request: in path style, unsigned, and with only what it is to parse.

use std::sync::Arc;

use axum::http::Request;
use bytes::Bytes;
use percent_encoding::utf8_percent_encode;
use s3s::access::{S3Access, S3AccessContext};
use s3s::dto::*;
use s3s::{HttpRequest, S3Request, S3Result, s3_error};

use super::details::{note_document, note_head};
use super::query::ESCAPED;
use super::{Exchange, needs, unsupported};
use crate::service::Service;

/// By the beginning of their names, the `x-amz-` headers that we read ourselves, as we do all others.
const WITHHELD: [&str; 7] = [
    "checksum-",
    "content-sha256",
    "copy-source-if-",
    "decoded-content-length",
    "meta-",
    "object-lock-",
    "security-token",
];

/// Called by `s3s` once it knows which operation a request is for.
pub struct Routed {
    pub service: Arc<Service>,
}

/// Marks a request that is routed only to learn its operation's name.
#[derive(Clone)]
struct Refused;

/// Without a document, which may be empty, the operation is named and not carried out.
pub fn stand_in(exchange: &Arc<Exchange>, document: Option<Bytes>) -> S3Result<HttpRequest> {
    let escape = |text| utf8_percent_encode(text, ESCAPED);
    let parameters = exchange.query.proper().filter(|(name, _)| !name.starts_with("response-"));
    let query = Vec::from_iter(parameters.map(|(name, value)| format!("{}={}", escape(name), escape(value))));
    let mut request = Request::builder()
        .method(&exchange.method)
        .uri(format!("{}?{}", exchange.path, query.join("&")))
        .extension(exchange.clone());
    for (name, value) in &exchange.headers {
        let rest = name.as_str().strip_prefix("x-amz-");
        if rest.is_some_and(|rest| !WITHHELD.iter().any(|withheld| rest.starts_with(withheld))) {
            request = request.header(name, value);
        }
    }
    if document.is_none() {
        request = request.extension(Refused);
    }
    request.body(document.unwrap_or_default().into()).map_err(|error| s3_error!(InvalidURI, "{error}"))
}

#[async_trait::async_trait]
impl S3Access for Routed {
    async fn check(&self, context: &mut S3AccessContext<'_>) -> S3Result<()> {
        let exchange = Exchange::of(context.extensions_mut());
        let operation = context.s3_op().name().to_owned();
        exchange.visit.operation.get_or_init(|| operation.clone());
        if !exchange.caller().is_stranger() {
            note_head(&exchange);
        }
        if context.extensions_mut().get::<Refused>().is_some() {
            return Err(s3_error!(AccessDenied));
        }
        let path = context.s3_path();
        let [bucket, key] = [path.get_bucket_name(), path.get_object_key()].map(Option::unwrap_or_default);
        let demanded = needs::demand(&self.service, &exchange, &operation, bucket, key).await;
        if exchange.permit.has_found(bucket) {
            exchange.visit.note_that_bucket_exists();
        }
        demanded?;
        unsupported::check(&exchange, &operation, self.service.config.key_file.is_some())
    }

    async fn delete_objects(&self, request: &mut S3Request<DeleteObjectsInput>) -> S3Result<()> {
        let DeleteObjectsInput { bucket, delete, .. } = &request.input;
        needs::admit_deletions(&Exchange::of(&request.extensions), bucket, &delete.objects).await
    }

    async fn put_bucket_ownership_controls(
        &self,
        request: &mut S3Request<PutBucketOwnershipControlsInput>,
    ) -> S3Result<()> {
        note_document(request, Some(&request.input.ownership_controls))
    }

    async fn put_public_access_block(
        &self,
        request: &mut S3Request<PutPublicAccessBlockInput>,
    ) -> S3Result<()> {
        note_document(request, Some(&request.input.public_access_block_configuration))
    }

    async fn put_bucket_cors(&self, request: &mut S3Request<PutBucketCorsInput>) -> S3Result<()> {
        note_document(request, Some(&request.input.cors_configuration))
    }

    async fn put_bucket_lifecycle_configuration(
        &self,
        request: &mut S3Request<PutBucketLifecycleConfigurationInput>,
    ) -> S3Result<()> {
        let configuration = request.input.lifecycle_configuration.as_ref();
        note_document(request, configuration)?;
        let rules = configuration.map_or(&[][..], |configuration| &configuration.rules);
        needs::demand_expiries(&Exchange::of(&request.extensions), &request.input.bucket, rules).await
    }

    async fn put_bucket_tagging(&self, request: &mut S3Request<PutBucketTaggingInput>) -> S3Result<()> {
        note_document(request, Some(&request.input.tagging))
    }

    async fn put_bucket_versioning(&self, request: &mut S3Request<PutBucketVersioningInput>) -> S3Result<()> {
        note_document(request, Some(&request.input.versioning_configuration))
    }

    async fn put_object_legal_hold(&self, request: &mut S3Request<PutObjectLegalHoldInput>) -> S3Result<()> {
        note_document(request, request.input.legal_hold.as_ref())
    }

    async fn put_object_lock_configuration(
        &self,
        request: &mut S3Request<PutObjectLockConfigurationInput>,
    ) -> S3Result<()> {
        note_document(request, request.input.object_lock_configuration.as_ref())
    }

    async fn put_object_retention(&self, request: &mut S3Request<PutObjectRetentionInput>) -> S3Result<()> {
        note_document(request, request.input.retention.as_ref())
    }

    async fn put_object_tagging(&self, request: &mut S3Request<PutObjectTaggingInput>) -> S3Result<()> {
        note_document(request, Some(&request.input.tagging))
    }
}
