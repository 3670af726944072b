//! Copying, which reads the source and writes it anew.

use std::ops::Range;
use std::sync::Arc;

use futures_util::TryStreamExt;
use s3s::dto::{
    CopyObjectInput, CopyObjectOutput, CopyObjectResult, CopyPartResult, CopySource, MetadataDirective,
    TaggingDirective, UploadPartCopyInput, UploadPartCopyOutput,
};
use s3s::{S3Result, s3_error};

use super::{Answer, Call, answer, multipart, read, shown_version, write};
use crate::catalog::{Condition, Which};
use crate::s3::checksum::{ALGORITHM_FIELD, Algorithm, with_checksums};
use crate::s3::conditions::Conditions;
use crate::s3::error::Refusal;
use crate::s3::metadata::{described_by, etag, is_descriptive, part_etag, timestamp};
use crate::s3::names::{object_id, which};
use crate::s3::request::{Digests, Payload};
use crate::service::{OpenMessage, Right};

pub async fn object(call: Call<'_>, input: CopyObjectInput) -> Answer<CopyObjectOutput> {
    call.bucket(&input.bucket).await?;
    let (id, mut attributes) = (object_id(&input.bucket, &input.key)?, call.attributes(&input.bucket).await?);
    let ((source, which), refusal) = (open_source(&call, &input.copy_source).await?, Refusal::default());
    match input.tagging_directive.as_ref().map_or(TaggingDirective::COPY, |directive| directive.as_str()) {
        TaggingDirective::REPLACE => {}
        // The public may read an object, but not its tags.
        TaggingDirective::COPY if !may_read_tags(&call, &source) => attributes.tags.clear(),
        TaggingDirective::COPY => attributes.tags = source.head.attributes.tags.clone(),
        _ => return Err(s3_error!(InvalidArgument, "the tagging directive must be COPY or REPLACE")),
    }
    let copy_source_version_id = shown_version(&source.head);
    let wanted = call.exchange.header(ALGORITHM_FIELD).map(|name| Algorithm::named(&name)).transpose()?;
    let mut metadata = source.head.metadata.clone();
    let algorithm = wanted.or(Algorithm::ALL.into_iter().find(|had| had.value_in(&metadata).is_some()));
    let is_change = wanted.is_some()
        || input.server_side_encryption.is_some()
        || input.storage_class.is_some()
        || which != Which::Current;
    match input.metadata_directive.as_ref().map_or(MetadataDirective::COPY, |directive| directive.as_str()) {
        MetadataDirective::REPLACE => metadata = described_by(&call.exchange.headers)?,
        MetadataDirective::COPY if source.head.id == id && !is_change => {
            return Err(s3_error!(
                InvalidRequest,
                "a copy of an object to itself must replace its metadata, or name an encryption or a storage class"
            ));
        }
        MetadataDirective::COPY => metadata.retain(|name, _| is_descriptive(name)),
        _ => return Err(s3_error!(InvalidArgument, "the metadata directive must be COPY or REPLACE")),
    }
    let condition = Conditions::on_target(&call.exchange).for_change(&refusal);
    let undisturbed = call.service.index.undisturbed(&id, &source.head, which).await?;
    let condition = condition.and(explained(undisturbed, refusal.clone()));
    let (whole, digests) = (0..source.head.size, Digests::new(metadata, algorithm, &refusal));
    let payload = payload(&call, source, whole, digests, &refusal).await?;
    let head = write::store(&call, (id, attributes), payload, condition, &refusal).await?;
    let result = with_checksums!(
        &head.metadata,
        CopyObjectResult { e_tag: etag(&head), last_modified: timestamp(head.modified) }
    );
    answer(CopyObjectOutput {
        copy_object_result: Some(result),
        version_id: shown_version(&head),
        copy_source_version_id,
        server_side_encryption: call.encryption(),
        ..Default::default()
    })
}

pub async fn part(call: Call<'_>, input: UploadPartCopyInput) -> Answer<UploadPartCopyOutput> {
    let upload = multipart::find(&call, &input.bucket, &input.key, &input.upload_id).await?;
    let ((source, _), refusal) = (open_source(&call, &input.copy_source).await?, Refusal::default());
    let (size, copy_source_version_id) = (source.head.size, shown_version(&source.head));
    let range = input.copy_source_range.map_or(Ok(0..size), |range| source_range(&range, size))?;
    let payload = payload(&call, source, range, multipart::digests(&upload, &refusal)?, &refusal).await?;
    let part = multipart::stage(&call, upload, input.part_number, payload, &refusal).await?;
    let (e_tag, written) = (part_etag(&part.metadata), timestamp(part.created / 1_000_000));
    let result = with_checksums!(&part.metadata, CopyPartResult { e_tag: e_tag, last_modified: written });
    answer(UploadPartCopyOutput {
        copy_part_result: Some(result),
        copy_source_version_id,
        server_side_encryption: call.encryption(),
        ..Default::default()
    })
}

/// Tells the client why, if the target has changed.
fn explained(unchanged: Condition, refusal: Refusal) -> Condition {
    Condition::new(move |current| {
        let holds = unchanged.holds(current);
        if !holds {
            refusal.note(s3_error!(
                OperationAborted,
                "the target changed while it was being copied to; try again"
            ));
        }
        holds
    })
}

fn may_read_tags(call: &Call<'_>, source: &OpenMessage) -> bool {
    source
        .head
        .id
        .as_object()
        .is_some_and(|(bucket, key)| call.exchange.caller().may(Right::Read, bucket, key))
}

async fn open_source(call: &Call<'_>, source: &CopySource) -> S3Result<(Arc<OpenMessage>, Which)> {
    let CopySource::Bucket { bucket, key, version_id } = source else {
        return Err(s3_error!(NotImplemented, "access points are not supported"));
    };
    let wanted = (bucket.clone(), key.clone(), version_id.is_some());
    call.exchange
        .demand(move |exchange| exchange.caller().require_reading(&wanted.0, &wanted.1, wanted.2))?;
    let (source, conditions) =
        (call.open(bucket, key, version_id.as_deref()).await?, Conditions::on_source(&call.exchange));
    conditions.check_expectation(&source.head)?;
    if conditions.is_cached(&source.head) {
        return Err(s3_error!(PreconditionFailed, "the source has not changed"));
    }
    Ok((source, which(version_id.as_deref())?))
}

fn source_range(text: &str, size: u64) -> S3Result<Range<u64>> {
    match s3s::dto::Range::parse(text) {
        Ok(s3s::dto::Range::Int { first, last: Some(last) }) if last < size => Ok(first..last + 1),
        Ok(s3s::dto::Range::Int { last: Some(_), .. }) => {
            Err(s3_error!(InvalidRange, "the source has only {size} bytes"))
        }
        _ => Err(s3_error!(InvalidArgument, "x-amz-copy-source-range must have the form bytes=first-last")),
    }
}

/// If the source fails midway, the client learns that, and not that its own body broke off.
async fn payload(
    call: &Call<'_>,
    source: Arc<OpenMessage>,
    range: Range<u64>,
    digests: Digests,
    refusal: &Refusal,
) -> S3Result<Payload> {
    let (size, refusal) = (Some(range.end - range.start), refusal.clone());
    let turn = call.service.downloads.turn_to_copy(range.end - range.start).await?;
    let body = read::bytes(call, source, range).await?.map_err(move |error| {
        let _held = &turn;
        refusal.note(error.into())
    });
    Ok(Payload { size, body: Box::pin(body), digests })
}
