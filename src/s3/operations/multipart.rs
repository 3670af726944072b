//! A multipart upload, up to its completion.

use s3s::dto::*;
use s3s::{S3Result, s3_error};

use super::{Answer, Call, answer, initiator, owner, page};
use crate::blob::{Manifest, Metadata};
use crate::catalog::{BlobEntry, PendingUpload, StagedPart};
use crate::s3::checksum::{ALGORITHM_FIELD, Algorithm, TYPE_FIELD, with_checksums};
use crate::s3::error::Refusal;
use crate::s3::metadata::{class_of, described_by, part_etag, timestamp};
use crate::s3::names::object_id;
use crate::s3::request::{Digests, Payload};
use crate::service::{self, MAX_PARTS, ServiceError};

pub async fn create(
    call: Call<'_>,
    input: CreateMultipartUploadInput,
) -> Answer<CreateMultipartUploadOutput> {
    call.bucket(&input.bucket).await?;
    let mut metadata = described_by(&call.exchange.headers)?;
    match (call.exchange.header(ALGORITHM_FIELD), call.exchange.header(TYPE_FIELD)) {
        (None, None) => {}
        (None, Some(_)) => return Err(s3_error!(InvalidRequest, "a checksum's type needs its algorithm")),
        (Some(name), wanted) => {
            let algorithm = Algorithm::named(&name)?;
            let kind =
                algorithm.types().iter().find(|kind| wanted.as_ref().is_none_or(|wanted| wanted == *kind));
            let kind =
                kind.ok_or_else(|| s3_error!(InvalidRequest, "{} cannot have that type", algorithm.name()))?;
            metadata.extend([
                (ALGORITHM_FIELD.into(), algorithm.name().into()),
                (TYPE_FIELD.into(), kind.to_string()),
            ]);
        }
    }
    let upload = call
        .service
        .parts
        .begin(object_id(&input.bucket, &input.key)?, metadata, call.attributes(&input.bucket).await?)
        .await?;
    answer(CreateMultipartUploadOutput {
        bucket: Some(input.bucket),
        key: Some(input.key),
        upload_id: Some(upload.name.to_string()),
        server_side_encryption: call.encryption(),
        checksum_algorithm: upload.metadata.get(ALGORITHM_FIELD).cloned().map(Into::into),
        checksum_type: upload.metadata.get(TYPE_FIELD).cloned().map(Into::into),
        ..Default::default()
    })
}

pub async fn upload_part(call: Call<'_>, input: UploadPartInput) -> Answer<UploadPartOutput> {
    let (upload, refusal) =
        (find(&call, &input.bucket, &input.key, &input.upload_id).await?, Refusal::default());
    let payload = Payload::of(&call.exchange, digests(&upload, &refusal)?, true)?;
    let part = stage(&call, upload, part_number(input.part_number)?, payload, &refusal).await?;
    answer(with_checksums!(
        &part.metadata,
        UploadPartOutput { e_tag: part_etag(&part.metadata), server_side_encryption: call.encryption() }
    ))
}

pub async fn list_parts(call: Call<'_>, input: ListPartsInput) -> Answer<ListPartsOutput> {
    let upload = find(&call, &input.bucket, &input.key, &input.upload_id).await?;
    let (after, limit) = (input.part_number_marker.unwrap_or(0).max(0), page::limit(input.max_parts)?);
    let mut parts = call.service.parts.parts(&upload, after as u32, limit + 1).await?;
    let is_truncated = parts.len() > limit && limit > 0;
    parts.truncate(limit);
    let describe = |StagedPart { number, blob: BlobEntry { manifest, .. } }: &StagedPart| {
        with_checksums!(
            &manifest.metadata,
            Part {
                part_number: Some(*number as i32),
                e_tag: part_etag(&manifest.metadata),
                size: Some(manifest.size as i64),
                last_modified: timestamp(manifest.created / 1_000_000),
            }
        )
    };
    answer(ListPartsOutput {
        bucket: Some(input.bucket),
        key: Some(input.key),
        upload_id: Some(input.upload_id),
        part_number_marker: Some(after),
        next_part_number_marker: parts.last().map(|part| part.number as i32),
        max_parts: Some(limit as i32),
        is_truncated: Some(is_truncated),
        parts: Some(parts.iter().map(describe).collect()),
        initiator: initiator(),
        owner: owner(),
        storage_class: class_of(&upload.metadata),
        checksum_algorithm: upload.metadata.get(ALGORITHM_FIELD).cloned().map(Into::into),
        checksum_type: upload.metadata.get(TYPE_FIELD).cloned().map(Into::into),
        ..Default::default()
    })
}

pub async fn abort(call: Call<'_>, input: AbortMultipartUploadInput) -> Answer<AbortMultipartUploadOutput> {
    let upload = find(&call, &input.bucket, &input.key, &input.upload_id).await?;
    call.service.parts.give_up(upload).await?;
    answer(AbortMultipartUploadOutput::default())
}

pub async fn find(call: &Call<'_>, bucket: &str, key: &str, name: &str) -> S3Result<PendingUpload> {
    call.bucket(bucket).await?;
    let name = name.parse().map_err(|_| ServiceError::NoSuchUpload)?;
    Ok(call.service.parts.pending(&object_id(bucket, key)?, name).await?)
}

/// The checksum that every part of the upload gets, if there is one.
pub fn algorithm_of(upload: &PendingUpload) -> S3Result<Option<Algorithm>> {
    upload.metadata.get(ALGORITHM_FIELD).map(|name| Algorithm::named(name)).transpose()
}

pub fn digests(upload: &PendingUpload, refusal: &Refusal) -> S3Result<Digests> {
    Ok(Digests::new(Metadata::new(), algorithm_of(upload)?, refusal))
}

pub fn part_number(number: i32) -> S3Result<u32> {
    let number = u32::try_from(number).ok().filter(|number| (1..=MAX_PARTS).contains(number));
    number.ok_or_else(|| s3_error!(InvalidArgument, "a part's number is from 1 to {MAX_PARTS}"))
}

pub async fn stage(
    call: &Call<'_>,
    upload: PendingUpload,
    number: u32,
    Payload { size, body, digests }: Payload,
    refusal: &Refusal,
) -> S3Result<Manifest> {
    let body = call.exchange.while_allowed(body, refusal);
    let part = service::Part { number, size, body, inspector: Box::new(digests) };
    call.service.parts.stage(upload, part).await.map_err(|error| refusal.explain(error))
}
