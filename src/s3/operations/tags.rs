//! The tags of objects and of buckets.

use std::sync::Arc;

use s3s::dto::*;
use s3s::{S3Result, s3_error};

use super::lacking::absent;
use super::{Answer, Call, answer, shown_version};
use crate::attributes::{Attributes, Tags};
use crate::catalog::{Edit, Which};
use crate::s3::names::bucket_id;
use crate::s3::request::Exchange;

const MAX_OF_OBJECT: usize = 10;
const MAX_OF_BUCKET: usize = 50;
const MAX_KEY_CHARACTERS: usize = 128;
const MAX_VALUE_CHARACTERS: usize = 256;

pub async fn of_object(call: Call<'_>, input: GetObjectTaggingInput) -> Answer<GetObjectTaggingOutput> {
    let object = call.open(&input.bucket, &input.key, input.version_id.as_deref()).await?;
    answer(GetObjectTaggingOutput {
        tag_set: listed(&object.head.attributes.tags),
        version_id: shown_version(&object.head),
    })
}

pub async fn set_on_object(call: Call<'_>, input: PutObjectTaggingInput) -> Answer<PutObjectTaggingOutput> {
    let edit = setting(of_version(input.tagging.tag_set)?);
    let head = call.amend(&input.bucket, &input.key, input.version_id.as_deref(), edit).await?;
    answer(PutObjectTaggingOutput { version_id: shown_version(&head) })
}

pub async fn clear_object(
    call: Call<'_>,
    input: DeleteObjectTaggingInput,
) -> Answer<DeleteObjectTaggingOutput> {
    let head =
        call.amend(&input.bucket, &input.key, input.version_id.as_deref(), setting(Tags::new())).await?;
    answer(DeleteObjectTaggingOutput { version_id: shown_version(&head) })
}

pub async fn of_bucket(call: Call<'_>, input: GetBucketTaggingInput) -> Answer<GetBucketTaggingOutput> {
    match &call.find_bucket(&input.bucket).await?.head.attributes.tags {
        tags if tags.is_empty() => absent("NoSuchTagSet"),
        tags => answer(GetBucketTaggingOutput { tag_set: listed(tags) }),
    }
}

pub async fn set_on_bucket(call: Call<'_>, input: PutBucketTaggingInput) -> Answer<PutBucketTaggingOutput> {
    let edit = setting(checked(input.tagging.tag_set, MAX_OF_BUCKET)?);
    call.service.gate.amend((bucket_id(&input.bucket)?, Which::Current), edit, false).await?;
    answer(PutBucketTaggingOutput {})
}

pub async fn clear_bucket(
    call: Call<'_>,
    input: DeleteBucketTaggingInput,
) -> Answer<DeleteBucketTaggingOutput> {
    call.service.gate.amend((bucket_id(&input.bucket)?, Which::Current), setting(Tags::new()), false).await?;
    answer(DeleteBucketTaggingOutput {})
}

/// Those that a write gives its object.
pub fn in_header(exchange: &Exchange) -> S3Result<Tags> {
    let text = exchange.header("x-amz-tagging").unwrap_or_default();
    if percent_encoding::percent_decode_str(&text).decode_utf8().is_err() {
        return Err(s3_error!(InvalidTag, "the header x-amz-tagging is not UTF-8"));
    }
    let pairs = form_urlencoded::parse(text.as_bytes()).into_owned();
    of_version(pairs.map(|(key, value)| Tag { key: Some(key), value: Some(value) }).collect())
}

pub fn of_new_bucket(exchange: &Exchange) -> S3Result<Tags> {
    checked(exchange.tags_of_new_bucket()?, MAX_OF_BUCKET)
}

pub fn of_version(tags: TagSet) -> S3Result<Tags> {
    checked(tags, MAX_OF_OBJECT)
}

pub fn listed(tags: &Tags) -> TagSet {
    tags.iter().map(|(key, value)| Tag { key: Some(key.clone()), value: Some(value.clone()) }).collect()
}

fn checked(given: TagSet, most: usize) -> S3Result<Tags> {
    if given.len() > most {
        return Err(s3_error!(InvalidTag, "there may be at most {most} tags"));
    }
    let mut tags = Tags::new();
    for tag in given {
        let (key, value) = (tag.key.unwrap_or_default(), tag.value.unwrap_or_default());
        if !(1..=MAX_KEY_CHARACTERS).contains(&key.chars().count())
            || value.chars().count() > MAX_VALUE_CHARACTERS
        {
            return Err(s3_error!(
                InvalidTag,
                "a tag's key has 1 to {MAX_KEY_CHARACTERS} characters, and its value up to {MAX_VALUE_CHARACTERS}"
            ));
        }
        if key.chars().chain(value.chars()).any(char::is_control) {
            return Err(s3_error!(InvalidTag, "a tag may not contain control characters"));
        }
        if tags.insert(key, value).is_some() {
            return Err(s3_error!(InvalidTag, "two tags have the same key"));
        }
    }
    Ok(tags)
}

fn setting(tags: Tags) -> Edit {
    Arc::new(move |attributes: &mut Attributes| attributes.tags.clone_from(&tags))
}
