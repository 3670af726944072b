//! Errors as RFC 9457 problem details.

use axum::Json;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderName, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::headers::QUERIES;
use crate::service::{Cause, ServiceError};

pub const CONTENT_TYPE_PROBLEM: &str = "application/problem+json";

/// An error.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Problem)]
pub struct ProblemBody {
    /// Always `about:blank`; `code` tells errors apart.
    pub r#type: String,
    pub title: String,
    pub status: u16,
    /// A stable name for the kind of error.
    pub code: String,
    /// The cause and the remedy, for people.
    pub detail: String,
    /// For `undecodable`: the positions fetched before the decoder refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub queries: Option<usize>,
    /// For `undecodable`: the seed of a local read.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false, format = "uint64")]
    pub seed: Option<u64>,
    /// For `undecodable`: why.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub cause: Option<Cause>,
    /// With the cause `devices_away`: which.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub devices: Vec<usize>,
}

/// What an answer tells the audit log.
#[derive(Debug, Clone, Default)]
pub struct Audited {
    pub version: Option<String>,
    pub error: Option<String>,
}

#[derive(Debug)]
pub struct Problem {
    status: StatusCode,
    body: Box<ProblemBody>,
    headers: Vec<(HeaderName, HeaderValue)>,
}

impl Problem {
    pub fn new(status: StatusCode, code: &str, detail: impl Into<String>) -> Self {
        let title = status.canonical_reason().unwrap_or_default().into();
        let body = ProblemBody {
            r#type: "about:blank".into(),
            title,
            status: status.as_u16(),
            code: code.into(),
            detail: detail.into(),
            queries: None,
            seed: None,
            cause: None,
            devices: Vec::new(),
        };
        Self { status, body: Box::new(body), headers: Vec::new() }
    }

    pub fn invalid(detail: impl Into<String>) -> Self {
        ServiceError::Invalid(detail.into()).into()
    }

    pub fn with_header(mut self, name: HeaderName, value: impl TryInto<HeaderValue>) -> Self {
        self.headers.extend(value.try_into().ok().map(|value| (name, value)));
        self
    }
}

impl From<ServiceError> for Problem {
    fn from(error: ServiceError) -> Self {
        use ServiceError::*;
        let (status, code) = match error {
            Invalid(_) => (StatusCode::BAD_REQUEST, "invalid_request"),
            Interrupted(_) => (StatusCode::BAD_REQUEST, "interrupted"),
            BadDigest(_) => (StatusCode::BAD_REQUEST, "bad_digest"),
            Forbidden(_) | BadIdentity(_) => (StatusCode::FORBIDDEN, "forbidden"),
            UnknownKeys | ExpiredKeys => (StatusCode::UNAUTHORIZED, "unauthorized"),
            Provider(_) => (StatusCode::BAD_GATEWAY, "provider_unavailable"),
            InjectionDisabled => (StatusCode::FORBIDDEN, "fault_injection_disabled"),
            NoSuchMessage(_) | NoSuchUpload => (StatusCode::NOT_FOUND, "no_such_message"),
            NoSuchVersion | IsMarker => (StatusCode::NOT_FOUND, "no_such_version"),
            Locked => (StatusCode::FORBIDDEN, "locked"),
            OverQuota => (StatusCode::FORBIDDEN, "over_quota"),
            OutOfRange(_) => (StatusCode::NOT_FOUND, "out_of_range"),
            Stalled(_) => (StatusCode::REQUEST_TIMEOUT, "stalled"),
            Conflict(_) => (StatusCode::CONFLICT, "conflict"),
            NotEmpty(_) | PartDestroyed(_) | BucketState(_) | CatalogBehind { .. } => {
                (StatusCode::CONFLICT, "conflict")
            }
            PreconditionFailed => (StatusCode::PRECONDITION_FAILED, "precondition_failed"),
            TooLarge(_) => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
            MissingKey(_) => (StatusCode::INTERNAL_SERVER_ERROR, "missing_key"),
            Internal(_) => (StatusCode::INTERNAL_SERVER_ERROR, "internal"),
            Busy(_) | Unsettled(_) => (StatusCode::SERVICE_UNAVAILABLE, "busy"),
            Undecodable { .. } | DevicesAway { .. } | Destroyed { .. } => {
                (StatusCode::SERVICE_UNAVAILABLE, "undecodable")
            }
            DevicesUnavailable(_) => (StatusCode::SERVICE_UNAVAILABLE, "devices_unavailable"),
            Catalog(_) => (StatusCode::SERVICE_UNAVAILABLE, "catalog_unavailable"),
            StorageFull(_) => (StatusCode::INSUFFICIENT_STORAGE, "storage_full"),
        };
        let mut problem = Self::new(status, code, error.to_string());
        if error.is_passing() {
            problem = problem.with_header(RETRY_AFTER, 1);
        }
        if status == StatusCode::UNAUTHORIZED {
            problem = problem.with_header(WWW_AUTHENTICATE, "Bearer");
        }
        let body = &mut problem.body;
        match error {
            Undecodable { queries, seed, away, .. } => {
                body.cause = Some(if away.is_empty() { Cause::Refused } else { Cause::DevicesAway });
                (body.queries, body.seed, body.devices) = (Some(queries), Some(seed), away);
                return problem.with_header(QUERIES, queries);
            }
            DevicesAway { queries, away, .. } => {
                (body.cause, body.queries, body.devices) = (Some(Cause::DevicesAway), Some(queries), away)
            }
            Destroyed { queries, .. } => (body.cause, body.queries) = (Some(Cause::Destroyed), Some(queries)),
            Internal(_) | Catalog(_) | MissingKey(_) => tracing::error!(%error, "a request failed"),
            _ => {}
        }
        problem
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (
            self.status,
            axum::Extension(Audited { version: None, error: Some(self.body.code.clone()) }),
            axum::response::AppendHeaders(self.headers),
            [(CONTENT_TYPE, CONTENT_TYPE_PROBLEM)],
            Json(self.body),
        )
            .into_response()
    }
}
