//! What a bucket or an object says of who may use it: its policy, its ACL, its public access block and its ownership.

use std::sync::Arc;

use axum::http::StatusCode;
use s3s::dto::*;
use s3s::{S3Result, s3_error};

use super::lacking::{absent, empty};
use super::{Answer, Call, answer, owner};
use crate::attributes::{Acl, Attributes, Ownership, PublicAccessBlock, Sharing};
use crate::policy::{self, Holder};
use crate::s3::error::custom;
use crate::s3::names::bucket_id;
use crate::s3::request::acl;
use crate::service::blocking;

const OWNERSHIPS: [(&str, Ownership); 3] = [
    (ObjectOwnership::BUCKET_OWNER_ENFORCED, Ownership::BucketOwnerEnforced),
    (ObjectOwnership::BUCKET_OWNER_PREFERRED, Ownership::BucketOwnerPreferred),
    (ObjectOwnership::OBJECT_WRITER, Ownership::ObjectWriter),
];

async fn sharing_of(call: &Call<'_>, bucket: &str) -> S3Result<Sharing> {
    Ok(call.find_bucket(bucket).await?.head.attributes.settings().sharing.clone())
}

async fn change<Output: Default>(
    call: &Call<'_>,
    bucket: &str,
    edit: impl Fn(&mut Sharing) + Send + Sync + 'static,
) -> Answer<Output> {
    call.service.buckets.share(bucket_id(bucket)?, edit).await?;
    empty()
}

pub async fn policy(call: Call<'_>, input: GetBucketPolicyInput) -> Answer<GetBucketPolicyOutput> {
    let Some(text) = sharing_of(&call, &input.bucket).await?.policy else {
        return absent("NoSuchBucketPolicy");
    };
    let mut response = answer(GetBucketPolicyOutput { policy: Some(text) })?;
    response.extensions.insert(crate::s3::answer::IsJson);
    Ok(response)
}

pub async fn set_policy(call: Call<'_>, input: PutBucketPolicyInput) -> Answer<PutBucketPolicyOutput> {
    let (sharing, PutBucketPolicyInput { bucket, policy: text, .. }) =
        (sharing_of(&call, &input.bucket).await?, input);
    call.exchange.visit.note_detail("document", text.split_whitespace().collect::<Vec<_>>().join(" "));
    if text.len() > policy::MAX_BYTES {
        return Err(s3_error!(MalformedPolicy, "a bucket's policy may have {} bytes", policy::MAX_BYTES));
    }
    let (name, owned) = (bucket.clone(), text.clone());
    let parsed =
        blocking(move || policy::Policy::parse(&owned, Holder::Bucket(&name), String::new())).await?;
    let parsed = parsed.map_err(|cause| s3_error!(MalformedPolicy, "the policy is not valid: {cause}"))?;
    if sharing.blocked().block_public_policy && !parsed.public_parts().is_empty() {
        return Err(s3_error!(AccessDenied, "the bucket's public access block forbids a public policy"));
    }
    change(&call, &bucket, move |sharing| sharing.policy = Some(text.clone())).await
}

pub async fn clear_policy(
    call: Call<'_>,
    input: DeleteBucketPolicyInput,
) -> Answer<DeleteBucketPolicyOutput> {
    change(&call, &input.bucket, |sharing| sharing.policy = None).await
}

pub async fn status(
    call: Call<'_>,
    input: GetBucketPolicyStatusInput,
) -> Answer<GetBucketPolicyStatusOutput> {
    let exposure = call.service.buckets.exposure(&call.find_bucket(&input.bucket).await?.head).await?;
    let is_public = Some(!exposure.of_bucket.is_empty());
    answer(GetBucketPolicyStatusOutput { policy_status: Some(PolicyStatus { is_public }) })
}

pub async fn bucket_acl(call: Call<'_>, input: GetBucketAclInput) -> Answer<GetBucketAclOutput> {
    let sharing = sharing_of(&call, &input.bucket).await?;
    answer(GetBucketAclOutput { grants: grants(&sharing, sharing.acl), owner: owner() })
}

pub async fn set_bucket_acl(call: Call<'_>, input: PutBucketAclInput) -> Answer<PutBucketAclOutput> {
    let acl = asked_acl(&call, &input.bucket).await?;
    change(&call, &input.bucket, move |sharing| sharing.acl = acl).await
}

pub async fn object_acl(call: Call<'_>, input: GetObjectAclInput) -> Answer<GetObjectAclOutput> {
    let object = call.open(&input.bucket, &input.key, input.version_id.as_deref()).await?;
    let grants = grants(&sharing_of(&call, &input.bucket).await?, object.head.attributes.acl);
    answer(GetObjectAclOutput { grants, owner: owner(), ..Default::default() })
}

pub async fn set_object_acl(call: Call<'_>, input: PutObjectAclInput) -> Answer<PutObjectAclOutput> {
    let acl = asked_acl(&call, &input.bucket).await?;
    // An object that is not there must not make the bucket look public.
    call.open(&input.bucket, &input.key, input.version_id.as_deref()).await?;
    prepare_for(&call, &input.bucket, acl).await?;
    let edit = Arc::new(move |attributes: &mut Attributes| attributes.acl = acl);
    call.amend(&input.bucket, &input.key, input.version_id.as_deref(), edit).await?;
    empty()
}

/// The ACL that a write gives its object.
pub async fn acl_of_write(call: &Call<'_>, bucket: &str) -> S3Result<Acl> {
    let acl = acl::in_header(&call.exchange)?;
    prepare_for(call, bucket, acl).await.map(|()| acl)
}

/// That of a bucket which is being made.
pub fn of_new_bucket(call: &Call<'_>, ownership: Option<&ObjectOwnership>) -> S3Result<Sharing> {
    let (acl, ownership) = (acl::in_header(&call.exchange)?, ownership.map(ownership_named).transpose()?);
    check_ownership(acl, ownership)?;
    Ok(Sharing { acl, ownership, ..Sharing::default() })
}

async fn prepare_for(call: &Call<'_>, bucket: &str, acl: Acl) -> S3Result<()> {
    if acl != Acl::Private {
        let sharing = sharing_of(call, bucket).await?;
        check_acl(&sharing, acl)?;
        if !sharing.has_object_acls {
            call.service.buckets.share(bucket_id(bucket)?, |sharing| sharing.has_object_acls = true).await?;
        }
    }
    Ok(())
}

async fn asked_acl(call: &Call<'_>, bucket: &str) -> S3Result<Acl> {
    let acl = acl::asked_by(&call.exchange)?;
    call.exchange.visit.note_detail("x-amz-acl", acl::name_asked_by(&call.exchange)?);
    check_acl(&sharing_of(call, bucket).await?, acl).map(|()| acl)
}

fn check_acl(sharing: &Sharing, acl: Acl) -> S3Result<()> {
    if !sharing.has_acls() {
        return Err(custom(
            StatusCode::BAD_REQUEST,
            "AccessControlListNotSupported",
            "The bucket does not allow ACLs",
        ));
    }
    match sharing.blocked().block_public_acls && acl != Acl::Private {
        true => Err(s3_error!(AccessDenied, "the bucket's public access block forbids a public ACL")),
        false => Ok(()),
    }
}

/// Those that count.
fn grants(sharing: &Sharing, acl: Acl) -> Option<Vec<Grant>> {
    Some(acl::grants_of(if sharing.heeds_acls() { acl } else { Acl::Private }))
}

pub async fn block(call: Call<'_>, input: GetPublicAccessBlockInput) -> Answer<GetPublicAccessBlockOutput> {
    let Some(block) = sharing_of(&call, &input.bucket).await?.block else {
        return absent("NoSuchPublicAccessBlockConfiguration");
    };
    let configuration = PublicAccessBlockConfiguration {
        block_public_acls: Some(block.block_public_acls),
        block_public_policy: Some(block.block_public_policy),
        ignore_public_acls: Some(block.ignore_public_acls),
        restrict_public_buckets: Some(block.restrict_public_buckets),
    };
    answer(GetPublicAccessBlockOutput { public_access_block_configuration: Some(configuration) })
}

pub async fn set_block(
    call: Call<'_>,
    input: PutPublicAccessBlockInput,
) -> Answer<PutPublicAccessBlockOutput> {
    let given = input.public_access_block_configuration;
    let block = PublicAccessBlock {
        block_public_acls: given.block_public_acls == Some(true),
        block_public_policy: given.block_public_policy == Some(true),
        ignore_public_acls: given.ignore_public_acls == Some(true),
        restrict_public_buckets: given.restrict_public_buckets == Some(true),
    };
    change(&call, &input.bucket, move |sharing| sharing.block = Some(block)).await
}

pub async fn clear_block(
    call: Call<'_>,
    input: DeletePublicAccessBlockInput,
) -> Answer<DeletePublicAccessBlockOutput> {
    change(&call, &input.bucket, |sharing| sharing.block = None).await
}

pub async fn ownership(
    call: Call<'_>,
    input: GetBucketOwnershipControlsInput,
) -> Answer<GetBucketOwnershipControlsOutput> {
    let set = sharing_of(&call, &input.bucket).await?.ownership;
    let Some((name, _)) = OWNERSHIPS.iter().find(|(_, own)| Some(*own) == set) else {
        return absent("OwnershipControlsNotFoundError");
    };
    let rules = vec![OwnershipControlsRule { object_ownership: ObjectOwnership::from_static(name) }];
    answer(GetBucketOwnershipControlsOutput { ownership_controls: Some(OwnershipControls { rules }) })
}

pub async fn set_ownership(
    call: Call<'_>,
    input: PutBucketOwnershipControlsInput,
) -> Answer<PutBucketOwnershipControlsOutput> {
    let [rule] = &input.ownership_controls.rules[..] else {
        return Err(s3_error!(MalformedXML, "give one Rule"));
    };
    let ownership = Some(ownership_named(&rule.object_ownership)?);
    check_ownership(sharing_of(&call, &input.bucket).await?.acl, ownership)?;
    change(&call, &input.bucket, move |sharing| sharing.ownership = ownership).await
}

pub async fn clear_ownership(
    call: Call<'_>,
    input: DeleteBucketOwnershipControlsInput,
) -> Answer<DeleteBucketOwnershipControlsOutput> {
    change(&call, &input.bucket, |sharing| sharing.ownership = None).await
}

fn ownership_named(name: &ObjectOwnership) -> S3Result<Ownership> {
    let known = OWNERSHIPS.iter().find(|(own, _)| *own == name.as_str()).map(|(_, ownership)| *ownership);
    known.ok_or_else(|| {
        s3_error!(InvalidArgument, "an ownership is one of {}", OWNERSHIPS.map(|(name, _)| name).join(", "))
    })
}

fn check_ownership(acl: Acl, ownership: Option<Ownership>) -> S3Result<()> {
    let message = "BucketOwnerEnforced needs the bucket's ACL to be private";
    match acl != Acl::Private && ownership == Some(Ownership::BucketOwnerEnforced) {
        true => Err(custom(StatusCode::BAD_REQUEST, "InvalidBucketAclWithObjectOwnership", message)),
        false => Ok(()),
    }
}
