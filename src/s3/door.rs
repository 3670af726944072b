//! A request's way to its operation.

use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::header::{AUTHORIZATION, CONNECTION, EXPECT};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode};
use axum::response::{AppendHeaders, IntoResponse, Response};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use s3s::S3Result;
use s3s::auth::SimpleAuth;
use s3s::service::{S3Service, S3ServiceBuilder};
use tracing::Instrument;

use super::cors::{self, Question};
use super::operations::Operations;
use super::request::{Exchange, Gate, Routed, Visit, form, stand_in, sts};
use super::{answer, minio};
use crate::service::{Guest, Service, ServiceError};

/// Those that may work for long before they can answer, and whose clients look for an error under a 200.
const LONG_OPERATIONS: [&str; 3] = ["CopyObject", "UploadPartCopy", "CompleteMultipartUpload"];

#[derive(Debug, Clone)]
pub struct Door(Arc<Hall>);

#[derive(Debug)]
struct Hall {
    gate: Gate,
    router: S3Service,
}

impl Door {
    pub fn new(service: Arc<Service>) -> Self {
        let mut builder = S3ServiceBuilder::new(Operations { service: service.clone() });
        // It never sees a signature, but without keys to ask it would not tell which operation it has found.
        builder.set_auth(SimpleAuth::new());
        builder.set_access(Routed { service: service.clone() });
        Self(Arc::new(Hall { gate: Gate { service }, router: builder.build() }))
    }

    /// Also returns the operation's name. The request's id must need no escaping.
    pub async fn answer(&self, request: Request, request_id: &str) -> (String, Response) {
        let probe = request.uri().path().strip_prefix("/minio/health/");
        if let Some(probe) = probe.filter(|_| is_anonymous_read(&request))
            && let Some(status) = self.0.health(probe).await
        {
            return ("Health".into(), status.into_response());
        }
        if let Some(advice) = minio::advice_for(&request) {
            return ("MinioAdmin".into(), advice);
        }
        let (service, (head, body)) = (&self.0.gate.service, request.into_parts());
        let (awaits_go_ahead, is_empty) = (head.headers.contains_key(EXPECT), body.is_end_stream());
        let visit = Arc::new(Visit::new(&head, service.config.s3_domain.as_deref(), request_id));
        let question = Question::of(&head.method, &head.headers);
        let guest = head.extensions.get::<Guest>().cloned();
        // It is looked up last, when it is known who asks.
        let permission = || async {
            let is_stranger = guest.as_ref().is_none_or(Guest::is_stranger);
            question.as_ref()?.permission(service, visit.bucket.as_deref()?, is_stranger).await
        };
        let (mut response, permission) = if head.method == Method::OPTIONS {
            let permission = permission().await;
            visit.operation.get_or_init(|| "Preflight".into());
            let verdict = cors::preflight(question.as_ref(), permission.is_some());
            (
                verdict.map_or_else(|error| answer::refusal(error, request_id), IntoResponse::into_response),
                permission,
            )
        } else {
            (await_or_keep_alive(self.work((head, body), &visit), &visit).await, permission().await)
        };
        response.headers_mut().extend(permission.unwrap_or_default());
        response.headers_mut().extend([cors::vary()]);
        // These get no `100 Continue`, and botocore would then misread the connection's next answer.
        if awaits_go_ahead && (is_empty || !response.status().is_success()) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        let operation = visit.operation.get().cloned().unwrap_or_else(|| "other".into());
        if let Some(bucket) = visit.existing_bucket() {
            service.metrics.bucket_requests.count(bucket, &operation, response.status().as_u16());
        }
        (operation, response)
    }

    /// All that is done for a request, up to its lines in the audit log.
    fn work(&self, request: (Parts, Body), visit: &Arc<Visit>) -> BoxFuture<'static, Response> {
        let (hall, owned) = (self.0.clone(), visit.clone());
        let work = async move {
            let carrying_out = std::pin::pin!(hall.carry_out(request, &owned));
            let response = hall.gate.service.index.glancing_at(owned.object_read(), carrying_out).await;
            let response = response.unwrap_or_else(|error| answer::refusal(error, &owned.request_id));
            let log = &hall.gate.service.audit_log;
            if let Some(lines) =
                log.is_kept().then(|| owned.lines(&response)).filter(|lines| !lines.is_empty())
            {
                log.record(lines).await;
            }
            response
        };
        if !visit.is_change() || !self.0.gate.service.audit_log.is_kept() {
            return work.in_current_span().boxed();
        }
        // A change goes on when its client hangs up, and so must the writing of its line.
        let id = visit.request_id.clone();
        let failed = move |error| answer::refusal(ServiceError::from(error).into(), &id);
        tokio::spawn(work.in_current_span()).map(|ended| ended.unwrap_or_else(failed)).boxed()
    }
}

async fn await_or_keep_alive(mut work: BoxFuture<'static, Response>, visit: &Visit) -> Response {
    loop {
        if let Ok(response) = tokio::time::timeout(answer::LONGEST_SILENCE, &mut work).await {
            return response;
        }
        match visit.operation.get() {
            Some(name) if LONG_OPERATIONS.contains(&name.as_str()) => {
                return (AppendHeaders(visit.foretold()), answer::keep_alive(work, &visit.request_id))
                    .into_response();
            }
            Some(_) => return work.await,
            // Its document is still arriving.
            None => {}
        }
    }
}

impl Hall {
    async fn carry_out(&self, request: (Parts, Body), visit: &Arc<Visit>) -> S3Result<Response> {
        let service = &self.gate.service;
        if sts::is_for_sts(&request.0, visit) {
            return Ok(Box::pin(sts::answer(request, visit, service)).await);
        }
        if !form::is_form(&request.0) {
            return self.route(Exchange::begin(request, visit, service).await?).await;
        }
        // Its fields must be read before it is known who sends them, so until then it has no place.
        let (exchange, reply) = Box::pin(form::begin(request, visit, service)).await?;
        Ok(reply.finish(self.route(exchange).await?, &visit.request_id))
    }

    async fn route(&self, exchange: Arc<Exchange>) -> S3Result<Response> {
        let admitted = self.gate.admit(&exchange).await;
        match admitted.and_then(|document| stand_in(&exchange, Some(document))) {
            Ok(request) => {
                Ok(answer::finish(self.router.call(request).await.ok(), &exchange.visit.request_id))
            }
            Err(error) => {
                // The metrics and the audit log name a refusal by its operation.
                if let Ok(request) = stand_in(&exchange, None) {
                    _ = self.router.call(request).await;
                }
                Err(error)
            }
        }
    }

    /// MinIO's probes, which `mc ready` and many a container's health check ask for.
    async fn health(&self, probe: &str) -> Option<StatusCode> {
        let is_well = match probe {
            "live" => true,
            "ready" | "cluster" => {
                let turn = self.gate.service.places.turn_to_probe().await;
                turn.is_ok() && self.gate.service.monitor.readiness().await.is_ok_and(|state| state.ready)
            }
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
