//! Copying, which shares the blobs of the source where it can, and otherwise writes the bytes anew.

use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::TryStreamExt;
use s3s::dto::{
    CopyObjectInput, CopyObjectOutput, CopyObjectResult, CopyPartResult, CopySource, MetadataDirective,
    TaggingDirective, UploadPartCopyInput, UploadPartCopyOutput,
};
use s3s::{S3Result, s3_error};

use super::{Answer, Call, answer, multipart, read, shown_version, write};
use crate::blob::Metadata;
use crate::catalog::{Condition, Head, Which};
use crate::policy::Action;
use crate::s3::checksum::{ALGORITHM_FIELD, Algorithm, with_checksums};
use crate::s3::conditions::Conditions;
use crate::s3::error::Refusal;
use crate::s3::metadata::{
    ETAG, class_asked_by, described_by, etag, is_checksum, is_descriptive, part_etag, timestamp,
};
use crate::s3::names::{object_id, which};
use crate::s3::request::{Digests, Payload, needs};
use crate::service::{Duplicate, OpenMessage};

pub async fn object(call: Call<'_>, input: CopyObjectInput) -> Answer<CopyObjectOutput> {
    call.bucket(&input.bucket).await?;
    let (id, mut attributes) = (object_id(&input.bucket, &input.key)?, call.attributes(&input.bucket).await?);
    let ((source, which), refusal) = (open_source(&call, &input.copy_source).await?, Refusal::default());
    match input.tagging_directive.as_ref().map_or(TaggingDirective::COPY, |directive| directive.as_str()) {
        TaggingDirective::REPLACE => {}
        // The public may read an object, but not its tags.
        TaggingDirective::COPY
            if !call.exchange.permit.may_on(Action::GetObjectTagging, &source.head, which) =>
        {
            attributes.tags.clear()
        }
        TaggingDirective::COPY => attributes.tags = source.head.attributes.tags.clone(),
        _ => return Err(s3_error!(InvalidArgument, "the tagging directive must be COPY or REPLACE")),
    }
    needs::demand_copied_tags(&call.exchange, &input.bucket, &input.key, &attributes.tags).await?;
    let copy_source_version_id = shown_version(&source.head);
    let version = call.service.uploads.reserve_version();
    call.foretell_version(&input.bucket, version.id()).await?;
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
    metadata.extend(class_asked_by(&call.exchange.headers)?);
    let condition = Conditions::on_target(&call.exchange).for_change(&refusal);
    let undisturbed = call.service.index.undisturbed(&id, &source.head, which).await?;
    let condition = condition.and(explained(undisturbed, refusal.clone()));
    let shared = match with_digests_of(&source.head, metadata.clone(), algorithm) {
        Some(metadata) => {
            let (id, attributes, condition) = (id.clone(), attributes.clone(), condition.clone());
            let sharing = call.service.copies.share(
                source.clone(),
                Duplicate { id, version: Some(version.id()), metadata, attributes, condition },
            );
            sharing.await.map_err(|error| refusal.explain(error))?
        }
        None => None,
    };
    let head = match shared {
        Some(head) => head,
        None => {
            let (whole, digests) = (0..source.head.size, Digests::new(metadata, algorithm, &refusal));
            let payload = payload(&call, source, whole, digests, &refusal).await?;
            write::store(&call, (id, attributes), Some(version), payload, condition, &refusal).await?
        }
    };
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
    let (number, algorithm) = (multipart::part_number(input.part_number)?, multipart::algorithm_of(&upload)?);
    let is_digested = |known: &&Metadata| {
        known.contains_key(ETAG) && algorithm.is_none_or(|algorithm| algorithm.value_in(known).is_some())
    };
    let metadata = match source.blob_metadata(&range).filter(is_digested) {
        Some(known) if call.service.parts.share(upload.clone(), number, &source, &range).await? => {
            known.clone()
        }
        _ => {
            let payload =
                payload(&call, source, range, multipart::digests(&upload, &refusal)?, &refusal).await?;
            multipart::stage(&call, upload, number, payload, &refusal).await?.metadata
        }
    };
    let now = Some(SystemTime::now().into());
    let result =
        with_checksums!(&metadata, CopyPartResult { e_tag: part_etag(&metadata), last_modified: now });
    answer(UploadPartCopyOutput {
        copy_part_result: Some(result),
        copy_source_version_id,
        server_side_encryption: call.encryption(),
        ..Default::default()
    })
}

/// A copy's description with its source's ETag and checksums, unless one that it needs is lacking.
fn with_digests_of(source: &Head, mut described: Metadata, algorithm: Option<Algorithm>) -> Option<Metadata> {
    let digests = source.metadata.iter().filter(|(name, _)| *name == ETAG || is_checksum(name));
    described.extend(digests.map(|(name, value)| (name.clone(), value.clone())));
    let has_checksum = algorithm.is_none_or(|algorithm| algorithm.value_in(&described).is_some());
    (has_checksum && described.contains_key(ETAG)).then_some(described)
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

async fn open_source(call: &Call<'_>, source: &CopySource) -> S3Result<(Arc<OpenMessage>, Which)> {
    let CopySource::Bucket { bucket, key, version_id } = source else {
        return Err(s3_error!(NotImplemented, "access points are not supported"));
    };
    let (source, conditions) =
        (call.open(bucket, key, version_id.as_deref()).await?, Conditions::on_source(&call.exchange));
    conditions.check_expectation(&source.head)?;
    if conditions.is_cached(&source.head) {
        return Err(s3_error!(PreconditionFailed, "the source has not changed"));
    }
    shown_version(&source.head)
        .into_iter()
        .for_each(|id| call.exchange.visit.foretell("x-amz-copy-source-version-id", id));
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
