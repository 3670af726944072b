//! The last touches to an answer, and keeping the connection alive until there is one.

use std::time::Duration;

use axum::body::Body;
use axum::http::header::{CONTENT_RANGE, CONTENT_TYPE, RETRY_AFTER};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use s3s::{HttpResponse, S3Error};

use super::retouch::Retouch;

/// Until then, an error still gets its own status.
pub const LONGEST_SILENCE: Duration = Duration::from_secs(3);

const HEARTBEAT: Duration = Duration::from_secs(1);

const REQUEST_ID: &str = "x-amz-request-id";
const XML: &str = "application/xml";
const DECLARATION: &[u8] = br#"<?xml version="1.0" encoding="UTF-8"?>"#;

/// The code of the error that an answer carries.
#[derive(Debug, Clone)]
pub struct ErrorCode(pub String);

/// An operation leaves this among the extensions of an answer that is not XML.
#[derive(Debug, Clone)]
pub struct IsJson;

pub fn refusal(error: S3Error, request_id: &str) -> Response {
    finish(error.to_http_response().ok(), request_id)
}

/// There is no answer if `s3s` could not write it.
pub fn finish(answer: Option<HttpResponse>, request_id: &str) -> Response {
    let Some(answer) = answer else { return StatusCode::INTERNAL_SERVER_ERROR.into_response() };
    let (mut head, body) = answer.into_parts();
    if let Ok(id) = HeaderValue::try_from(request_id) {
        head.headers.insert(REQUEST_ID, id);
    }
    match head.status {
        StatusCode::OK if head.headers.contains_key(CONTENT_RANGE) => {
            head.status = StatusCode::PARTIAL_CONTENT
        }
        StatusCode::NOT_MODIFIED => return Response::from_parts(head, Body::empty()),
        StatusCode::SERVICE_UNAVAILABLE => _ = head.headers.insert(RETRY_AFTER, HeaderValue::from(1)),
        _ => {}
    }
    if head.extensions.remove::<IsJson>().is_some() {
        head.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        return Response::from_parts(head, Body::new(body));
    }
    // Objects are streams, so a body that is at hand is XML.
    let Some(xml) = body.bytes().filter(|xml| !xml.is_empty()) else {
        return Response::from_parts(head, Body::new(body));
    };
    let mut xml = match head.extensions.remove::<Retouch>() {
        Some(retouch) => escape_controls(retouch.apply(&String::from_utf8_lossy(&xml)).as_bytes()),
        None => escape_controls(&xml),
    };
    if !head.status.is_success() && xml.ends_with(b"</Error>") {
        let code = str::from_utf8(&xml).ok().and_then(|xml| xml.split_once("<Code>")?.1.split_once('<'));
        head.extensions.insert(ErrorCode(code.map_or("", |(code, _)| code).into()));
        xml.truncate(xml.len() - "</Error>".len());
        xml.extend(format!("<RequestId>{request_id}</RequestId></Error>").bytes());
    }
    head.headers.insert(CONTENT_TYPE, HeaderValue::from_static(XML));
    Response::from_parts(head, xml.into())
}

/// As S3 does: 200 at once, spaces while the work goes on, and then its result or its error.
/// The work ends if the client goes away.
pub fn keep_alive(
    work: impl Future<Output = Response> + Send + Unpin + 'static,
    request_id: &str,
) -> Response {
    let span = tracing::Span::current();
    let rest = stream::try_unfold(Some((work, span)), async |state| {
        let Some((mut work, span)) = state else { return Ok(None) };
        let Ok(response) = tokio::time::timeout(HEARTBEAT, &mut work).await else {
            return Ok(Some((Bytes::from_static(b" "), Some((work, span)))));
        };
        let status = response.status();
        if !status.is_success() {
            tracing::warn!(parent: &span, status = status.as_u16(), "a request failed after its 200 was sent");
        }
        let xml = axum::body::to_bytes(response.into_body(), usize::MAX).await?;
        match xml.strip_prefix(DECLARATION) {
            Some(element) => Ok(Some((xml.slice_ref(element), None))),
            None => Err(axum::Error::new("the answer is not XML")),
        }
    });
    let body = stream::iter([Ok(Bytes::from_static(DECLARATION))]).chain(rest);
    // The last asks nginx to pass each space on.
    let headers = [("content-type", XML), (REQUEST_ID, request_id), ("x-accel-buffering", "no")];
    (headers, Body::from_stream(body)).into_response()
}

/// A parser would turn a bare carriage return into a line feed, and stop at the other controls.
fn escape_controls(xml: &[u8]) -> Vec<u8> {
    let is_control = |byte: &u8| *byte < b' ' && !b"\t\n".contains(byte);
    let mut escaped = Vec::with_capacity(xml.len());
    for run in xml.split_inclusive(is_control) {
        match run.split_last() {
            Some((last, text)) if is_control(last) => {
                escaped.extend_from_slice(text);
                escaped.extend(format!("&#x{last:x};").bytes());
            }
            _ => escaped.extend_from_slice(run),
        }
    }
    escaped
}
