//! Routes for operators and their monitoring.

use axum::Json;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::{NoParams, Params};
use super::{Problem, State};
use crate::catalog::Totals;
use crate::service::Readiness;

#[derive(Debug, Serialize, ToSchema)]
pub struct Health {
    status: &'static str,
}

/// The server at a glance.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Status {
    pub version: String,
    pub fault_injection: bool,
    #[serde(flatten)]
    pub readiness: Readiness,
    #[serde(flatten)]
    pub totals: Totals,
}

/// Summarise the store
#[utoipa::path(get, path = "/v1/status", tag = "Operations",
    responses((status = 200, description = "Readiness and totals", body = Status)))]
pub async fn status(app: State, _: Params<NoParams>) -> Result<Json<Status>, Problem> {
    Ok(Json(Status {
        version: env!("CARGO_PKG_VERSION").into(),
        fault_injection: app.service.config.fault_injection,
        totals: app.service.totals().await?,
        readiness: app.service.readiness().await?,
    }))
}

/// Check that the process answers
#[utoipa::path(get, path = "/healthz", tag = "Operations", responses((status = 200, description = "It does", body = Health)))]
pub async fn health() -> Json<Health> {
    Json(Health { status: "ok" })
}

/// Check that writes can succeed
///
/// 503 `not_ready` if the catalog does not answer or too few devices are writable.
#[utoipa::path(get, path = "/readyz", tag = "Operations", responses((status = 200, description = "They can", body = Readiness)))]
pub async fn ready(app: State) -> Result<Json<Readiness>, Problem> {
    let readiness = app.service.readiness().await?;
    let detail = match readiness {
        Readiness { ready: true, .. } => return Ok(Json(readiness)),
        Readiness { catalog: false, .. } => "the catalog does not answer".into(),
        Readiness { devices, devices_online, devices_needed, .. } => {
            format!(
                "a write needs {devices_needed} of the {devices} devices online and not full, and {devices_online} are online; see GET /v1/admin/devices"
            )
        }
    };
    Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "not_ready", detail))
}

/// Metrics for Prometheus
#[utoipa::path(get, path = "/metrics", tag = "Operations",
    responses((status = 200, description = "OpenMetrics text", body = String, content_type = "application/openmetrics-text")))]
pub async fn metrics(app: State) -> impl IntoResponse {
    (
        [(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        app.service.render_metrics().await,
    )
}
