//! A request's way into `s3s`, and the last touches to its answer.

use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::header::{CONNECTION, CONTENT_RANGE, CONTENT_TYPE, EXPECT, RETRY_AFTER};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use s3s::config::{S3Config, StaticConfigProvider};
use s3s::host::{S3Host, VirtualHost};
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{HttpResponse, S3Result};
use tokio::sync::Semaphore;

use super::Settings;
use super::operations::Operations;
use super::request::{Exchange, Gate, MAX_DOCUMENT_BYTES};
use crate::service::Service;

#[derive(Debug, Clone)]
pub struct Door(S3Service);

/// The domain under which buckets are hosts. Any other host is in path style.
struct Domain(String);

impl Door {
    /// `requests` are the places under `max_requests`.
    pub fn new(service: Arc<Service>, settings: Settings, requests: Arc<Semaphore>) -> Self {
        let mut builder = S3ServiceBuilder::new(Operations { service: service.clone() });
        let mut limits = S3Config::default();
        limits.xml_max_body_size = MAX_DOCUMENT_BYTES;
        builder.set_config(Arc::new(StaticConfigProvider::new(Arc::new(limits))));
        if let Some(domain) = &service.config.s3_domain {
            builder.set_host(Domain(domain.clone()));
        }
        let gate = Gate { config: service.config.clone(), settings, requests };
        builder.set_auth(gate.clone());
        builder.set_access(gate);
        Self(builder.build())
    }

    /// Also returns the operation's name. The request's id must need no escaping.
    pub async fn answer(&self, request: Request, request_id: &str) -> (String, Response) {
        let (awaits_go_ahead, is_empty) =
            (request.headers().contains_key(EXPECT), request.body().is_end_stream());
        let (operation, answer) = match Exchange::begin(request) {
            Ok((exchange, request)) => {
                let answer = self.0.call(request).await.ok();
                (exchange.operation.get().cloned(), answer)
            }
            Err(error) => (None, error.to_http_response().ok()),
        };
        let mut response = match answer {
            Some(answer) => finish(answer, request_id),
            None => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
        };
        // These get no `100 Continue`, and botocore would then misread the connection's next answer.
        if awaits_go_ahead && (is_empty || !response.status().is_success()) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        (operation.unwrap_or_else(|| "other".into()), response)
    }
}

fn finish(answer: HttpResponse, request_id: &str) -> Response {
    let (mut head, body) = answer.into_parts();
    if let Ok(id) = HeaderValue::try_from(request_id) {
        head.headers.insert("x-amz-request-id", id);
    }
    match head.status {
        StatusCode::OK if head.headers.contains_key(CONTENT_RANGE) => {
            head.status = StatusCode::PARTIAL_CONTENT
        }
        StatusCode::NOT_MODIFIED => return Response::from_parts(head, Body::empty()),
        StatusCode::SERVICE_UNAVAILABLE => _ = head.headers.insert(RETRY_AFTER, HeaderValue::from(1)),
        _ => {}
    }
    // Objects are streams, so a body that is at hand is XML.
    let Some(xml) = body.bytes().filter(|xml| !xml.is_empty()) else {
        return Response::from_parts(head, Body::new(body));
    };
    let mut xml = escape_controls(&xml);
    if !head.status.is_success() && xml.ends_with(b"</Error>") {
        xml.truncate(xml.len() - "</Error>".len());
        xml.extend(format!("<RequestId>{request_id}</RequestId></Error>").bytes());
    }
    head.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/xml"));
    Response::from_parts(head, xml.into())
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

impl S3Host for Domain {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        let name = host.rsplit_once(':').map_or(host, |(name, _port)| name).to_ascii_lowercase();
        Ok(match name.strip_suffix(&self.0).and_then(|front| front.strip_suffix('.')) {
            Some(bucket) => VirtualHost::new(host).with_bucket(bucket.to_owned()),
            None => VirtualHost::new(host),
        })
    }
}
