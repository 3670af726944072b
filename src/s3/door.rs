//! A request's way to its operation.

use std::sync::Arc;

use axum::body::HttpBody;
use axum::extract::Request;
use axum::http::header::{AUTHORIZATION, CONNECTION, EXPECT};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use s3s::auth::SimpleAuth;
use s3s::service::{S3Service, S3ServiceBuilder};
use tokio::sync::Semaphore;
use tracing::Instrument;

use super::operations::Operations;
use super::request::{Exchange, Gate, Routed, stand_in};
use super::{Settings, answer};
use crate::service::Service;

/// Those that may work for long before they can answer, and whose clients look for an error under a 200.
const LONG_OPERATIONS: [&str; 3] = ["CopyObject", "UploadPartCopy", "CompleteMultipartUpload"];

#[derive(Debug, Clone)]
pub struct Door {
    settings: Settings,
    gate: Gate,
    router: S3Service,
}

impl Door {
    /// `requests` are the places under `max_requests`.
    pub fn new(service: Arc<Service>, settings: Settings, requests: Arc<Semaphore>) -> Self {
        let mut builder = S3ServiceBuilder::new(Operations { service: service.clone() });
        // It never sees a signature, but without keys to ask it would not tell which operation it has found.
        builder.set_auth(SimpleAuth::new());
        builder.set_access(Routed { seals: service.config.key_file.is_some() });
        Self { settings, gate: Gate { service, requests }, router: builder.build() }
    }

    /// Also returns the operation's name. The request's id must need no escaping.
    pub async fn answer(&self, request: Request, request_id: &str) -> (String, Response) {
        let probe = request.uri().path().strip_prefix("/minio/health/");
        if let Some(probe) = probe.filter(|_| is_anonymous_read(&request))
            && let Some(status) = self.health(probe).await
        {
            return ("Health".into(), status.into_response());
        }
        let awaits_go_ahead = request.headers().contains_key(EXPECT);
        let is_empty = request.body().is_end_stream();
        let domain = self.gate.service.config.s3_domain.as_deref();
        let mut operation = None;
        let mut response = match Exchange::begin(request, &self.settings, domain) {
            Ok(exchange) => {
                let response = self.carry_out(&exchange, request_id).await;
                operation = exchange.operation.get().cloned();
                response
            }
            Err(error) => answer::refusal(error, request_id),
        };
        // These get no `100 Continue`, and botocore would then misread the connection's next answer.
        if awaits_go_ahead && (is_empty || !response.status().is_success()) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        (operation.unwrap_or_else(|| "other".into()), response)
    }

    async fn carry_out(&self, exchange: &Arc<Exchange>, request_id: &str) -> Response {
        let admitted = self.gate.admit(exchange).await;
        let request = match admitted.and_then(|document| stand_in(exchange, Some(document))) {
            Ok(request) => request,
            Err(error) => {
                // The metrics count a refusal under its operation.
                if let Ok(request) = stand_in(exchange, None) {
                    _ = self.router.call(request).await;
                }
                return answer::refusal(error, request_id);
            }
        };
        let router = self.router.clone();
        let id = request_id.to_owned();
        let work = async move { answer::finish(router.call(request).await.ok(), &id) };
        let mut work = Box::pin(work.in_current_span());
        if let Ok(response) = tokio::time::timeout(answer::LONGEST_SILENCE, &mut work).await {
            return response;
        }
        match exchange.operation.get().is_some_and(|name| LONG_OPERATIONS.contains(&name.as_str())) {
            true => answer::keep_alive(work, request_id),
            false => work.await,
        }
    }

    /// MinIO's probes, which `mc ready` and many a container's health check ask for.
    async fn health(&self, probe: &str) -> Option<StatusCode> {
        let is_well = match probe {
            "live" => true,
            "ready" | "cluster" => self.gate.service.monitor.readiness().await.is_ok_and(|state| state.ready),
            _ => return None,
        };
        Some(if is_well { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE })
    }
}

/// A signed request for the same path is for an object in a bucket named `minio`.
fn is_anonymous_read(request: &Request) -> bool {
    request.method().is_safe()
        && !request.headers().contains_key(AUTHORIZATION)
        && !request.uri().query().is_some_and(|query| query.contains("Signature="))
}
