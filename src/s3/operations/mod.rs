//! The operations that are supported. `s3s` answers every other with `NotImplemented`.

mod attributes;
mod buckets;
mod complete;
mod copy;
mod delete;
mod lacking;
mod lifecycle;
mod list;
mod locks;
mod multipart;
mod page;
mod read;
mod settings;
mod sharing;
mod tags;
mod write;

use std::sync::Arc;

use axum::http::{HeaderMap, HeaderValue};
use s3s::dto::*;
use s3s::{S3, S3Error, S3Request, S3Response, S3Result};

use super::OWNER;
use super::names::{bucket_id, object_id, which};
use super::request::{Exchange, VERSION_HEADER};
use super::retouch::Retouch;
use crate::attributes::{Attributes, Versioning};
use crate::catalog::{Edit, Head, Which};
use crate::id::MessageId;
use crate::name::VersionId;
use crate::policy::Action;
use crate::service::{Message, Need, OpenMessage, Service, ServiceError};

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
    put_object(PutObjectInput) -> PutObjectOutput = write::put;
    copy_object(CopyObjectInput) -> CopyObjectOutput = copy::object;
    upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput = copy::part;
    get_object(GetObjectInput) -> GetObjectOutput = read::get;
    head_object(HeadObjectInput) -> HeadObjectOutput = read::head;
    get_object_attributes(GetObjectAttributesInput) -> GetObjectAttributesOutput = attributes::attributes;
    delete_object(DeleteObjectInput) -> DeleteObjectOutput = delete::one;
    delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput = delete::many;
    list_objects(ListObjectsInput) -> ListObjectsOutput = list::objects;
    list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output = list::objects_v2;
    list_object_versions(ListObjectVersionsInput) -> ListObjectVersionsOutput = list::versions;
    list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput = list::uploads;
    create_multipart_upload(CreateMultipartUploadInput) -> CreateMultipartUploadOutput = multipart::create;
    upload_part(UploadPartInput) -> UploadPartOutput = multipart::upload_part;
    list_parts(ListPartsInput) -> ListPartsOutput = multipart::list_parts;
    abort_multipart_upload(AbortMultipartUploadInput) -> AbortMultipartUploadOutput = multipart::abort;
    complete_multipart_upload(CompleteMultipartUploadInput) -> CompleteMultipartUploadOutput = complete::complete;
    get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput = tags::of_object;
    get_bucket_tagging(GetBucketTaggingInput) -> GetBucketTaggingOutput = tags::of_bucket;
    delete_bucket_tagging(DeleteBucketTaggingInput) -> DeleteBucketTaggingOutput = tags::clear_bucket;
    delete_object_tagging(DeleteObjectTaggingInput) -> DeleteObjectTaggingOutput = tags::clear_object;
    put_object_tagging(PutObjectTaggingInput) -> PutObjectTaggingOutput = tags::set_on_object;
    put_bucket_tagging(PutBucketTaggingInput) -> PutBucketTaggingOutput = tags::set_on_bucket;
    get_object_lock_configuration(GetObjectLockConfigurationInput) -> GetObjectLockConfigurationOutput = locks::configuration;
    get_object_retention(GetObjectRetentionInput) -> GetObjectRetentionOutput = locks::retention;
    get_object_legal_hold(GetObjectLegalHoldInput) -> GetObjectLegalHoldOutput = locks::legal_hold;
    put_object_lock_configuration(PutObjectLockConfigurationInput) -> PutObjectLockConfigurationOutput = locks::configure;
    put_object_retention(PutObjectRetentionInput) -> PutObjectRetentionOutput = locks::retain;
    put_object_legal_hold(PutObjectLegalHoldInput) -> PutObjectLegalHoldOutput = locks::hold;
    get_bucket_lifecycle_configuration(GetBucketLifecycleConfigurationInput) -> GetBucketLifecycleConfigurationOutput = lifecycle::rules;
    delete_bucket_lifecycle(DeleteBucketLifecycleInput) -> DeleteBucketLifecycleOutput = lifecycle::clear_rules;
    put_bucket_lifecycle_configuration(PutBucketLifecycleConfigurationInput) -> PutBucketLifecycleConfigurationOutput = lifecycle::set_rules;
    get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput = settings::versioning;
    get_bucket_cors(GetBucketCorsInput) -> GetBucketCorsOutput = settings::cors;
    delete_bucket_cors(DeleteBucketCorsInput) -> DeleteBucketCorsOutput = settings::clear_cors;
    get_bucket_encryption(GetBucketEncryptionInput) -> GetBucketEncryptionOutput = settings::default_encryption;
    put_bucket_versioning(PutBucketVersioningInput) -> PutBucketVersioningOutput = settings::set_versioning;
    put_bucket_cors(PutBucketCorsInput) -> PutBucketCorsOutput = settings::set_cors;
    put_bucket_encryption(PutBucketEncryptionInput) -> PutBucketEncryptionOutput = settings::demand_encryption;
    delete_bucket_encryption(DeleteBucketEncryptionInput) -> DeleteBucketEncryptionOutput = settings::clear_encryption;
    get_bucket_policy(GetBucketPolicyInput) -> GetBucketPolicyOutput = sharing::policy;
    get_bucket_website(GetBucketWebsiteInput) -> GetBucketWebsiteOutput = lacking::website;
    get_bucket_replication(GetBucketReplicationInput) -> GetBucketReplicationOutput = lacking::replication;
    get_bucket_ownership_controls(GetBucketOwnershipControlsInput) -> GetBucketOwnershipControlsOutput = sharing::ownership;
    get_public_access_block(GetPublicAccessBlockInput) -> GetPublicAccessBlockOutput = sharing::block;
    get_bucket_notification_configuration(GetBucketNotificationConfigurationInput) -> GetBucketNotificationConfigurationOutput = lacking::notification;
    get_bucket_logging(GetBucketLoggingInput) -> GetBucketLoggingOutput = lacking::logging;
    get_bucket_accelerate_configuration(GetBucketAccelerateConfigurationInput) -> GetBucketAccelerateConfigurationOutput = lacking::acceleration;
    delete_bucket_policy(DeleteBucketPolicyInput) -> DeleteBucketPolicyOutput = sharing::clear_policy;
    delete_bucket_website(DeleteBucketWebsiteInput) -> DeleteBucketWebsiteOutput = lacking::delete_website;
    delete_bucket_replication(DeleteBucketReplicationInput) -> DeleteBucketReplicationOutput = lacking::delete_replication;
    get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput = sharing::bucket_acl;
    put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput = sharing::set_bucket_acl;
    get_bucket_request_payment(GetBucketRequestPaymentInput) -> GetBucketRequestPaymentOutput = lacking::payer;
    get_bucket_policy_status(GetBucketPolicyStatusInput) -> GetBucketPolicyStatusOutput = sharing::status;
    get_object_acl(GetObjectAclInput) -> GetObjectAclOutput = sharing::object_acl;
    put_object_acl(PutObjectAclInput) -> PutObjectAclOutput = sharing::set_object_acl;
    put_bucket_policy(PutBucketPolicyInput) -> PutBucketPolicyOutput = sharing::set_policy;
    put_public_access_block(PutPublicAccessBlockInput) -> PutPublicAccessBlockOutput = sharing::set_block;
    delete_public_access_block(DeletePublicAccessBlockInput) -> DeletePublicAccessBlockOutput = sharing::clear_block;
    put_bucket_ownership_controls(PutBucketOwnershipControlsInput) -> PutBucketOwnershipControlsOutput = sharing::set_ownership;
    delete_bucket_ownership_controls(DeleteBucketOwnershipControlsInput) -> DeleteBucketOwnershipControlsOutput = sharing::clear_ownership;
}

impl Call<'_> {
    /// That of what is written now.
    fn encryption(&self) -> Option<ServerSideEncryption> {
        encryption(self.service.config.key_file.is_some())
    }

    async fn find_bucket(&self, bucket: &str) -> S3Result<Arc<Message>> {
        Ok(self.service.index.find(&bucket_id(bucket)?).await?)
    }

    /// The id of a bucket that exists.
    async fn bucket(&self, bucket: &str) -> S3Result<MessageId> {
        Ok(self.find_bucket(bucket).await?.head.id.clone())
    }

    async fn open(&self, bucket: &str, key: &str, version: Option<&str>) -> S3Result<Arc<OpenMessage>> {
        let (id, version) = (object_id(bucket, key)?, which(version)?);
        match self.service.index.open_version(&id, version).await {
            Ok(object) => Ok(self.exchange.permit.check_opened(&object.head, version).map(|()| object)?),
            Err(error) => Err(self.explain_absence(bucket, &id, error).await?),
        }
    }

    async fn amend(&self, bucket: &str, key: &str, version: Option<&str>, edit: Edit) -> S3Result<Head> {
        let target = (object_id(bucket, key)?, which(version)?);
        self.bucket(bucket).await?;
        let bypasses = self.bypasses_governance(bucket, key, target.1).await?;
        let head = self.service.gate.amend_if(target, self.exchange.permit.guard(), edit, bypasses).await?;
        self.exchange.visit.note_version(head.version_id());
        Ok(head)
    }

    /// For an operation whose answer may have to begin before it has ended.
    async fn foretell_version(&self, bucket: &str, version: VersionId) -> S3Result<()> {
        if self.find_bucket(bucket).await?.head.attributes.settings().versioning == Versioning::Enabled {
            self.exchange.visit.foretell(VERSION_HEADER, version.to_string());
        }
        Ok(())
    }

    /// The tags, locks and ACL that a write asks for.
    async fn attributes(&self, bucket: &str) -> S3Result<Attributes> {
        let (tags, locks) = (tags::in_header(&self.exchange)?, locks::in_headers(self, bucket).await?);
        Ok(Attributes { tags, acl: sharing::acl_of_write(self, bucket).await?, ..locks })
    }

    async fn bypasses_governance(&self, bucket: &str, key: &str, version: Which) -> S3Result<bool> {
        let header = self.exchange.header("x-amz-bypass-governance-retention");
        let need = || Need::on_object(Action::BypassGovernanceRetention, bucket, key, version);
        Ok(header.is_some_and(|wish| wish.eq_ignore_ascii_case("true"))
            && self.exchange.permit.may(&need()).await?)
    }

    /// Tells a missing bucket from a missing key, and tells whoever may list versions that a delete marker is in the way.
    async fn explain_absence(&self, bucket: &str, id: &MessageId, error: ServiceError) -> S3Result<S3Error> {
        let mut headers = HeaderMap::new();
        let is_marker = match error {
            ServiceError::IsMarker => true,
            ServiceError::NoSuchVersion => self.find_bucket(bucket).await.map(|_| false)?,
            ServiceError::NoSuchMessage(_) => {
                let is_versioned =
                    self.find_bucket(bucket).await?.head.attributes.settings().versioning != Versioning::Off;
                let key = id.as_object().map_or("", |(_, key)| key);
                let to_list = Need::to_list(Action::ListBucketVersions, bucket, key);
                let latest = if is_versioned && self.exchange.permit.may(&to_list).await? {
                    self.service.index.versions_of(id, u64::MAX, 1).await?.pop()
                } else {
                    None
                };
                let marker =
                    latest.filter(|latest| latest.head.is_marker).map(|latest| latest.head.version_id());
                if let Some(Ok(version)) = marker.as_ref().map(HeaderValue::try_from) {
                    headers.insert(VERSION_HEADER, version);
                }
                marker.is_some()
            }
            _ => return Ok(error.into()),
        };
        headers.insert(
            "x-amz-delete-marker",
            HeaderValue::from_static(if is_marker { "true" } else { "false" }),
        );
        let mut error = S3Error::from(error);
        error.set_headers(headers);
        Ok(error)
    }
}

/// An answer names a version only if it has an id of its own.
fn shown_version(head: &Head) -> Option<String> {
    head.attributes.kept.then(|| head.version_id())
}

fn answer<Output>(output: Output) -> Answer<Output> {
    Ok(S3Response::new(output))
}

fn retouched<Output>(retouch: Retouch, output: Output) -> Answer<Output> {
    let mut response = S3Response::new(output);
    response.extensions.insert(retouch);
    Ok(response)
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
