//! Writing a whole object.

use s3s::S3Result;
use s3s::dto::*;

use super::{Answer, Call, answer, shown_version};
use crate::attributes::Attributes;
use crate::catalog::{Condition, Head};
use crate::id::MessageId;
use crate::s3::checksum::with_checksums;
use crate::s3::conditions::Conditions;
use crate::s3::error::Refusal;
use crate::s3::metadata::{described_by, etag};
use crate::s3::names::object_id;
use crate::s3::request::{Digests, Payload};
use crate::service::{ReservedVersion, Upload};

pub async fn put(call: Call<'_>, input: PutObjectInput) -> Answer<PutObjectOutput> {
    let (id, refusal) = (object_id(&input.bucket, &input.key)?, Refusal::default());
    let digests = Digests::new(described_by(&call.exchange.headers)?, None, &refusal);
    let payload = Payload::of(&call.exchange, digests, true)?;
    let condition = Conditions::on_target(&call.exchange).for_change(&refusal);
    let head =
        store(&call, (id, call.attributes(&input.bucket).await?), None, payload, condition, &refusal).await?;
    answer(with_checksums!(
        &head.metadata,
        PutObjectOutput {
            e_tag: etag(&head),
            version_id: shown_version(&head),
            server_side_encryption: call.encryption()
        }
    ))
}

pub async fn store(
    call: &Call<'_>,
    (id, attributes): (MessageId, Attributes),
    version: Option<ReservedVersion>,
    Payload { size, body, digests }: Payload,
    condition: Condition,
    refusal: &Refusal,
) -> S3Result<Head> {
    let inspector = Box::new(digests);
    let upload = Upload {
        version,
        pack: true,
        condition,
        needs_bucket: true,
        attributes,
        inspector,
        ..Upload::new(id, size, call.exchange.while_allowed(body, refusal))
    };
    Ok(call.service.uploads.store(upload).await.map_err(|error| refusal.explain(error))?.entry.head)
}
