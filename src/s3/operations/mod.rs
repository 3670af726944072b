//! The operations that are supported. `s3s` answers every other with `NotImplemented`.

mod buckets;
mod complete;
mod copy;
mod delete;
mod list;
mod multipart;
mod page;
mod read;
mod settings;
mod write;

use std::sync::Arc;

use s3s::dto::*;
use s3s::{S3, S3Request, S3Response, S3Result};

use super::OWNER;
use super::names::{bucket_id, object_id};
use super::request::Exchange;
use crate::id::MessageId;
use crate::service::{OpenMessage, Service, ServiceError};

pub struct Operations {
    pub service: Arc<Service>,
}

/// What every operation is given besides its input.
struct Call<'a> {
    service: &'a Service,
    exchange: Arc<Exchange>,
}

type Answer<Output> = S3Result<S3Response<Output>>;

macro_rules! operations {
    ($($method:ident($input:ty) -> $output:ty = $handler:path;)*) => {
        #[async_trait::async_trait]
        impl S3 for Operations {
            $(async fn $method(&self, request: S3Request<$input>) -> Answer<$output> {
                let call = Call { service: &self.service, exchange: Exchange::of(&request.extensions) };
                $handler(call, request.input).await
            })*
        }
    };
}

operations! {
    create_bucket(CreateBucketInput) -> CreateBucketOutput = buckets::create;
    head_bucket(HeadBucketInput) -> HeadBucketOutput = buckets::head;
    list_buckets(ListBucketsInput) -> ListBucketsOutput = buckets::list;
    delete_bucket(DeleteBucketInput) -> DeleteBucketOutput = buckets::delete;
    get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput = buckets::location;
    get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput = buckets::versioning;
    put_object(PutObjectInput) -> PutObjectOutput = write::put;
    copy_object(CopyObjectInput) -> CopyObjectOutput = copy::object;
    get_object(GetObjectInput) -> GetObjectOutput = read::get;
    head_object(HeadObjectInput) -> HeadObjectOutput = read::head;
    get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput = read::tags;
    delete_object(DeleteObjectInput) -> DeleteObjectOutput = delete::one;
    delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput = delete::many;
    list_objects(ListObjectsInput) -> ListObjectsOutput = list::objects;
    list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output = list::objects_v2;
    list_object_versions(ListObjectVersionsInput) -> ListObjectVersionsOutput = list::versions;
    list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput = list::uploads;
    create_multipart_upload(CreateMultipartUploadInput) -> CreateMultipartUploadOutput = multipart::create;
    upload_part(UploadPartInput) -> UploadPartOutput = multipart::upload_part;
    upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput = copy::part;
    list_parts(ListPartsInput) -> ListPartsOutput = multipart::list_parts;
    complete_multipart_upload(CompleteMultipartUploadInput) -> CompleteMultipartUploadOutput = complete::complete;
    abort_multipart_upload(AbortMultipartUploadInput) -> AbortMultipartUploadOutput = multipart::abort;
    get_bucket_policy(GetBucketPolicyInput) -> GetBucketPolicyOutput = settings::policy;
    get_bucket_cors(GetBucketCorsInput) -> GetBucketCorsOutput = settings::cors;
    get_bucket_lifecycle_configuration(GetBucketLifecycleConfigurationInput) -> GetBucketLifecycleConfigurationOutput = settings::lifecycle;
    get_object_lock_configuration(GetObjectLockConfigurationInput) -> GetObjectLockConfigurationOutput = settings::lock;
    get_bucket_tagging(GetBucketTaggingInput) -> GetBucketTaggingOutput = settings::tags;
    get_bucket_website(GetBucketWebsiteInput) -> GetBucketWebsiteOutput = settings::website;
    get_bucket_replication(GetBucketReplicationInput) -> GetBucketReplicationOutput = settings::replication;
    get_bucket_ownership_controls(GetBucketOwnershipControlsInput) -> GetBucketOwnershipControlsOutput = settings::ownership;
    get_public_access_block(GetPublicAccessBlockInput) -> GetPublicAccessBlockOutput = settings::public_access;
    get_object_retention(GetObjectRetentionInput) -> GetObjectRetentionOutput = settings::retention;
    get_object_legal_hold(GetObjectLegalHoldInput) -> GetObjectLegalHoldOutput = settings::legal_hold;
    get_bucket_notification_configuration(GetBucketNotificationConfigurationInput) -> GetBucketNotificationConfigurationOutput = settings::notification;
    get_bucket_logging(GetBucketLoggingInput) -> GetBucketLoggingOutput = settings::logging;
    get_bucket_accelerate_configuration(GetBucketAccelerateConfigurationInput) -> GetBucketAccelerateConfigurationOutput = settings::acceleration;
    delete_bucket_policy(DeleteBucketPolicyInput) -> DeleteBucketPolicyOutput = settings::delete_policy;
    delete_bucket_cors(DeleteBucketCorsInput) -> DeleteBucketCorsOutput = settings::delete_cors;
    delete_bucket_lifecycle(DeleteBucketLifecycleInput) -> DeleteBucketLifecycleOutput = settings::delete_lifecycle;
    delete_bucket_tagging(DeleteBucketTaggingInput) -> DeleteBucketTaggingOutput = settings::delete_tags;
    delete_bucket_website(DeleteBucketWebsiteInput) -> DeleteBucketWebsiteOutput = settings::delete_website;
    delete_bucket_replication(DeleteBucketReplicationInput) -> DeleteBucketReplicationOutput = settings::delete_replication;
    get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput = settings::acl;
    put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput = settings::set_acl;
    get_bucket_request_payment(GetBucketRequestPaymentInput) -> GetBucketRequestPaymentOutput = settings::payer;
    get_bucket_policy_status(GetBucketPolicyStatusInput) -> GetBucketPolicyStatusOutput = settings::policy_status;
    get_bucket_encryption(GetBucketEncryptionInput) -> GetBucketEncryptionOutput = settings::encryption;
    get_object_acl(GetObjectAclInput) -> GetObjectAclOutput = settings::object_acl;
    put_object_acl(PutObjectAclInput) -> PutObjectAclOutput = settings::set_object_acl;
    delete_object_tagging(DeleteObjectTaggingInput) -> DeleteObjectTaggingOutput = settings::delete_object_tags;
}

impl Call<'_> {
    /// That of what is written now.
    fn encryption(&self) -> Option<ServerSideEncryption> {
        encryption(self.service.config.key_file.is_some())
    }

    /// The id of a bucket that exists.
    async fn bucket(&self, bucket: &str) -> S3Result<MessageId> {
        let id = bucket_id(bucket)?;
        self.service.index.find(&id).await?;
        Ok(id)
    }

    /// The bucket is looked up only to tell which of the two is missing.
    async fn open(&self, bucket: &str, key: &str) -> S3Result<Arc<OpenMessage>> {
        let opened = self.service.index.open(&object_id(bucket, key)?).await;
        if let Err(ServiceError::NoSuchMessage(_)) = opened {
            self.bucket(bucket).await?;
        }
        Ok(opened?)
    }
}

fn answer<Output>(output: Output) -> Answer<Output> {
    Ok(S3Response::new(output))
}

fn encryption(is_sealed: bool) -> Option<ServerSideEncryption> {
    is_sealed.then(|| ServerSideEncryption::from_static(ServerSideEncryption::AES256))
}

fn owner() -> Option<Owner> {
    Some(Owner { display_name: Some(OWNER.into()), id: Some(OWNER.into()) })
}

fn initiator() -> Option<Initiator> {
    Some(Initiator { display_name: Some(OWNER.into()), id: Some(OWNER.into()) })
}
