//! Completing a multipart upload.

use std::collections::BTreeMap;
use std::sync::Arc;

use md5::{Digest, Md5};
use s3s::dto::{CompleteMultipartUploadInput, CompleteMultipartUploadOutput, CompletedPart};
use s3s::{S3Result, s3_error};

use super::{Answer, Call, answer, encryption, multipart, shown_version};
use crate::attributes::Attributes;
use crate::blob::Metadata;
use crate::catalog::{Head, PendingUpload, StagedPart};
use crate::name::VersionId;
use crate::s3::checksum::{self, ALGORITHM_FIELD, Algorithm, FULL_OBJECT, TYPE_FIELD, with_checksums};
use crate::s3::conditions::Conditions;
use crate::s3::error::Refusal;
use crate::s3::metadata::{ETAG, etag};
use crate::s3::names::object_id;
use crate::s3::request::Exchange;
use crate::service::{Completion, MAX_PARTS, MIN_PART_BYTES, ServiceError, blocking};

pub async fn complete(
    call: Call<'_>,
    mut input: CompleteMultipartUploadInput,
) -> Answer<CompleteMultipartUploadOutput> {
    let listed = input.multipart_upload.take().and_then(|list| list.parts).unwrap_or_default();
    if listed.is_empty() {
        return Err(s3_error!(MalformedXML, "an upload needs at least one part"));
    }
    let tags: Vec<String> = listed.iter().map(|part| tag_of(part).to_owned()).collect();
    let head = match attempt(&call, &input, listed).await {
        Ok(head) => head,
        Err(error) => completed_before(&call, &input, &tags).await?.ok_or(error)?,
    };
    // Its first parts may be older than the server's key.
    let is_sealed = call.encryption().is_some()
        && call
            .service
            .index
            .find(&head.id)
            .await
            .is_ok_and(|object| object.head == head && object.is_sealed());
    answer(with_checksums!(
        &head.metadata,
        CompleteMultipartUploadOutput {
            e_tag: etag(&head),
            version_id: shown_version(&head),
            checksum_type: head.metadata.get(TYPE_FIELD).cloned().map(Into::into),
            location: Some(call.exchange.location.clone()),
            server_side_encryption: encryption(is_sealed),
            bucket: Some(input.bucket),
            key: Some(input.key),
        }
    ))
}

async fn attempt(
    call: &Call<'_>,
    input: &CompleteMultipartUploadInput,
    listed: Vec<CompletedPart>,
) -> S3Result<Head> {
    let (uploads, refusal) = (&call.service.parts, Refusal::default());
    let upload = multipart::find(call, &input.bucket, &input.key, &input.upload_id).await?;
    call.foretell_version(&input.bucket, VersionId::of_upload(upload.name)).await?;
    check_nothing_is_added(&call.attributes(&input.bucket).await?, &upload.attributes)?;
    let staged = uploads
        .parts(&upload, 0, MAX_PARTS as usize)
        .await?
        .into_iter()
        .map(|part| (part.number, part))
        .collect();
    let (exchange, described) = (Arc::clone(&call.exchange), upload.clone());
    // Combining thousands of CRCs takes a while.
    let check = move || {
        choose(staged, &listed).and_then(|parts| Ok((describe(&exchange, described, &parts)?, parts)))
    };
    let (metadata, parts) = blocking(check).await??;
    let size: u64 = parts.iter().map(|part| part.blob.manifest.size).sum();
    if input.mpu_object_size.is_some_and(|claimed| claimed != size as i64) {
        return Err(s3_error!(
            InvalidRequest,
            "the parts have {size} bytes, which is not x-amz-mp-object-size"
        ));
    }
    let condition = Conditions::on_target(&call.exchange).for_change(&refusal);
    let completion = Completion { parts, metadata, condition };
    uploads.complete(upload, completion).await.map_err(|error| refusal.explain(error))
}

/// Some clients repeat the tags and locks with which they began. Any others would be lost.
fn check_nothing_is_added(asked: &Attributes, begun: &Attributes) -> S3Result<()> {
    let period =
        |attributes: &Attributes| attributes.retention.map(|retention| (retention.mode, retention.until));
    let is_repeated = (asked.tags.is_empty() || asked.tags == begun.tags)
        && (asked.acl == Default::default() || asked.acl == begun.acl)
        && (asked.retention.is_none() || period(asked) == period(begun))
        && (asked.legal_hold != Some(true) || begun.legal_hold == Some(true));
    is_repeated.then_some(()).ok_or_else(|| {
        s3_error!(
            InvalidRequest,
            "an upload gets its tags, locks and ACL when it is created, and not when it is completed"
        )
    })
}

/// A client that missed the answer asks again, perhaps while its first request is still running.
async fn completed_before(
    call: &Call<'_>,
    input: &CompleteMultipartUploadInput,
    tags: &[String],
) -> S3Result<Option<Head>> {
    let object = match call.service.index.find(&object_id(&input.bucket, &input.key)?).await {
        Err(ServiceError::NoSuchMessage(_)) => return Ok(None),
        found => found?,
    };
    let is_same_upload = object.parts().is_some_and(|(upload, _)| Ok(upload) == input.upload_id.parse());
    let has_same_parts = object.head.metadata.get(ETAG) == Some(&combined_etag(tags.iter()));
    Ok((is_same_upload && has_same_parts).then(|| object.head.clone()))
}

fn tag_of(part: &CompletedPart) -> &str {
    part.e_tag.as_ref().map_or("", |tag| tag.value().trim_matches('"'))
}

/// The staged parts that the client lists.
fn choose(mut staged: BTreeMap<u32, StagedPart>, listed: &[CompletedPart]) -> S3Result<Vec<StagedPart>> {
    if !listed.is_sorted_by(|first, second| first.part_number < second.part_number) {
        return Err(s3_error!(InvalidPartOrder, "the parts must be listed once each, in ascending order"));
    }
    let mut parts = Vec::new();
    for wanted in listed {
        let number = wanted.part_number.unwrap_or(0);
        let part = u32::try_from(number).ok().and_then(|number| staged.remove(&number));
        let part = part.filter(|part| is_as_listed(&part.blob.manifest.metadata, wanted));
        parts.push(part.ok_or_else(|| {
            s3_error!(InvalidPart, "there is no part {number} with that ETag and checksum")
        })?);
    }
    if parts.iter().rev().skip(1).any(|part| part.blob.manifest.size < MIN_PART_BYTES) {
        return Err(s3_error!(EntityTooSmall, "every part but the last must have at least 5 MiB"));
    }
    Ok(parts)
}

fn is_as_listed(metadata: &Metadata, listed: &CompletedPart) -> bool {
    let claims = [
        &listed.checksum_crc32,
        &listed.checksum_crc32c,
        &listed.checksum_crc64nvme,
        &listed.checksum_sha1,
        &listed.checksum_sha256,
    ];
    let is_true = |(algorithm, claim): (Algorithm, &Option<String>)| {
        claim.as_ref().is_none_or(String::is_empty) || *claim == algorithm.value_in(metadata)
    };
    metadata.get(ETAG).is_some_and(|tag| tag == tag_of(listed))
        && Algorithm::ALL.into_iter().zip(claims).all(is_true)
}

/// The object's metadata, with the ETag and the checksum that follow from its parts.
fn describe(exchange: &Exchange, upload: PendingUpload, parts: &[StagedPart]) -> S3Result<Metadata> {
    let (mut algorithm, mut metadata) = (multipart::algorithm_of(&upload)?, upload.metadata);
    metadata.remove(ALGORITHM_FIELD);
    metadata.insert(
        ETAG.into(),
        combined_etag(parts.iter().filter_map(|part| part.blob.manifest.metadata.get(ETAG))),
    );
    for name in exchange.headers.keys() {
        if let Some(claimed) = checksum::carried_by(name.as_str())?
            && *algorithm.get_or_insert(claimed) != claimed
        {
            return Err(s3_error!(InvalidRequest, "{name} is not the upload's checksum"));
        }
    }
    let Some(algorithm) = algorithm else { return Ok(metadata) };
    let claimed_kind = exchange.header(TYPE_FIELD);
    let kind = metadata.entry(TYPE_FIELD.into()).or_insert_with(|| FULL_OBJECT.into());
    if claimed_kind.is_some_and(|claimed| claimed != *kind) {
        return Err(s3_error!(BadDigest, "the upload's checksum has the type {kind}"));
    }
    let checksum_of = |part: &StagedPart| {
        Some((algorithm.value_in(&part.blob.manifest.metadata)?, part.blob.manifest.size))
    };
    let whole = parts
        .iter()
        .map(checksum_of)
        .collect::<Option<Vec<_>>>()
        .and_then(|parts| algorithm.combine(kind, &parts));
    let whole = whole.ok_or_else(|| {
        s3_error!(InvalidRequest, "name the checksum's algorithm when the upload is created")
    })?;
    // Clients differ on whether a composite checksum is stated with the number of parts.
    let is_true =
        |claimed: String| claimed == whole || whole.split_once('-').is_some_and(|(bare, _)| bare == claimed);
    if !exchange.header(&algorithm.field()).is_none_or(is_true) {
        return Err(s3_error!(BadDigest, "the parts do not match the {}", algorithm.field()));
    }
    metadata.insert(algorithm.field(), whole);
    Ok(metadata)
}

/// The MD5 of the parts' MD5s, and their number.
fn combined_etag<'a>(tags: impl Iterator<Item = &'a String>) -> String {
    let digests: Vec<Vec<u8>> = tags.map(|tag| hex::decode(tag).unwrap_or_default()).collect();
    format!("{}-{}", hex::encode(Md5::digest(digests.concat())), digests.len())
}
