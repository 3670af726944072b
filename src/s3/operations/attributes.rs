//! `GetObjectAttributes`.

use s3s::dto::*;

use super::{Answer, Call, Retouch, page, retouched, shown_version};
use crate::s3::checksum::{Algorithm, FULL_OBJECT, TYPE_FIELD, with_checksums};
use crate::s3::metadata::{class_of, etag, timestamp};
use crate::service::Message;

pub async fn attributes(
    call: Call<'_>,
    input: GetObjectAttributesInput,
) -> Answer<GetObjectAttributesOutput> {
    let object = call.open(&input.bucket, &input.key, input.version_id.as_deref()).await?;
    let (head, named) = (&object.head, call.exchange.header("x-amz-object-attributes").unwrap_or_default());
    let is_wanted = |name: &str| named.split(',').any(|wanted| wanted.trim() == name);
    let has_checksum = Algorithm::ALL.iter().any(|algorithm| algorithm.value_in(&head.metadata).is_some());
    let kind = head.metadata.get(TYPE_FIELD).map_or(FULL_OBJECT, String::as_str).to_owned();
    let (after, limit) = (input.part_number_marker.unwrap_or(0).max(0), page::limit(input.max_parts)?);
    retouched(
        Retouch::BareEtag,
        GetObjectAttributesOutput {
            e_tag: etag(head).filter(|_| is_wanted(ObjectAttributes::ETAG)),
            checksum: (has_checksum && is_wanted(ObjectAttributes::CHECKSUM))
                .then(|| with_checksums!(&head.metadata, Checksum { checksum_type: Some(kind.into()) })),
            object_parts: parts(&object, after, limit).filter(|_| is_wanted(ObjectAttributes::OBJECT_PARTS)),
            object_size: is_wanted(ObjectAttributes::OBJECT_SIZE).then_some(head.size as i64),
            storage_class: class_of(&head.metadata).filter(|_| is_wanted(ObjectAttributes::STORAGE_CLASS)),
            last_modified: timestamp(head.modified),
            version_id: shown_version(head),
            ..Default::default()
        },
    )
}

fn parts(object: &Message, after: i32, limit: usize) -> Option<GetObjectAttributesParts> {
    let (_, ranges) = object.parts()?;
    let count = ranges.len() as i32;
    let page = (1..).zip(ranges.zip(object.part_metadata())).skip(after as usize).take(limit);
    let parts = Vec::from_iter(page.map(|(number, (bytes, metadata))| {
        with_checksums!(
            metadata,
            ObjectPart { part_number: Some(number), size: Some((bytes.end - bytes.start) as i64) }
        )
    }));
    let last = parts.last().and_then(|part| part.part_number);
    Some(GetObjectAttributesParts {
        total_parts_count: Some(count),
        part_number_marker: Some(after),
        next_part_number_marker: last,
        max_parts: Some(limit as i32),
        is_truncated: Some(last.is_some_and(|last| last < count)),
        parts: Some(parts),
    })
}
