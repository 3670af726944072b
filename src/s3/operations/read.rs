//! Reading an object, or what is known of it.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use axum::http::header::{ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG, LAST_MODIFIED};
use axum::http::{HeaderMap, HeaderName, HeaderValue};
use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use parking_lot::Mutex;
use s3s::dto::{GetObjectInput, GetObjectOutput, HeadObjectInput, HeadObjectOutput, StreamingBlob};
use s3s::{S3Error, S3Response, S3Result, s3_error};

use super::{Answer, Call, encryption, locks};
use crate::catalog::{Head, Which};
use crate::conditions::{Selection, selection};
use crate::policy::Action;
use crate::s3::checksum::{FULL_OBJECT, TYPE_FIELD};
use crate::s3::conditions::{Conditions, validators};
use crate::s3::error::Refusal;
use crate::s3::metadata::{CLASS, CONTENT_HEADERS, is_checksum, is_descriptive, precise_time};
use crate::s3::names::which;
use crate::s3::request::{Exchange, VERSION_HEADER};
use crate::service::{Message, OpenMessage, ServiceError, reading_for};

pub async fn get(call: Call<'_>, input: GetObjectInput) -> Answer<GetObjectOutput> {
    let object = call.open(&input.bucket, &input.key, input.version_id.as_deref()).await?;
    let (range, headers) = select(&call.exchange, &object, input.part_number)?;
    let bytes = reading_for(call.exchange.caller().is_stranger(), bytes(&call, object, range)).await?;
    // `s3s` wants a stream that threads can share.
    let bytes = Mutex::new(
        call.exchange.while_allowed(Box::pin(bytes.map_err(io::Error::other)), &Refusal::default()),
    );
    let body = StreamingBlob::wrap(stream::poll_fn(move |context| bytes.lock().as_mut().poll_next(context)));
    Ok(S3Response::with_headers(GetObjectOutput { body: Some(body), ..Default::default() }, headers))
}

pub async fn head(call: Call<'_>, input: HeadObjectInput) -> Answer<HeadObjectOutput> {
    let object = call.open(&input.bucket, &input.key, input.version_id.as_deref()).await?;
    let (_, headers) = select(&call.exchange, &object, input.part_number)?;
    Ok(S3Response::with_headers(HeadObjectOutput::default(), headers))
}

/// The request stays admitted until the stream is dropped.
pub async fn bytes(
    call: &Call<'_>,
    object: Arc<OpenMessage>,
    range: Range<u64>,
) -> S3Result<impl Stream<Item = Result<Bytes, ServiceError>> + Send + Sync + use<>> {
    let (mut download, exchange) =
        (call.service.downloads.start(object, range).await?, call.exchange.clone());
    Ok(stream::poll_fn(move |context| {
        let _admitted = &exchange;
        // It only waits on a channel, so nothing is lost by beginning anew at each poll.
        std::pin::pin!(download.next()).poll(context)
    }))
}

/// The bytes that a request is for, and the headers of its answer.
fn select(exchange: &Exchange, object: &Message, part: Option<i32>) -> S3Result<(Range<u64>, HeaderMap)> {
    let head = &object.head;
    let conditions = Conditions::on_target(exchange);
    conditions.check_expectation(head)?;
    let validators = validators(head);
    let mut headers = HeaderMap::new();
    set(&mut headers, ETAG, &validators.etag);
    set(&mut headers, LAST_MODIFIED, httpdate::fmt_http_date(validators.modified));
    if let Some(encryption) = encryption(object.is_sealed()) {
        set(&mut headers, "x-amz-server-side-encryption", encryption.as_str());
    }
    describe_version(exchange, head, &mut headers);
    set(&mut headers, ACCEPT_RANGES, "bytes");
    set(&mut headers, CONTENT_TYPE, "binary/octet-stream");
    for (name, value) in head.metadata.iter().filter(|(name, _)| is_descriptive(name)) {
        set(&mut headers, name, value);
    }
    for name in CONTENT_HEADERS {
        if let Some(value) = exchange.query.get(&format!("response-{name}")) {
            set(&mut headers, name, value);
        }
    }
    if conditions.is_cached(head) {
        let mut error = s3_error!(NotModified);
        error.set_headers(headers);
        return Err(error);
    }

    let portion = match (selection(&exchange.headers, &validators, head.size), part) {
        (Selection::Whole, None) => None,
        (Selection::Whole, Some(number)) => part_range(object, number, &mut headers)?,
        (_, Some(_)) => return Err(s3_error!(InvalidRequest, "ask for a range or for a part, not both")),
        (Selection::Part(range), None) => Some(range),
        (Selection::Unsatisfiable, None) => return Err(unsatisfiable(head.size)),
    };
    if let Some(Range { start, end }) = &portion {
        set(&mut headers, CONTENT_RANGE, format!("bytes {start}-{}/{}", end - 1, head.size));
    }
    if exchange.header("x-amz-checksum-mode").is_some_and(|mode| mode.eq_ignore_ascii_case("ENABLED")) {
        // A client compares a checksum with whatever bytes it gets.
        let described = match part.filter(|_| object.parts().is_some()) {
            Some(number) => object.part_metadata().nth(number as usize - 1),
            None => portion.is_none().then_some(&head.metadata),
        };
        for (name, value) in described.into_iter().flatten().filter(|(name, _)| is_checksum(name)) {
            set(&mut headers, name, value);
            set(&mut headers, TYPE_FIELD, head.metadata.get(TYPE_FIELD).map_or(FULL_OBJECT, String::as_str));
        }
    }
    let range = portion.unwrap_or(0..head.size);
    headers.insert(CONTENT_LENGTH, (range.end - range.start).into());
    Ok((range, headers))
}

fn describe_version(exchange: &Exchange, head: &Head, headers: &mut HeaderMap) {
    let attributes = &head.attributes;
    let version = which(exchange.query.get("versionId")).unwrap_or_default();
    if attributes.kept || version != Which::Current {
        set(headers, VERSION_HEADER, head.version_id());
    }
    if let Some(class) = head.metadata.get(CLASS) {
        set(headers, CLASS, class);
        // Otherwise clients would wait for it to come out of an archive.
        if ["GLACIER", "DEEP_ARCHIVE"].contains(&class.as_str()) {
            set(headers, "x-amz-restore", r#"ongoing-request="false""#);
        }
    }
    let may = |action| exchange.permit.may_on(action, head, version);
    if !attributes.tags.is_empty() && may(Action::GetObjectTagging) {
        set(headers, "x-amz-tagging-count", attributes.tags.len());
    }
    if let Some(retention) = attributes.retention.filter(|_| may(Action::GetObjectRetention)) {
        set(headers, locks::MODE_HEADER, locks::name_of(retention.mode));
        set(headers, locks::UNTIL_HEADER, humantime::format_rfc3339_millis(precise_time(retention.until)));
    }
    if let Some(is_held) = attributes.legal_hold.filter(|_| may(Action::GetObjectLegalHold)) {
        set(headers, locks::HOLD_HEADER, locks::status_of(is_held));
    }
}

fn unsatisfiable(size: u64) -> S3Error {
    let mut error = s3_error!(InvalidRange, "the range holds none of the object's {size} bytes");
    let mut headers = HeaderMap::new();
    set(&mut headers, CONTENT_RANGE, format!("bytes */{size}"));
    error.set_headers(headers);
    error
}

/// Parts are counted from 1 as they lie in the object. One that came whole is its own only part.
fn part_range(object: &Message, number: i32, headers: &mut HeaderMap) -> S3Result<Option<Range<u64>>> {
    let no_such_part = || s3_error!(InvalidPart, "the object has no part {number}");
    let Some((_, mut parts)) = object.parts().filter(|_| object.head.size > 0) else {
        return (number == 1).then_some(None).ok_or_else(no_such_part);
    };
    headers.insert("x-amz-mp-parts-count", parts.len().into());
    let part = usize::try_from(number).ok().and_then(|number| parts.nth(number.checked_sub(1)?));
    part.filter(|part| !part.is_empty()).map(Some).ok_or_else(no_such_part)
}

/// Leaves out what no header can carry, which only a shard made by others could have brought here.
fn set(headers: &mut HeaderMap, name: impl TryInto<HeaderName>, value: impl ToString) {
    if let (Ok(name), Ok(value)) = (name.try_into(), HeaderValue::from_bytes(value.to_string().as_bytes())) {
        _ = headers.try_insert(name, value);
    }
}
