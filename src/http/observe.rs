//! What happens around every request: its id, admission, the log line and the metrics.

mod audit;

use std::sync::Arc;
use std::time::Instant;

use audit::Draft;
pub use audit::Fields;
use axum::extract::{MatchedPath, Request};
use axum::http::header::X_CONTENT_TYPE_OPTIONS;
use axum::http::request::Parts;
use axum::http::{HeaderName, HeaderValue, Method, Uri};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use tokio::sync::OwnedSemaphorePermit;
use tracing::{Instrument, Span};

use super::{App, Problem, State, access};
use crate::s3::Door;
use crate::service::{Guest, Proof, Service, ServiceError};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

const NO_ROUTE: &str = "other";

/// A request's place under `max_requests`. A download keeps it until its last byte.
#[derive(Debug, Clone)]
pub struct Admission {
    _permit: Arc<OwnedSemaphorePermit>,
}

/// A request on either port, from its arrival to the head of its answer.
struct Observed {
    started: Instant,
    method: Method,
    uri: Uri,
    id: String,
    span: Span,
}

pub async fn handle(app: State, request: Request, next: Next) -> Response {
    let path = request.uri().path();
    let is_read = request.method().is_safe() && path.starts_with("/v1/messages/");
    match access::object_in(path).filter(|_| is_read) {
        None => serve(app, request, next).await,
        object => Box::pin(app.service.index.glancing_at(object, serve(app.clone(), request, next))).await,
    }
}

async fn serve(app: State, request: Request, next: Next) -> Response {
    let (observed, route) = (Observed::new(&request), request.extensions().get::<MatchedPath>().cloned());
    let (route, log) = (route.as_ref().map_or(NO_ROUTE, MatchedPath::as_str), &app.service.audit_log);
    let (mut head, body) = request.into_parts();
    let admitted = admit(&app, &mut head, route).await;
    let mut request = Request::from_parts(head, body);
    let draft = log.is_kept().then(|| Draft::of(&mut request, route, &observed.id));
    let (is_change, log) = (!observed.method.is_safe(), log.clone());
    let answer = async move {
        let response = match admitted {
            Ok(_admission) => next.run(request).await,
            Err(problem) => problem.into_response(),
        };
        if let Some(draft) = draft.filter(|_| is_change || [401, 403].contains(&response.status().as_u16())) {
            log.record(vec![draft.finish(&response)]).await;
        }
        response
    };
    let answer = answer.instrument(observed.span.clone());
    let response = match is_change && app.service.audit_log.is_kept() {
        // A change goes on when its client hangs up, and so must the writing of its line.
        true => tokio::spawn(answer)
            .await
            .unwrap_or_else(|error| Problem::from(ServiceError::from(error)).into_response()),
        false => answer.await,
    };
    observed.finish(&app.service, route, response)
}

/// The door checks access and admits by itself, since only it can read a signature.
pub async fn handle_s3(port: axum::extract::State<(Arc<Service>, Door)>, request: Request) -> Response {
    let ((service, door), observed) = (&*port, Observed::new(&request));
    let (operation, response) = door.answer(request, &observed.id).instrument(observed.span.clone()).await;
    observed.finish(service, &format!("s3:{operation}"), response)
}

impl Observed {
    fn new(request: &Request) -> Self {
        let (started, id) = (Instant::now(), request_id(request));
        // At the error level, so that the id is on every line whatever the filter.
        let span = tracing::error_span!("request", request_id = id);
        Self { started, method: request.method().clone(), uri: request.uri().clone(), id, span }
    }

    fn finish(self, service: &Service, route: &str, mut response: Response) -> Response {
        let Self { started, method, uri, id, span } = self;
        if let Ok(id) = HeaderValue::try_from(id) {
            response.headers_mut().insert(REQUEST_ID, id);
        }
        response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));

        let (status, elapsed) = (response.status().as_u16(), started.elapsed());
        let is_standard =
            [Method::GET, Method::HEAD, Method::PUT, Method::POST, Method::DELETE].contains(&method);
        service.metrics.note_request(
            if is_standard { method.as_str() } else { "other" },
            route,
            status,
            elapsed,
        );
        // Probes and scrapes would drown the rest.
        if status >= 400 || !["/healthz", "/readyz", "/metrics"].contains(&route) {
            let milliseconds = elapsed.as_micros() as f64 / 1e3;
            span.in_scope(|| tracing::info!(%method, path = uri.path(), status, milliseconds, "answered"));
        }
        response
    }
}

async fn admit(app: &App, head: &mut Parts, route: &str) -> Result<Option<Admission>, Problem> {
    if matches!(route, "/readyz" | "/metrics") {
        return Ok(Some(Admission { _permit: Arc::new(app.service.places.turn_to_probe().await?) }));
    }
    // A path without a route gets its 404 at once, unless that would tell a stranger about the API.
    if access::is_open(route) || route == NO_ROUTE && !head.uri.path().starts_with("/v1") {
        return Ok(None);
    }
    let proof = access::identify(app, head).await?;
    // On a server without S3 keys or an API token, nobody has more to show.
    let is_stranger = matches!(proof, Proof::Nothing) && app.service.config.s3_secret_key.is_some();
    head.extensions.get().filter(|_| !is_stranger).into_iter().for_each(Guest::recognise);
    let admission = Admission { _permit: Arc::new(app.service.places.take(is_stranger)?) };
    if route != NO_ROUTE {
        let rights = access::authorize(app, head, route, proof).await?;
        head.extensions.insert(rights);
    }
    head.extensions.insert(admission.clone());
    Ok(Some(admission))
}

/// The caller's own id if it is plain and short, or else a new one.
fn request_id(request: &Request) -> String {
    let is_plain = |id: &&str| {
        (1..=64).contains(&id.len())
            && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
    };
    let given = request.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok()).filter(is_plain);
    given.map_or_else(|| format!("{:016x}", rand::random::<u64>()), String::from)
}
