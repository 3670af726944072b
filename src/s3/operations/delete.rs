//! Deleting objects and versions. Deleting one that does not exist succeeds.

use s3s::dto::*;
use s3s::{S3Result, s3_error};

use super::{Answer, Call, answer};
use crate::catalog::{Changed, Condition, Head, NameChange};
use crate::s3::conditions::{Conditions, lists};
use crate::s3::error::Refusal;
use crate::s3::names::{object_id, which};
use crate::s3::request::needs;
use crate::service::{CHANGES_AT_ONCE, ServiceError};

const MAX_KEYS: usize = 1000;

pub async fn one(call: Call<'_>, input: DeleteObjectInput) -> Answer<DeleteObjectOutput> {
    call.bucket(&input.bucket).await?;
    let condition = Conditions::on_target(&call.exchange).for_change(&Refusal::default());
    let request = deletion(&call, &input.bucket, &input.key, input.version_id.as_deref(), condition).await?;
    let marker = marker_of(call.service.gate.make_all(vec![request]).await?.remove(0)?);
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
    let mut outcomes = Vec::new();
    for some in objects.chunks(CHANGES_AT_ONCE) {
        outcomes.extend(remove_listed(&call, &input.bucket, some).await);
    }
    let (mut deleted, mut errors) = (Vec::new(), Vec::new());
    for (ObjectIdentifier { key, version_id, .. }, outcome) in objects.into_iter().zip(outcomes) {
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

/// Returns for each the id of the delete marker that it has added or removed, if any.
async fn remove_listed(
    call: &Call<'_>,
    bucket: &str,
    objects: &[ObjectIdentifier],
) -> Vec<S3Result<Option<String>>> {
    if let Err(error) = call.exchange.permit.confirm().await {
        return objects.iter().map(|_| Err(error.clone().into())).collect();
    }
    let (mut requests, mut asked) = (Vec::new(), Vec::new());
    for object in objects {
        asked.push(listed_deletion(call, bucket, object).await.map(|request| requests.push(request)));
    }
    let count = requests.len();
    let made = call.service.gate.make_all(requests).await;
    let mut made = made.unwrap_or_else(|error: ServiceError| vec![Err(error); count]).into_iter();
    let outcome = |asked: S3Result<()>| {
        asked.and_then(|()| Ok(marker_of(made.next().expect("each request has its outcome")?)))
    };
    asked.into_iter().map(outcome).collect()
}

async fn listed_deletion(call: &Call<'_>, bucket: &str, object: &ObjectIdentifier) -> S3Result<NameChange> {
    if object.size.is_some() || object.last_modified_time.is_some() {
        return Err(s3_error!(NotImplemented, "conditions on sizes and times are not supported"));
    }
    let (guard, tag) = (needs::require_deletion(&call.exchange, bucket, object).await?, object.e_tag.clone());
    let condition = Condition::new(move |current| {
        tag.as_ref().zip(current).is_none_or(|(tag, current)| lists(tag.value(), current))
    });
    deletion(call, bucket, &object.key, object.version_id.as_deref(), guard.and(condition)).await
}

async fn deletion(
    call: &Call<'_>,
    bucket: &str,
    key: &str,
    version: Option<&str>,
    condition: Condition,
) -> S3Result<NameChange> {
    let target = (object_id(bucket, key)?, which(version)?);
    let bypasses = call.bypasses_governance(bucket, key, target.1).await?;
    Ok(call.service.gate.deletion(target, condition, bypasses))
}

fn marker_of(changed: Changed) -> Option<String> {
    changed.head.as_ref().filter(|head| head.is_marker).map(Head::version_id)
}
