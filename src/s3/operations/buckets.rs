//! Buckets.

use s3s::dto::*;
use s3s::s3_error;

use super::{Answer, Call, answer, owner, sharing, tags};
use crate::attributes::Attributes;
use crate::blob::Metadata;
use crate::catalog::end_of_prefix;
use crate::policy::Action;
use crate::s3::metadata::timestamp;
use crate::s3::names::bucket_id;
use crate::s3::request::PATH_STYLE_HOST;

/// The entry of a bucket's metadata that has the region it was made for. Nothing depends on it.
const LOCATION: &str = "location";

const DEFAULT_REGION: &str = "us-east-1";

const MAX_BUCKETS: usize = 10_000;
const FETCHED_AT_ONCE: usize = 200;

/// Making a bucket that exists changes nothing and succeeds, as in S3's default region.
pub async fn create(call: Call<'_>, input: CreateBucketInput) -> Answer<CreateBucketOutput> {
    let configuration = input.create_bucket_configuration.unwrap_or_default();
    let tags = tags::of_new_bucket(&call.exchange)?;
    let region = configuration.location_constraint.as_ref().map_or("", |region| region.as_str());
    if region.len() > 63 || !region.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(s3_error!(
            InvalidLocationConstraint,
            "a region's name is one word of up to 63 characters"
        ));
    }
    let is_named = !["", DEFAULT_REGION].contains(&region);
    let mut metadata = Metadata::from_iter(is_named.then(|| (LOCATION.into(), region.into())));
    if call.service.config.s3_domain.is_none() {
        metadata.extend(
            call.exchange.host.resembling(&input.bucket).map(|host| (PATH_STYLE_HOST.into(), host.into())),
        );
    }
    let (id, has_lock) = (bucket_id(&input.bucket)?, input.object_lock_enabled_for_bucket == Some(true));
    let sharing = sharing::of_new_bucket(&call, input.object_ownership.as_ref())?;
    let mut attributes = Attributes { tags: tags.clone(), ..Attributes::default() };
    if sharing != Default::default() {
        attributes.settings_mut().sharing = sharing.clone();
    }
    // Whoever may not make it gets this far only if it was there.
    let is_new = call.exchange.permit.has_demanded(Action::CreateBucket)
        && call.service.buckets.create_with(id, metadata, has_lock, attributes).await?;
    if !is_new {
        let attributes = &call.find_bucket(&input.bucket).await?.head.attributes;
        let settings = attributes.settings();
        let lacks = [
            has_lock && !settings.lock,
            !tags.is_empty() && tags != attributes.tags,
            sharing.acl != Default::default() && sharing.acl != settings.sharing.acl,
            sharing.ownership.is_some() && sharing.ownership != settings.sharing.ownership,
        ];
        if lacks.contains(&true) {
            return Err(s3_error!(
                BucketAlreadyOwnedByYou,
                "the bucket exists already, without the object lock, tags, ACL or ownership that were asked for"
            ));
        }
    }
    answer(CreateBucketOutput { location: Some(format!("/{}", input.bucket)) })
}

pub async fn head(call: Call<'_>, input: HeadBucketInput) -> Answer<HeadBucketOutput> {
    let bucket = call.find_bucket(&input.bucket).await?;
    answer(HeadBucketOutput {
        bucket_region: bucket.head.metadata.get(LOCATION).cloned(),
        ..Default::default()
    })
}

pub async fn location(call: Call<'_>, input: GetBucketLocationInput) -> Answer<GetBucketLocationOutput> {
    let bucket = call.find_bucket(&input.bucket).await?;
    answer(GetBucketLocationOutput {
        location_constraint: bucket.head.metadata.get(LOCATION).cloned().map(Into::into),
    })
}

pub async fn list(call: Call<'_>, input: ListBucketsInput) -> Answer<ListBucketsOutput> {
    let limit = input.max_buckets.map_or(Some(MAX_BUCKETS), |limit| usize::try_from(limit).ok());
    let limit = limit.filter(|limit| (1..=MAX_BUCKETS).contains(limit));
    let limit =
        limit.ok_or_else(|| s3_error!(InvalidArgument, "max-buckets must be from 1 to {MAX_BUCKETS}"))?;
    let prefix = input.prefix.as_deref().unwrap_or_default();
    let start = prefix.max(input.continuation_token.as_deref().unwrap_or_default());
    let mut from = start.split('\0').next().unwrap_or_default().to_owned();
    let mut buckets = Vec::new();
    // Other messages may have ids of the same form, so one query may not fill the page.
    while buckets.len() <= limit {
        let mut folders = call.service.index.folders(&from, FETCHED_AT_ONCE.min(limit + 1)).await?;
        folders.retain(|folder| folder.id.as_str().starts_with(prefix));
        let Some(next) = folders.last().and_then(|last| end_of_prefix(last.id.as_str())) else { break };
        from = next;
        for folder in folders {
            let region = folder.metadata.get(LOCATION).map_or(DEFAULT_REGION, String::as_str);
            let is_wanted = input.bucket_region.as_ref().is_none_or(|wanted| wanted == region);
            let is_shown =
                is_wanted && folder.id.is_bucket() && call.exchange.permit.is_shown(&folder).await?;
            buckets.extend(folder.id.as_object().filter(|_| is_shown).map(|(name, _)| Bucket {
                name: Some(name.into()),
                creation_date: timestamp(folder.modified),
                bucket_region: Some(region.into()),
            }));
        }
    }
    let continuation_token = buckets.get(limit).and_then(|next| Some(format!("{}/", next.name.as_ref()?)));
    buckets.truncate(limit);
    buckets.sort_by(|first, second| first.name.cmp(&second.name));
    answer(ListBucketsOutput {
        buckets: Some(buckets),
        continuation_token,
        owner: owner(),
        prefix: input.prefix,
    })
}

pub async fn delete(call: Call<'_>, input: DeleteBucketInput) -> Answer<DeleteBucketOutput> {
    call.service.buckets.delete(call.bucket(&input.bucket).await?).await?;
    answer(DeleteBucketOutput {})
}
