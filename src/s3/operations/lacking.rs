//! The settings of buckets that Tannery lacks. Each reads as S3's does before it is set, and
//! can be deleted. Setting one is refused.

use s3s::dto::*;

use super::{Answer, Call, answer};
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
    website(GetBucketWebsiteInput) -> GetBucketWebsiteOutput = absent("NoSuchWebsiteConfiguration");
    replication(GetBucketReplicationInput) -> GetBucketReplicationOutput = absent("ReplicationConfigurationNotFoundError");
    notification(GetBucketNotificationConfigurationInput) -> GetBucketNotificationConfigurationOutput = empty();
    logging(GetBucketLoggingInput) -> GetBucketLoggingOutput = empty();
    acceleration(GetBucketAccelerateConfigurationInput) -> GetBucketAccelerateConfigurationOutput = empty();
    delete_website(DeleteBucketWebsiteInput) -> DeleteBucketWebsiteOutput = empty();
    delete_replication(DeleteBucketReplicationInput) -> DeleteBucketReplicationOutput = empty();
    payer(GetBucketRequestPaymentInput) -> GetBucketRequestPaymentOutput =
        answer(GetBucketRequestPaymentOutput { payer: Some(Payer::from_static(Payer::BUCKET_OWNER)) });
}

pub fn absent<Output>(code: &'static str) -> Answer<Output> {
    Err(custom(axum::http::StatusCode::NOT_FOUND, code, "there is no such configuration"))
}

pub fn empty<Output: Default>() -> Answer<Output> {
    answer(Output::default())
}
