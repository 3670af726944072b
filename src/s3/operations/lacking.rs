//! The settings of buckets and objects that Tannery lacks. Each reads as S3's does before it is set, and
//! can be deleted. Setting one is refused.

use s3s::dto::*;
use s3s::s3_error;

use super::{Answer, Call, OWNER, answer, owner};
use crate::s3::error::custom;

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
    website(GetBucketWebsiteInput) -> GetBucketWebsiteOutput = absent("NoSuchWebsiteConfiguration");
    replication(GetBucketReplicationInput) -> GetBucketReplicationOutput = absent("ReplicationConfigurationNotFoundError");
    ownership(GetBucketOwnershipControlsInput) -> GetBucketOwnershipControlsOutput = absent("OwnershipControlsNotFoundError");
    public_access(GetPublicAccessBlockInput) -> GetPublicAccessBlockOutput = absent("NoSuchPublicAccessBlockConfiguration");
    notification(GetBucketNotificationConfigurationInput) -> GetBucketNotificationConfigurationOutput = empty();
    logging(GetBucketLoggingInput) -> GetBucketLoggingOutput = empty();
    acceleration(GetBucketAccelerateConfigurationInput) -> GetBucketAccelerateConfigurationOutput = empty();
    delete_policy(DeleteBucketPolicyInput) -> DeleteBucketPolicyOutput = empty();
    delete_website(DeleteBucketWebsiteInput) -> DeleteBucketWebsiteOutput = empty();
    delete_replication(DeleteBucketReplicationInput) -> DeleteBucketReplicationOutput = empty();
    acl(GetBucketAclInput) -> GetBucketAclOutput = answer(GetBucketAclOutput { grants: private(), owner: owner() });
    payer(GetBucketRequestPaymentInput) -> GetBucketRequestPaymentOutput =
        answer(GetBucketRequestPaymentOutput { payer: Some(Payer::from_static(Payer::BUCKET_OWNER)) });
    set_policy(PutBucketPolicyInput) -> PutBucketPolicyOutput = Err(s3_error!(
        NotImplemented,
        "policies are not supported; give rights with `tannery users allow`, to the user `public` for everybody"
    ));
}

pub async fn set_acl(call: Call<'_>, input: PutBucketAclInput) -> Answer<PutBucketAclOutput> {
    call.bucket(&input.bucket).await?;
    keep_private(input.access_control_policy)
}

pub async fn policy_status(
    call: Call<'_>,
    input: GetBucketPolicyStatusInput,
) -> Answer<GetBucketPolicyStatusOutput> {
    call.bucket(&input.bucket).await?;
    let is_public = call
        .service
        .users
        .roll()
        .await?
        .public()
        .is_some_and(|public| public.has_any_right_in(&input.bucket));
    answer(GetBucketPolicyStatusOutput { policy_status: Some(PolicyStatus { is_public: Some(is_public) }) })
}

pub async fn object_acl(call: Call<'_>, input: GetObjectAclInput) -> Answer<GetObjectAclOutput> {
    call.open(&input.bucket, &input.key, input.version_id.as_deref()).await?;
    answer(GetObjectAclOutput { grants: private(), owner: owner(), ..Default::default() })
}

pub async fn set_object_acl(call: Call<'_>, input: PutObjectAclInput) -> Answer<PutObjectAclOutput> {
    call.open(&input.bucket, &input.key, input.version_id.as_deref()).await?;
    keep_private(input.access_control_policy)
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

pub fn absent<Output>(code: &'static str) -> Answer<Output> {
    Err(custom(axum::http::StatusCode::NOT_FOUND, code, "there is no such configuration"))
}

fn empty<Output: Default>() -> Answer<Output> {
    answer(Output::default())
}
