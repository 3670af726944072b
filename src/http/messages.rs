//! Routes that write, read, list and delete whole messages.

use std::io;

use axum::body::{Body, HttpBody};
use axum::http::header::*;
use axum::http::{HeaderMap, StatusCode, Version};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use futures_util::{TryStreamExt, stream};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use utoipa::IntoParams;

use super::access::Rights;
use super::extract::{Params, Route};
use super::headers::INERT_BYTES;
use super::integrity::{Digests, check_framing};
use super::observe::Admission;
use super::openapi::{Binary, ChangeHeaders, IdPath, ReadHeaders};
use super::problem::Audited;
use super::versions::VersionOption;
use super::{Problem, State};
use crate::blob::CodeRequest;
use crate::catalog::{Head, end_of_prefix};
use crate::code::{CodeError, GraphKind, Plane};
use crate::conditions::{self, Conditions, Selection, Validators};
use crate::id::MessageId;
use crate::policy::Action;
use crate::service::{Listing, MessageInfo, MessagePage, Need, Permit, ServiceError, Upload, reading_for};

const MAX_PAGE: usize = 1000;

const FORM_WARNING: &str = "the body is a form, and was stored as it came, with the form's boundaries and headers; to store only the file, send it with `curl -T FILE` or `--data-binary @FILE` instead of `-F`";

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize, IntoParams, clap::Args)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct WriteOptions {
    /// How many devices may be lost, at the space of Reed-Solomon; by default, the server's `parity`
    #[param(minimum = 1, maximum = 15, nullable = false)]
    #[arg(long)]
    parity: Option<usize>,
    /// Bytes in a symbol; by default up to 512, to fit the message
    #[param(minimum = 1, maximum = 65_536, nullable = false)]
    #[arg(long)]
    symbol_size: Option<usize>,
    /// Vertices on each side of the graph, a power of two; by default up to 1,024, to fit the message
    #[param(minimum = 16, maximum = 4096, nullable = false)]
    #[arg(long)]
    vertices: Option<usize>,
    /// The inner code; ag16 unless there is a parity
    #[param(inline, value_type = Plane, required = false)]
    #[arg(long)]
    inner: Option<Plane>,
    /// The graph; ramanujan by default
    #[param(inline, value_type = GraphKind, required = false)]
    #[arg(long)]
    graph: Option<GraphKind>,
    /// Whether to encrypt and authenticate it; by default, if the server has a key
    #[param(nullable = false)]
    #[arg(long, value_name = "BOOL")]
    seal: Option<bool>,
    /// Let it share a codeword with others if it has at most 256 KiB, which saves space and time
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    #[param(required = false)]
    #[arg(long)]
    pack: bool,
}

#[derive(Debug, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ListOptions {
    /// The most messages to return; 100 by default.
    #[param(minimum = 1, maximum = 1000, nullable = false)]
    limit: Option<usize>,
    /// Start after this id.
    #[param(nullable = false)]
    after: Option<String>,
    /// List only the ids that begin with this.
    #[param(nullable = false)]
    prefix: Option<String>,
    /// With `after`: the `before` of the page before.
    #[param(nullable = false)]
    before: Option<u64>,
    /// List old versions too, each name's from the latest back.
    #[serde(default)]
    #[param(required = false)]
    versions: bool,
    /// List only the versions that are degraded or unreadable, old ones included.
    #[serde(default)]
    #[param(required = false)]
    in_trouble: bool,
}

/// List messages
#[utoipa::path(get, path = "/v1/messages", tag = "Messages", params(ListOptions),
    responses((status = 200, description = "A page of messages", body = MessagePage)))]
pub async fn list(
    app: State,
    Extension(rights): Extension<Rights>,
    Params(options): Params<ListOptions>,
) -> Result<Json<MessagePage>, Problem> {
    let limit =
        CodeError::check("limit", options.limit.unwrap_or(100), 1..=MAX_PAGE).map_err(ServiceError::from)?;
    let [prefix, after] = [&options.prefix, &options.after].map(|text| text.as_deref().unwrap_or_default());
    // No id contains a NUL, and PostgreSQL takes none, so what follows one changes nothing.
    let after = after.split('\0').next().unwrap_or_default();
    if prefix.contains('\0') {
        return Ok(Json(MessagePage { messages: Vec::new(), next: None, before: None }));
    }
    let (&ListOptions { before, versions, in_trouble, .. }, hides_buckets) = (&options, rights.hides_buckets);
    let listing = Listing { prefix, after, before, limit, versions, in_trouble, hides_buckets };
    let is_in_one_bucket = prefix.parse::<MessageId>().is_ok_and(|id| id.as_object().is_some());
    Ok(Json(match rights.permit.filter(|_| !is_in_one_bucket) {
        Some(permit) => list_across_buckets(&app, listing, &permit).await?,
        None => app.service.health.list(listing).await?,
    }))
}

/// It leaves out the buckets that the caller may not list as a whole.
async fn list_across_buckets(
    app: &State,
    listing: Listing<'_>,
    permit: &Permit,
) -> Result<MessagePage, ServiceError> {
    let action = Action::ListBucket.on_version(listing.versions || listing.in_trouble);
    let (mut after, mut before) = (listing.after.to_owned(), listing.before);
    loop {
        let mut page = app.service.health.list(Listing { after: &after, before, ..listing }).await?;
        let mut hidden_at_end = None;
        for message in std::mem::take(&mut page.messages) {
            let id = message.id.parse::<MessageId>().map_err(ServiceError::Invalid)?;
            hidden_at_end = match id.as_object() {
                Some((bucket, _)) if !permit.may(&Need::to_list(action, bucket, "")).await? => {
                    Some(bucket.to_owned())
                }
                _ => None,
            };
            page.messages.extend(hidden_at_end.is_none().then_some(message));
        }
        // The cursor must not name what is hidden.
        match (hidden_at_end.filter(|_| page.next.is_some()), page.messages.last()) {
            (None, _) => return Ok(page),
            (Some(_), Some(last)) => {
                return Ok(MessagePage { next: Some(last.id.clone()), before: None, ..page });
            }
            (Some(bucket), None) => {
                (after, before) = (end_of_prefix(&format!("{bucket}/")).unwrap_or_default(), Some(u64::MAX))
            }
        }
    }
}

/// Store a message under a new id
///
/// The answer comes once the message is on disk.
#[utoipa::path(post, path = "/v1/messages", tag = "Messages", params(WriteOptions),
    request_body(content = inline(Option<Binary>), content_type = "application/octet-stream"),
    responses((status = 201, description = "Stored", body = MessageInfo, headers(("Location" = String), ("ETag" = String)))))]
pub async fn create(
    app: State,
    Params(options): Params<WriteOptions>,
    version: Version,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    check_framing(version, &headers)?;
    store(&app, MessageId::random(), options, Conditions::default(), &headers, body, &Rights::default()).await
}

/// Store or replace a message
///
/// Readers see the old version or the new one, never a mixture.
#[utoipa::path(put, path = "/v1/messages/{id}", tag = "Messages", params(IdPath, WriteOptions, ChangeHeaders),
    request_body(content = inline(Option<Binary>), content_type = "application/octet-stream"),
    responses(
        (status = 200, description = "Replaced", body = MessageInfo, headers(("ETag" = String))),
        (status = 201, description = "Stored", body = MessageInfo, headers(("Location" = String), ("ETag" = String)))))]
pub async fn put(
    app: State,
    Extension(rights): Extension<Rights>,
    route: Route,
    Params(options): Params<WriteOptions>,
    version: Version,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    check_framing(version, &headers)?;
    let id = route.id()?;
    id.check_plain().map_err(Problem::invalid)?;
    store(&app, id, options, Conditions::new(&headers), &headers, body, &rights).await
}

async fn store(
    app: &State,
    id: MessageId,
    options: WriteOptions,
    conditions: Conditions,
    headers: &HeaderMap,
    body: Body,
    rights: &Rights,
) -> Result<Response, Problem> {
    let (WriteOptions { parity, symbol_size, vertices, inner, graph, seal, pack }, size) =
        (options, body.size_hint().exact());
    let (bytes, digests) = Digests::watch(headers, body)?;
    let location = format!("/v1/messages/{}", utf8_percent_encode(id.as_str(), ESCAPED));
    let upload = Upload {
        code: CodeRequest { parity, inner, graph: graph.unwrap_or_default(), vertices, symbol_size },
        seal,
        pack,
        condition: rights.guard().and(conditions.for_native_change()),
        inspector: Box::new(digests),
        ..Upload::new(id, size, rights.while_allowed(Box::pin(bytes), true))
    };
    let stored = app.service.uploads.store(upload).await.map_err(|error| rights.explain(error))?;
    let (etag, mut info) =
        (Validators::native(&stored.entry.head).etag, app.service.health.report(stored.entry).await?);
    let media_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    if media_type.trim_start().to_lowercase().starts_with("multipart/form-data") {
        let others = info.warning.map(|other| format!(". Also, {other}")).unwrap_or_default();
        info.warning = Some(format!("{FORM_WARNING}{others}"));
    }
    let status = if stored.replaced { StatusCode::OK } else { StatusCode::CREATED };
    let audited = Extension(Audited { version: info.version.clone(), error: None });
    Ok((status, audited, [(LOCATION, location), (ETAG, etag)], Json(info)).into_response())
}

/// Read a message
///
/// Every byte has matched its hash before it is sent. If a later part cannot be recovered, the
/// connection is cut short of `Content-Length`.
#[utoipa::path(get, path = "/v1/messages/{id}", tag = "Messages", params(IdPath, VersionOption, ReadHeaders),
    responses(
        (status = 200, description = "The message", body = inline(Binary), content_type = "application/octet-stream"),
        (status = 206, description = "The range", body = inline(Binary), content_type = "application/octet-stream"),
        (status = 304, description = "Not modified")))]
pub async fn get(
    app: State,
    Extension(rights): Extension<Rights>,
    route: Route,
    Params(VersionOption { version }): Params<VersionOption>,
    Extension(admission): Extension<Admission>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let message = app.service.index.open_version(&route.id()?, version.unwrap_or_default()).await?;
    rights.check_opened(&message.head, version)?;
    let (described, size) = (describe(&message.head), message.head.size);
    if is_not_modified(&headers, &message.head)? {
        return Ok((StatusCode::NOT_MODIFIED, described).into_response());
    }
    let (status, content_range, range) =
        match conditions::selection(&headers, &Validators::native(&message.head), size) {
            Selection::Whole => (StatusCode::OK, None, 0..size),
            Selection::Part(range) => {
                let content_range = format!("bytes {}-{}/{size}", range.start, range.end - 1);
                (StatusCode::PARTIAL_CONTENT, Some([(CONTENT_RANGE, content_range)]), range)
            }
            Selection::Unsatisfiable => {
                let detail = format!("the range holds none of the message's {size} bytes");
                let problem =
                    Problem::new(StatusCode::RANGE_NOT_SATISFIABLE, "range_not_satisfiable", detail);
                return Err(problem.with_header(CONTENT_RANGE, format!("bytes */{size}")));
            }
        };
    let length = [(CONTENT_LENGTH, range.end - range.start)];
    let download = reading_for(rights.is_public(), app.service.downloads.start(message, range)).await?;
    let pieces = stream::unfold((download, admission), async |(mut download, admission)| {
        Some((download.next().await?, (download, admission)))
    });
    let pieces = rights.while_allowed(Box::pin(pieces.map_err(io::Error::other)), false);
    Ok((status, described, INERT_BYTES, content_range, length, Body::from_stream(pieces)).into_response())
}

/// Salvage a damaged message
///
/// All that can still be verified, in ascending pieces. Each is its offset and its length, as little-endian
/// numbers of 8 bytes, and then its bytes. `X-Message-Size` has the size of the whole.
#[utoipa::path(get, path = "/v1/messages/{id}/salvage", tag = "Messages", params(IdPath, VersionOption),
    responses((status = 200, description = "The pieces", body = inline(Binary), content_type = "application/octet-stream")))]
pub async fn salvage(
    app: State,
    Extension(rights): Extension<Rights>,
    route: Route,
    Params(VersionOption { version }): Params<VersionOption>,
    Extension(admission): Extension<Admission>,
) -> Result<Response, Problem> {
    let message = app.service.index.open_version(&route.id()?, version.unwrap_or_default()).await?;
    rights.check_opened(&message.head, version)?;
    let size = [("x-message-size", message.head.size)];
    let pieces =
        futures_util::StreamExt::inspect(app.service.downloads.salvage(message)?, move |_| _ = &admission);
    let pieces = rights.while_allowed(Box::pin(pieces.map_err(io::Error::other)), false);
    Ok((INERT_BYTES, size, Body::from_stream(pieces)).into_response())
}

/// Check for a message
///
/// The headers of a GET, without touching the devices.
#[utoipa::path(head, path = "/v1/messages/{id}", tag = "Messages", params(IdPath, VersionOption),
    responses((status = 200, description = "It exists"), (status = 304, description = "Not modified")))]
pub async fn head(
    app: State,
    Extension(rights): Extension<Rights>,
    route: Route,
    Params(VersionOption { version }): Params<VersionOption>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let message = app.service.index.find_version(&route.id()?, version.unwrap_or_default()).await?;
    rights.check_opened(&message.head, version)?;
    let current = &message.head;
    let status = if is_not_modified(&headers, current)? { StatusCode::NOT_MODIFIED } else { StatusCode::OK };
    Ok((status, describe(current), INERT_BYTES, [(CONTENT_LENGTH, current.size)]).into_response())
}

fn describe(current: &Head) -> [(HeaderName, String); 4] {
    let Validators { etag, modified } = Validators::native(current);
    [
        (ETAG, etag),
        (LAST_MODIFIED, httpdate::fmt_http_date(modified)),
        (ACCEPT_RANGES, "bytes".into()),
        (CACHE_CONTROL, "no-cache".into()),
    ]
}

fn is_not_modified(headers: &HeaderMap, current: &Head) -> Result<bool, ServiceError> {
    let conditions = Conditions::new(headers);
    conditions
        .is_as_expected(Some(Validators::native(current)))
        .then(|| conditions.is_cached(Validators::native(current)))
        .ok_or(ServiceError::PreconditionFailed)
}

/// Delete a message
///
/// If its bucket keeps versions, this adds a delete marker. With `version`, it removes that version for good.
#[utoipa::path(delete, path = "/v1/messages/{id}", tag = "Messages", params(IdPath, VersionOption, ChangeHeaders),
    responses((status = 204, description = "Deleted")))]
pub async fn delete(
    app: State,
    Extension(rights): Extension<Rights>,
    route: Route,
    Params(VersionOption { version }): Params<VersionOption>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let (gate, condition) =
        (&app.service.gate, rights.guard().and(Conditions::new(&headers).for_native_change()));
    let Some(which) = version else {
        let marker = gate.delete(route.id()?, condition).await?.head.filter(|head| head.is_marker);
        let audited = Audited { version: marker.as_ref().map(Head::version_id), error: None };
        return Ok((StatusCode::NO_CONTENT, Extension(audited)).into_response());
    };
    if !gate.remove_version((route.id()?, which), condition, false).await?.had_version {
        return Err(ServiceError::NoSuchVersion.into());
    }
    Ok(StatusCode::NO_CONTENT.into_response())
}

/// Describe a message
#[utoipa::path(get, path = "/v1/messages/{id}/info", tag = "Messages", params(IdPath, VersionOption),
    responses((status = 200, description = "Its size, hash and code", body = MessageInfo)))]
pub async fn info(
    app: State,
    Extension(rights): Extension<Rights>,
    route: Route,
    Params(VersionOption { version }): Params<VersionOption>,
    headers: HeaderMap,
) -> Result<Json<MessageInfo>, Problem> {
    let message = app.service.index.find_version(&route.id()?, version.unwrap_or_default()).await?;
    rights.check_opened(&message.head, version)?;
    if !Conditions::new(&headers).is_as_expected(Some(Validators::native(&message.head))) {
        return Err(ServiceError::PreconditionFailed.into());
    }
    Ok(Json(app.service.health.info(&message)))
}
