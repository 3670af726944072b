//! Deleting objects and versions. Deleting one that does not exist succeeds.

use futures_util::{StreamExt, stream};
use s3s::dto::*;
use s3s::{S3Result, s3_error};

use super::{Answer, Call, answer};
use crate::catalog::{Condition, Head, Which};
use crate::s3::conditions::{Conditions, lists};
use crate::s3::error::Refusal;
use crate::s3::names::{object_id, which};
use crate::service::Right;

const MAX_KEYS: usize = 1000;

/// Deletions that run together share the catalog's commits.
const AT_ONCE: usize = 8;

pub async fn one(call: Call<'_>, input: DeleteObjectInput) -> Answer<DeleteObjectOutput> {
    call.bucket(&input.bucket).await?;
    let condition = Conditions::on_target(&call.exchange).for_change(&Refusal::default());
    let marker = remove(&call, &input.bucket, &input.key, input.version_id.as_deref(), condition).await?;
    answer(DeleteObjectOutput {
        delete_marker: marker.as_ref().map(|_| true),
        version_id: input.version_id.or(marker),
        ..Default::default()
    })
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
        let code = outcome.as_ref().err().map(|error| error.code().as_str().to_owned());
        let version = version_id.clone().or_else(|| outcome.as_ref().ok()?.clone());
        call.exchange.visit.note_one_of_several(&key, version, code.clone());
        match outcome {
            Ok(_) if quiet == Some(true) => {}
            Ok(marker) => deleted.push(DeletedObject {
                key: Some(key),
                version_id,
                delete_marker: marker.as_ref().map(|_| true),
                delete_marker_version_id: marker,
            }),
            Err(error) => errors.push(Error {
                code,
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
) -> (ObjectIdentifier, S3Result<Option<String>>) {
    let removal = async {
        if object.size.is_some() || object.last_modified_time.is_some() {
            return Err(s3_error!(NotImplemented, "conditions on sizes and times are not supported"));
        }
        call.exchange.confirm().await?;
        let tag = object.e_tag.clone();
        let condition = Condition::new(move |current| {
            tag.as_ref().zip(current).is_none_or(|(tag, current)| lists(tag.value(), current))
        });
        remove(call, bucket, &object.key, object.version_id.as_deref(), condition).await
    };
    let outcome = removal.await;
    (object, outcome)
}

/// Returns the id of the delete marker that it has added or removed, if any.
async fn remove(
    call: &Call<'_>,
    bucket: &str,
    key: &str,
    version: Option<&str>,
    condition: Condition,
) -> S3Result<Option<String>> {
    call.exchange.caller().require(Right::Delete, bucket, key)?;
    let (gate, id) = (&call.service.gate, object_id(bucket, key)?);
    let changed = match which(version)? {
        Which::Current => gate.delete_object(id, condition).await?,
        which => gate.remove_version((id, which), condition, call.bypasses_governance(bucket)).await?,
    };
    Ok(changed.head.as_ref().filter(|head| head.is_marker).map(Head::version_id))
}
