//! Writing a whole object.

use s3s::S3Result;
use s3s::dto::*;

use super::{Answer, Call, answer};
use crate::blob::CodeRequest;
use crate::catalog::{Condition, Head};
use crate::id::MessageId;
use crate::s3::checksum::with_checksums;
use crate::s3::conditions::Conditions;
use crate::s3::error::Refusal;
use crate::s3::metadata::{described_by, etag};
use crate::s3::names::object_id;
use crate::s3::request::{Digests, Payload};
use crate::service::Upload;

pub async fn put(call: Call<'_>, input: PutObjectInput) -> Answer<PutObjectOutput> {
    let (id, refusal) = (object_id(&input.bucket, &input.key)?, Refusal::default());
    let digests = Digests::new(described_by(&call.exchange.headers)?, None, &refusal);
    let payload = Payload::of(&call.exchange, digests, true)?;
    let condition = Conditions::on_target(&call.exchange).for_change(&refusal);
    let head = store(&call, (call.bucket(&input.bucket).await?, id), payload, condition, &refusal).await?;
    answer(with_checksums!(
        &head.metadata,
        PutObjectOutput { e_tag: etag(&head), server_side_encryption: call.encryption() }
    ))
}

pub async fn store(
    call: &Call<'_>,
    (bucket, id): (MessageId, MessageId),
    Payload { size, body, digests }: Payload,
    condition: Condition,
    refusal: &Refusal,
) -> S3Result<Head> {
    let upload = Upload {
        id,
        code: CodeRequest::default(),
        seal: None,
        size,
        condition,
        body,
        inspector: Box::new(digests),
    };
    let stored = call.service.uploads.store_in(Some(bucket), upload).await;
    Ok(stored.map_err(|error| refusal.explain(error))?.head)
}
