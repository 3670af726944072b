//! The listings of a bucket's objects, versions and uploads.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use percent_encoding::{AsciiSet, utf8_percent_encode};
use s3s::dto::*;
use s3s::{S3Result, s3_error};

use super::page::{self, Page, Query};
use super::{Answer, Call, Retouch, answer, initiator, owner, retouched};
use crate::catalog::{Head, ListedVersion, PendingUpload};
use crate::id::MessageId;
use crate::s3::metadata::{class_of, etag, timestamp};
use crate::s3::names::{object_id, which};
use crate::s3::request;

const ESCAPED: &AsciiSet = &request::ESCAPED.remove(b'/');

/// How keys are written in an answer. XML cannot carry every key as it is.
#[derive(Clone, Copy)]
struct Encoding {
    is_url: bool,
}

impl Encoding {
    fn new(kind: Option<&EncodingType>) -> S3Result<Self> {
        match kind.map(EncodingType::as_str) {
            None | Some("" | EncodingType::URL) => {
                Ok(Self { is_url: kind.is_some_and(|kind| !kind.as_str().is_empty()) })
            }
            Some(_) => Err(s3_error!(InvalidArgument, "the only encoding-type is url")),
        }
    }

    fn text(self, text: &str) -> String {
        if self.is_url { utf8_percent_encode(text, ESCAPED).to_string() } else { text.into() }
    }

    /// Encodes only what XML cannot carry or decoding would change, for what boto3 does not decode and others do.
    fn sparingly(self, text: &str) -> String {
        let is_fragile = |character: char| {
            character < ' ' && !"\t\n".contains(character) || "%+\u{fffe}\u{ffff}".contains(character)
        };
        let encode = |character: char| match is_fragile(character) {
            true => self.text(character.encode_utf8(&mut [0; 4])),
            false => character.into(),
        };
        text.chars().map(encode).collect()
    }

    fn optional(self, text: Option<&str>) -> Option<String> {
        text.map(|text| self.text(text))
    }

    fn prefixes<Row>(self, page: &Page<Row>) -> Option<Vec<CommonPrefix>> {
        Some(page.prefixes.iter().map(|prefix| CommonPrefix { prefix: Some(self.text(prefix)) }).collect())
    }

    fn objects(self, page: &Page<Head>, has_owner: bool) -> Option<Vec<Object>> {
        let object = |(key, head): &(String, Head)| Object {
            key: Some(self.text(key)),
            e_tag: etag(head),
            size: Some(head.size as i64),
            last_modified: timestamp(head.modified),
            storage_class: class_of(&head.metadata),
            owner: has_owner.then(owner).flatten(),
            ..Default::default()
        };
        Some(page.rows.iter().map(object).collect())
    }
}

async fn query<'a>(
    call: &Call<'_>,
    bucket: &str,
    [prefix, delimiter, after]: [&'a Option<String>; 3],
    limit: Option<i32>,
) -> S3Result<Query<'a>> {
    Ok(Query {
        bucket: call.bucket(bucket).await?,
        prefix: prefix.as_deref().unwrap_or_default(),
        delimiter: delimiter.as_deref().filter(|delimiter| !delimiter.is_empty()),
        after: after.as_deref().unwrap_or_default(),
        within: None,
        limit: page::limit(limit)?,
    })
}

pub async fn objects(call: Call<'_>, input: ListObjectsInput) -> Answer<ListObjectsOutput> {
    let query =
        query(&call, &input.bucket, [&input.prefix, &input.delimiter, &input.marker], input.max_keys).await?;
    let (encoding, page) = (Encoding::new(input.encoding_type.as_ref())?, query.page(call.service).await?);
    answer(ListObjectsOutput {
        prefix: Some(encoding.sparingly(query.prefix)),
        delimiter: encoding.optional(query.delimiter),
        marker: Some(encoding.text(query.after)),
        max_keys: Some(query.limit as i32),
        is_truncated: Some(page.next.is_some()),
        next_marker: encoding.optional(page.next.as_deref()),
        contents: encoding.objects(&page, true),
        common_prefixes: encoding.prefixes(&page),
        name: Some(input.bucket),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}

pub async fn objects_v2(call: Call<'_>, input: ListObjectsV2Input) -> Answer<ListObjectsV2Output> {
    let resume = |token: &str| {
        let key = BASE64_URL_SAFE_NO_PAD.decode(token).ok().and_then(|key| String::from_utf8(key).ok());
        key.ok_or_else(|| s3_error!(InvalidArgument, "the continuation token is not one of this server's"))
    };
    let resumed =
        input.continuation_token.as_deref().filter(|token| !token.is_empty()).map(resume).transpose()?;
    let after = resumed.or_else(|| input.start_after.clone());
    let query =
        query(&call, &input.bucket, [&input.prefix, &input.delimiter, &after], input.max_keys).await?;
    let (encoding, page) = (Encoding::new(input.encoding_type.as_ref())?, query.page(call.service).await?);
    answer(ListObjectsV2Output {
        prefix: Some(encoding.text(query.prefix)),
        delimiter: encoding.optional(query.delimiter),
        start_after: encoding.optional(input.start_after.as_deref()),
        max_keys: Some(query.limit as i32),
        key_count: Some((page.rows.len() + page.prefixes.len()) as i32),
        is_truncated: Some(page.next.is_some()),
        next_continuation_token: page.next.as_ref().map(|key| BASE64_URL_SAFE_NO_PAD.encode(key)),
        contents: encoding.objects(&page, input.fetch_owner == Some(true)),
        common_prefixes: encoding.prefixes(&page),
        name: Some(input.bucket),
        continuation_token: input.continuation_token,
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}

pub async fn versions(call: Call<'_>, input: ListObjectVersionsInput) -> Answer<ListObjectVersionsOutput> {
    let query =
        query(&call, &input.bucket, [&input.prefix, &input.delimiter, &input.key_marker], input.max_keys)
            .await?;
    let below = match input.version_id_marker.as_deref().filter(|marker| !marker.is_empty()) {
        Some(marker) => {
            Some(sequence_at(&call, &object_id(&input.bucket, query.after)?, marker).await?.to_string())
        }
        None => None,
    };
    let query = Query { within: below.as_deref(), ..query };
    let (encoding, page) =
        (Encoding::new(input.encoding_type.as_ref())?, query.page::<ListedVersion>(call.service).await?);
    let (mut versions, mut markers) = (Vec::new(), Vec::new());
    for (key, ListedVersion { head, is_latest }) in &page.rows {
        let (key, version_id, is_latest) =
            (Some(encoding.text(key)), Some(head.version_id()), Some(*is_latest));
        let (last_modified, owner) = (timestamp(head.modified), owner());
        match head.is_marker {
            true => markers.push(DeleteMarkerEntry { key, version_id, is_latest, last_modified, owner }),
            false => versions.push(ObjectVersion {
                key,
                version_id,
                is_latest,
                last_modified,
                owner,
                e_tag: etag(head),
                size: Some(head.size as i64),
                storage_class: class_of(&head.metadata),
                ..Default::default()
            }),
        }
    }
    let last = page.rows.last().filter(|(key, _)| Some(key) == page.next.as_ref());
    let order = Retouch::MarkersAt(page.rows.iter().map(|(_, listed)| listed.head.is_marker).collect());
    retouched(
        order,
        ListObjectVersionsOutput {
            prefix: Some(encoding.text(query.prefix)),
            delimiter: encoding.optional(query.delimiter),
            key_marker: Some(encoding.text(query.after)),
            max_keys: Some(query.limit as i32),
            is_truncated: Some(page.next.is_some()),
            next_key_marker: encoding.optional(page.next.as_deref()),
            next_version_id_marker: last.map(|(_, last)| marker_of(&last.head)),
            versions: Some(versions),
            delete_markers: Some(markers),
            common_prefixes: encoding.prefixes(&page),
            name: Some(input.bucket),
            version_id_marker: input.version_id_marker.or(Some(String::new())),
            encoding_type: input.encoding_type,
            ..Default::default()
        },
    )
}

/// It says where the version stood, since the client may delete that before it asks for the next page.
fn marker_of(head: &Head) -> String {
    format!("{}.{}", head.version_id(), head.sequence)
}

/// The sequence below which a listing goes on, after a marker of ours or after a bare version id.
async fn sequence_at(call: &Call<'_>, id: &MessageId, marker: &str) -> S3Result<u64> {
    if let Some((version, sequence)) = marker.split_once('.') {
        which(Some(version))?;
        return sequence
            .parse()
            .map_err(|_| s3_error!(InvalidArgument, "the version-id-marker is not valid"));
    }
    let index = &call.service.index;
    match index.sequence_of(id, which(Some(marker))?).await? {
        Some(sequence) => Ok(sequence),
        None if index.versions_of(id, u64::MAX, 1).await?.is_empty() => Ok(0),
        // Any guess would show versions twice, or leave some out.
        None => Err(s3_error!(
            InvalidArgument,
            "the version in version-id-marker is gone; send the last page's NextVersionIdMarker, which outlasts it"
        )),
    }
}

pub async fn uploads(call: Call<'_>, input: ListMultipartUploadsInput) -> Answer<ListMultipartUploadsOutput> {
    let query =
        query(&call, &input.bucket, [&input.prefix, &input.delimiter, &input.key_marker], input.max_uploads)
            .await?;
    let query = Query { within: input.upload_id_marker.as_deref(), ..query };
    let (encoding, page) = (Encoding::new(input.encoding_type.as_ref())?, query.page(call.service).await?);
    let describe = |(key, upload): &(String, PendingUpload)| MultipartUpload {
        key: Some(encoding.text(key)),
        upload_id: Some(upload.name.to_string()),
        initiated: timestamp(upload.created),
        initiator: initiator(),
        owner: owner(),
        storage_class: class_of(&upload.metadata),
        ..Default::default()
    };
    let uploads: Vec<_> = page.rows.iter().map(describe).collect();
    answer(ListMultipartUploadsOutput {
        prefix: Some(encoding.text(query.prefix)),
        delimiter: encoding.optional(query.delimiter),
        key_marker: Some(encoding.text(query.after)),
        max_uploads: Some(query.limit as i32),
        is_truncated: Some(page.next.is_some()),
        next_key_marker: encoding.optional(page.next.as_deref()),
        next_upload_id_marker: page
            .next
            .as_ref()
            .map(|_| page.rows.last().map(|(_, last)| last.name.to_string()).unwrap_or_default()),
        uploads: Some(uploads),
        common_prefixes: encoding.prefixes(&page),
        bucket: Some(input.bucket),
        upload_id_marker: input.upload_id_marker,
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}
