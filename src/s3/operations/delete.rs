//! Deleting objects. Deleting one that does not exist succeeds.

use futures_util::{StreamExt, stream};
use s3s::dto::*;
use s3s::{S3Result, s3_error};

use super::{Answer, Call, answer};
use crate::catalog::Condition;
use crate::s3::conditions::{Conditions, lists};
use crate::s3::error::Refusal;
use crate::s3::names::{check_version, object_id};
use crate::service::ServiceError;

const MAX_KEYS: usize = 1000;

/// Deletions that run together share the catalog's commits.
const AT_ONCE: usize = 8;

pub async fn one(call: Call<'_>, input: DeleteObjectInput) -> Answer<DeleteObjectOutput> {
    check_version(input.version_id.as_deref())?;
    call.bucket(&input.bucket).await?;
    let condition = Conditions::on_target(&call.exchange).for_change(&Refusal::default());
    remove(&call, &input.bucket, &input.key, condition).await?;
    answer(DeleteObjectOutput::default())
}

pub async fn many(call: Call<'_>, input: DeleteObjectsInput) -> Answer<DeleteObjectsOutput> {
    call.bucket(&input.bucket).await?;
    let Delete { objects, quiet } = input.delete;
    if objects.len() > MAX_KEYS {
        return Err(s3_error!(MalformedXML, "one request may delete at most {MAX_KEYS} objects"));
    }
    let mut outcomes =
        stream::iter(objects).map(|object| remove_listed(&call, &input.bucket, object)).buffered(AT_ONCE);
    let (mut deleted, mut errors) = (Vec::new(), Vec::new());
    while let Some((ObjectIdentifier { key, version_id, .. }, outcome)) = outcomes.next().await {
        match outcome {
            Ok(()) if quiet == Some(true) => {}
            Ok(()) => deleted.push(DeletedObject { key: Some(key), version_id, ..Default::default() }),
            Err(error) => errors.push(Error {
                code: Some(error.code().as_str().into()),
                message: error.message().map(Into::into),
                key: Some(key),
                version_id,
            }),
        }
    }
    answer(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), ..Default::default() })
}

async fn remove_listed(
    call: &Call<'_>,
    bucket: &str,
    object: ObjectIdentifier,
) -> (ObjectIdentifier, S3Result<()>) {
    let removal = async {
        check_version(object.version_id.as_deref())?;
        if object.size.is_some() || object.last_modified_time.is_some() {
            return Err(s3_error!(NotImplemented, "conditions on sizes and times are not supported"));
        }
        let tag = object.e_tag.clone();
        let condition = Condition::new(move |current| {
            tag.as_ref().zip(current).is_none_or(|(tag, current)| lists(tag.value(), current))
        });
        remove(call, bucket, &object.key, condition).await
    };
    let outcome = removal.await;
    (object, outcome)
}

async fn remove(call: &Call<'_>, bucket: &str, key: &str, condition: Condition) -> S3Result<()> {
    match call.service.gate.delete(object_id(bucket, key)?, condition).await {
        Ok(()) | Err(ServiceError::NoSuchMessage(_)) => Ok(()),
        Err(error) => Err(error.into()),
    }
}
