//! The operations that are supported. `s3s` answers every other with `NotImplemented`.

mod buckets;
mod complete;
mod copy;
mod delete;
mod list;
mod multipart;
mod page;
mod read;
mod write;

use std::sync::Arc;

use s3s::dto::*;
use s3s::{S3, S3Request, S3Response, S3Result};

use super::names::{bucket_id, object_id};
use super::request::Exchange;
use crate::id::MessageId;
use crate::service::{OpenMessage, Service, ServiceError};

/// The name under which everything is owned, since there is one pair of keys.
const OWNER: &str = "tannery";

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
}

impl Call<'_> {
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

fn owner() -> Option<Owner> {
    Some(Owner { display_name: Some(OWNER.into()), id: Some(OWNER.into()) })
}

fn initiator() -> Option<Initiator> {
    Some(Initiator { display_name: Some(OWNER.into()), id: Some(OWNER.into()) })
}
