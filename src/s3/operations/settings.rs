//! The settings of buckets and objects that Tannery lacks. Each reads as S3's does before it is set, and
//! can be deleted. Setting one is refused.

use s3s::dto::*;
use s3s::{S3ErrorCode, s3_error};

use super::{Answer, Call, OWNER, answer, owner};
use crate::s3::error::custom;
use crate::s3::names::check_version;

/// Operations on a bucket whose answer is always the same.
macro_rules! constant {
    ($($name:ident($input:ty) -> $output:ty = $answer:expr;)*) => {$(
        pub async fn $name(call: Call<'_>, input: $input) -> Answer<$output> {
            call.bucket(&input.bucket).await?;
            $answer
        }
    )*};
}

constant! {
    policy(GetBucketPolicyInput) -> GetBucketPolicyOutput = absent("NoSuchBucketPolicy");
    cors(GetBucketCorsInput) -> GetBucketCorsOutput = absent("NoSuchCORSConfiguration");
    lifecycle(GetBucketLifecycleConfigurationInput) -> GetBucketLifecycleConfigurationOutput = absent("NoSuchLifecycleConfiguration");
    lock(GetObjectLockConfigurationInput) -> GetObjectLockConfigurationOutput = absent("ObjectLockConfigurationNotFoundError");
    tags(GetBucketTaggingInput) -> GetBucketTaggingOutput = absent("NoSuchTagSet");
    website(GetBucketWebsiteInput) -> GetBucketWebsiteOutput = absent("NoSuchWebsiteConfiguration");
    replication(GetBucketReplicationInput) -> GetBucketReplicationOutput = absent("ReplicationConfigurationNotFoundError");
    ownership(GetBucketOwnershipControlsInput) -> GetBucketOwnershipControlsOutput = absent("OwnershipControlsNotFoundError");
    public_access(GetPublicAccessBlockInput) -> GetPublicAccessBlockOutput = absent("NoSuchPublicAccessBlockConfiguration");
    retention(GetObjectRetentionInput) -> GetObjectRetentionOutput = without_locks();
    legal_hold(GetObjectLegalHoldInput) -> GetObjectLegalHoldOutput = without_locks();
    notification(GetBucketNotificationConfigurationInput) -> GetBucketNotificationConfigurationOutput = empty();
    logging(GetBucketLoggingInput) -> GetBucketLoggingOutput = empty();
    acceleration(GetBucketAccelerateConfigurationInput) -> GetBucketAccelerateConfigurationOutput = empty();
    delete_policy(DeleteBucketPolicyInput) -> DeleteBucketPolicyOutput = empty();
    delete_cors(DeleteBucketCorsInput) -> DeleteBucketCorsOutput = empty();
    delete_lifecycle(DeleteBucketLifecycleInput) -> DeleteBucketLifecycleOutput = empty();
    delete_tags(DeleteBucketTaggingInput) -> DeleteBucketTaggingOutput = empty();
    delete_website(DeleteBucketWebsiteInput) -> DeleteBucketWebsiteOutput = empty();
    delete_replication(DeleteBucketReplicationInput) -> DeleteBucketReplicationOutput = empty();
    acl(GetBucketAclInput) -> GetBucketAclOutput = answer(GetBucketAclOutput { grants: private(), owner: owner() });
    payer(GetBucketRequestPaymentInput) -> GetBucketRequestPaymentOutput =
        answer(GetBucketRequestPaymentOutput { payer: Some(Payer::from_static(Payer::BUCKET_OWNER)) });
    policy_status(GetBucketPolicyStatusInput) -> GetBucketPolicyStatusOutput =
        answer(GetBucketPolicyStatusOutput { policy_status: Some(PolicyStatus { is_public: Some(false) }) });
}

pub async fn set_acl(call: Call<'_>, input: PutBucketAclInput) -> Answer<PutBucketAclOutput> {
    call.bucket(&input.bucket).await?;
    keep_private(input.access_control_policy)
}

pub async fn encryption(
    call: Call<'_>,
    input: GetBucketEncryptionInput,
) -> Answer<GetBucketEncryptionOutput> {
    call.bucket(&input.bucket).await?;
    let Some(sse_algorithm) = call.encryption() else {
        return absent("ServerSideEncryptionConfigurationNotFoundError");
    };
    let by_default = ServerSideEncryptionByDefault { sse_algorithm, kms_master_key_id: None };
    let rule = ServerSideEncryptionRule {
        apply_server_side_encryption_by_default: Some(by_default),
        ..Default::default()
    };
    answer(GetBucketEncryptionOutput {
        server_side_encryption_configuration: Some(ServerSideEncryptionConfiguration { rules: vec![rule] }),
    })
}

pub async fn object_acl(call: Call<'_>, input: GetObjectAclInput) -> Answer<GetObjectAclOutput> {
    check_version(input.version_id.as_deref())?;
    call.open(&input.bucket, &input.key).await?;
    answer(GetObjectAclOutput { grants: private(), owner: owner(), ..Default::default() })
}

pub async fn set_object_acl(call: Call<'_>, input: PutObjectAclInput) -> Answer<PutObjectAclOutput> {
    check_version(input.version_id.as_deref())?;
    call.open(&input.bucket, &input.key).await?;
    keep_private(input.access_control_policy)
}

pub async fn delete_object_tags(
    call: Call<'_>,
    input: DeleteObjectTaggingInput,
) -> Answer<DeleteObjectTaggingOutput> {
    check_version(input.version_id.as_deref())?;
    call.open(&input.bucket, &input.key).await?;
    empty()
}

fn private() -> Option<Vec<Grant>> {
    let grantee = Grantee {
        type_: Type::from_static(Type::CANONICAL_USER),
        id: Some(OWNER.into()),
        display_name: Some(OWNER.into()),
        email_address: None,
        uri: None,
    };
    let permission = Permission::from_static(Permission::FULL_CONTROL);
    Some(vec![Grant { grantee: Some(grantee), permission: Some(permission) }])
}

/// An ACL in the headers has been refused before, unless it is a private one.
fn keep_private<Output: Default>(policy: Option<AccessControlPolicy>) -> Answer<Output> {
    let is_owners = |grant: &Grant| {
        grant.grantee.as_ref().is_some_and(|grantee| grantee.id.as_deref() == Some(OWNER))
            && grant.permission.as_ref().is_some_and(|right| right.as_str() == Permission::FULL_CONTROL)
    };
    match policy.and_then(|policy| policy.grants).unwrap_or_default().iter().all(is_owners) {
        true => empty(),
        false => Err(s3_error!(NotImplemented, "the only ACL is private")),
    }
}

fn absent<Output>(code: &'static str) -> Answer<Output> {
    Err(custom(axum::http::StatusCode::NOT_FOUND, code, "the bucket has no such configuration"))
}

fn without_locks<Output>() -> Answer<Output> {
    Err(s3s::S3Error::with_message(
        S3ErrorCode::InvalidRequest,
        "Bucket is missing Object Lock Configuration",
    ))
}

fn empty<Output: Default>() -> Answer<Output> {
    answer(Output::default())
}
