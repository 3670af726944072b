//! An upload from a browser's form, turned into the `PutObject` that it stands for.

#[cfg(test)]
mod fuzz;
mod policy;

use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use axum::body::Body;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE, ETAG, LOCATION};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use axum::response::Response;
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use multer::{Field, Multipart};
use percent_encoding::utf8_percent_encode;
use quick_xml::escape::escape;
use s3s::{S3Error, S3Result, s3_error};

use super::caller::{Keyring, SESSION_TOKEN, identify, permit_of};
use super::host::url_of;
use super::query::ESCAPED;
use super::signature::Fields;
use super::{Exchange, Visit, signature, xml};
use crate::conditions::joined;
use crate::s3::error::Refusal;
use crate::s3::{answer, metadata, names};
use crate::service::{Service, ServiceError};

/// S3's limit on the fields before the file.
const MAX_FIELD_BYTES: usize = 20 << 10;

/// The parser keeps all that it is given, so before the file it gets the body in sips, and only so much.
const SIP_BYTES: usize = 2 << 10;
const MAX_PREAMBLE_BYTES: usize = 64 << 10;

/// What stands for the file's name in any field.
const FILE_NAME: &str = "${filename}";

/// A form with none of these is not signed.
const SIGNING_FIELDS: [&str; 6] =
    ["awsaccesskeyid", "policy", "signature", "x-amz-algorithm", "x-amz-credential", "x-amz-signature"];

/// How a form wants its answer.
pub struct FormReply {
    fields: Fields,
    location: String,
    refusal: Refusal,
}

pub fn is_form(head: &Parts) -> bool {
    let is_multipart = |kind: String| kind.trim().to_ascii_lowercase().starts_with("multipart/form-data");
    head.method == Method::POST
        && head.uri.query().is_none_or(str::is_empty)
        && joined(&head.headers, CONTENT_TYPE).is_some_and(is_multipart)
}

pub async fn begin(
    (head, body): (Parts, Body),
    visit: &Arc<Visit>,
    service: &Service,
) -> S3Result<(Arc<Exchange>, FormReply)> {
    visit.operation.get_or_init(|| "PostObject".into());
    let bucket =
        visit.bucket.clone().ok_or_else(|| s3_error!(MethodNotAllowed, "post a form to a bucket"))?;
    let (mut fields, file) = read_fields(&head, body, service.config.idle_timeout).await?;
    let key = name_file(&mut fields, file.file_name().unwrap_or_default())?;
    visit.note_key(&key);
    let is_signed = SIGNING_FIELDS.iter().any(|name| fields.contains_key(*name));
    let verify = |keys: &Keyring| if is_signed { signature::verify_policy(keys, &fields) } else { Ok(()) };
    let (caller, ()) =
        identify(&head, service, fields.get(SESSION_TOKEN).map(String::as_str), verify).await?;
    visit.note_user(&caller.name());
    if fields.get("bucket").is_some_and(|named| *named != bucket) {
        return Err(s3_error!(AccessDenied, "the form names another bucket than its address"));
    }
    fields.insert("bucket".into(), bucket.clone());
    let sizes = if is_signed { policy::check(&fields, SystemTime::now())? } else { 0..=u64::MAX };
    names::object_id(&bucket, &key)?;

    let (refusal, escaped) =
        (Refusal::default(), utf8_percent_encode(&key, ESCAPED).to_string().replace("%2F", "/"));
    let location = format!("{}/{escaped}", url_of(&head, service).trim_end_matches('/'));
    let body = Body::from_stream(within(file, sizes, refusal.clone()));
    let permit = permit_of(&head, service, caller, true, fields.contains_key("x-amz-algorithm"));
    let exchange =
        Exchange::of_form(&head, format!("/{bucket}/{escaped}"), headers_of(&fields)?, body, permit, visit)?;
    Ok((exchange, FormReply { fields, location, refusal }))
}

/// Puts the file's name into the fields, and returns the key. The lengths are checked first, since both the name and
/// the number of its uses are a stranger's.
fn name_file(fields: &mut Fields, file_path: &str) -> S3Result<String> {
    let name = file_path.rsplit(['/', '\\']).next().unwrap_or_default();
    let length = |value: &String| {
        let uses = value.matches(FILE_NAME).count();
        value.len() - uses * FILE_NAME.len() + uses * name.len()
    };
    let key = fields.get("key").filter(|key| !key.is_empty());
    let key =
        key.ok_or_else(|| s3_error!(InvalidArgument, "the form needs a field named key, before the file"))?;
    names::check_key_length(length(key))?;
    if fields.values().map(length).sum::<usize>() > MAX_FIELD_BYTES {
        return Err(s3_error!(
            MaxPostPreDataLengthExceededError,
            "with the file's name, the fields take over 20 KiB"
        ));
    }
    fields.values_mut().for_each(|value| *value = value.replace(FILE_NAME, name));
    Ok(fields["key"].clone())
}

async fn read_fields(head: &Parts, body: Body, patience: Duration) -> S3Result<(Fields, Field<'static>)> {
    let malformed =
        |cause: &dyn std::fmt::Display| s3_error!(MalformedPOSTRequest, "the form cannot be read: {cause}");
    let boundary = multer::parse_boundary(joined(&head.headers, CONTENT_TYPE).unwrap_or_default());
    let has_reached_file = Arc::new(AtomicBool::new(false));
    let mut form =
        Multipart::new(in_sips(body, has_reached_file.clone()), boundary.map_err(|error| malformed(&error))?);
    let read = async {
        let (mut fields, mut size) = (Fields::new(), 0);
        while let Some(field) = form.next_field().await.map_err(|error| malformed(&error))? {
            let name = field.name().unwrap_or_default().to_ascii_lowercase();
            if name == "file" {
                has_reached_file.store(true, Ordering::Relaxed);
                return Ok((fields, field));
            }
            let value = field.bytes().await.map_err(|error| malformed(&error))?;
            size += name.len() + value.len();
            if size > MAX_FIELD_BYTES {
                return Err(s3_error!(
                    MaxPostPreDataLengthExceededError,
                    "the fields before the file may take 20 KiB"
                ));
            }
            if fields
                .insert(name, String::from_utf8(value.into()).map_err(|error| malformed(&error))?)
                .is_some()
            {
                return Err(s3_error!(InvalidArgument, "the form has two fields of one name"));
            }
        }
        Err(s3_error!(InvalidArgument, "the form has no field named file"))
    };
    tokio::time::timeout(patience, read).await.map_err(|_| ServiceError::Stalled(patience))?
}

fn in_sips(body: Body, has_reached_file: Arc<AtomicBool>) -> impl Stream<Item = io::Result<Bytes>> {
    stream::try_unfold((body.into_data_stream(), Bytes::new(), 0), move |(mut frames, mut rest, given)| {
        let has_reached_file = has_reached_file.load(Ordering::Relaxed);
        async move {
            // The parser takes all that is ready before it looks at any.
            tokio::task::yield_now().await;
            if rest.is_empty() {
                let Some(frame) = frames.next().await else { return Ok(None) };
                rest = frame.map_err(io::Error::other)?;
            }
            if !has_reached_file && given > MAX_PREAMBLE_BYTES {
                return Err(io::Error::other("too much comes before the file"));
            }
            let piece = rest.split_to(if has_reached_file { rest.len() } else { rest.len().min(SIP_BYTES) });
            let given = given + piece.len();
            Ok(Some((piece, (frames, rest, given))))
        }
    })
}

/// The file's bytes, which end in an error unless the policy allows their size.
fn within(
    file: Field<'static>,
    sizes: RangeInclusive<u64>,
    refusal: Refusal,
) -> impl Stream<Item = io::Result<Bytes>> {
    stream::try_unfold((file, 0, sizes, refusal), async |(mut file, mut size, sizes, refusal)| {
        let chunk = file.chunk().await.map_err(io::Error::other)?;
        size += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
        if size > *sizes.end() {
            return Err(refusal.note(s3_error!(
                EntityTooLarge,
                "the policy allows at most {} bytes",
                sizes.end()
            )));
        }
        if chunk.is_none() && size < *sizes.start() {
            return Err(refusal.note(s3_error!(
                EntityTooSmall,
                "the policy asks for at least {} bytes",
                sizes.start()
            )));
        }
        Ok(chunk.map(|chunk| (chunk, (file, size, sizes, refusal))))
    })
}

/// Only the fields that describe the object, so that a form can never become a copy.
fn headers_of(fields: &Fields) -> S3Result<HeaderMap> {
    const DESCRIPTIVE: [&str; 6] =
        ["checksum-", "grant-", "object-lock-", "server-side-encryption", "storage-class", "website-"];
    let mut headers = HeaderMap::new();
    for (name, value) in fields {
        let is_kept = |rest: &str| {
            DESCRIPTIVE.iter().any(|start| rest.starts_with(start)) || ["acl", "tagging"].contains(&rest)
        };
        let (name, value) = match name.as_str() {
            "acl" => ("x-amz-acl", value.clone()),
            "tagging" => ("x-amz-tagging", tags_as_header(value)?),
            name if metadata::is_descriptive(name) || name == "content-md5" => (name, value.clone()),
            name if name.strip_prefix("x-amz-").is_some_and(is_kept) => (name, value.clone()),
            _ => continue,
        };
        let unfit = || s3_error!(InvalidArgument, "the field {name:?} is not fit for a header");
        let header = (
            HeaderName::try_from(name).map_err(|_| unfit())?,
            HeaderValue::try_from(value).map_err(|_| unfit())?,
        );
        headers.try_insert(header.0, header.1).map_err(|_| unfit())?;
    }
    Ok(headers)
}

fn tags_as_header(document: &str) -> S3Result<String> {
    let tags = xml::tag_set(document.as_bytes())?;
    let pairs = tags.into_iter().map(|tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default()));
    Ok(form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish())
}

impl FormReply {
    /// Turns the answer to the `PutObject` into that to the form.
    pub fn finish(self, response: Response, request_id: &str) -> Response {
        if !response.status().is_success() {
            return self.refusal.take().map_or(response, |error: S3Error| answer::refusal(error, request_id));
        }
        let (mut head, field) =
            (response.into_parts().0, |name: &str| self.fields.get(name).map_or("", String::as_str));
        let (bucket, key, etag) =
            (field("bucket"), field("key"), joined(&head.headers, ETAG).unwrap_or_default());
        let redirect =
            ["success_action_redirect", "redirect"].iter().find_map(|name| url::Url::parse(field(name)).ok());
        let (mut location, mut body) = (self.location.clone(), Body::empty());
        head.status = match (
            redirect.filter(|url| ["http", "https"].contains(&url.scheme())),
            field("success_action_status"),
        ) {
            (Some(mut url), _) => {
                url.query_pairs_mut().extend_pairs([("bucket", bucket), ("key", key), ("etag", &etag)]);
                location = url.into();
                StatusCode::SEE_OTHER
            }
            (None, "200") => StatusCode::OK,
            (None, "201") => {
                let [location, bucket, key, etag] = [&*location, bucket, key, &etag].map(escape);
                body = Body::from(format!(
                    r#"<?xml version="1.0" encoding="UTF-8"?><PostResponse><Location>{location}</Location><Bucket>{bucket}</Bucket><Key>{key}</Key><ETag>{etag}</ETag></PostResponse>"#
                ));
                head.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/xml"));
                StatusCode::CREATED
            }
            (None, _) => StatusCode::NO_CONTENT,
        };
        head.headers.remove(CONTENT_LENGTH);
        head.headers.extend(HeaderValue::try_from(location).ok().map(|location| (LOCATION, location)));
        Response::from_parts(head, body)
    }
}
