//! Routes for operators and their monitoring.

use axum::Json;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::http::request::Parts;
use axum::response::IntoResponse;
use serde::Serialize;
use utoipa::ToSchema;

use super::access::may_measure_buckets;
use super::extract::{NoParams, Params};
use super::{Problem, State};
use crate::service::{Readiness, Status};

#[derive(Debug, Serialize, ToSchema)]
pub struct Health {
    status: &'static str,
}

/// Summarise the store
#[utoipa::path(get, path = "/v1/status", tag = "Operations",
    responses((status = 200, description = "Readiness and totals", body = Status)))]
pub async fn status(app: State, _: Params<NoParams>) -> Result<Json<Status>, Problem> {
    Ok(Json(app.service.monitor.status().await?))
}

/// Check that the process answers
#[utoipa::path(get, path = "/healthz", tag = "Operations", responses((status = 200, description = "It does", body = Health)))]
pub async fn health() -> Json<Health> {
    Json(Health { status: "ok" })
}

/// Check that writes can succeed
///
/// 503 `not_ready` if the catalog is away, damaged or read-only, or too few devices are writable.
#[utoipa::path(get, path = "/readyz", tag = "Operations", responses((status = 200, description = "They can", body = Readiness)))]
pub async fn ready(app: State) -> Result<Json<Readiness>, Problem> {
    let readiness = app.service.monitor.readiness().await?;
    let detail = match readiness {
        Readiness { ready: true, .. } => return Ok(Json(readiness)),
        Readiness { catalog_problem: Some(problem), .. } => format!("the catalog is not usable: {problem}"),
        Readiness { devices, devices_writable, devices_needed, .. } => {
            format!(
                "a write needs {devices_needed} of the {devices} devices online and writable, and {devices_writable} are; see GET /v1/admin/devices"
            )
        }
    };
    Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "not_ready", detail))
}

/// Metrics for Prometheus
///
/// Those that name buckets are there only for a token, or for a user who is allowed `admin:Prometheus`.
#[utoipa::path(get, path = "/metrics", tag = "Operations",
    responses((status = 200, description = "OpenMetrics text", body = String, content_type = "application/openmetrics-text")))]
pub async fn metrics(app: State, head: Parts) -> Result<impl IntoResponse, Problem> {
    let buckets = may_measure_buckets(&app, &head).await?.then_some(&app.service.buckets);
    Ok((
        [(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        app.service.monitor.metrics(buckets).await,
    ))
}
