//! Routes for the versions that lie on the devices and belong to no message.

use axum::Json;
use serde::Deserialize;
use utoipa::IntoParams;

use super::extract::{NoParams, Params, Route};
use super::{Problem, State};
use crate::device::BlobName;
use crate::service::{Purged, UnaccountedPage};

#[derive(Debug, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct PageOptions {
    /// Start after this version.
    #[param(nullable = false, pattern = "^[0-9a-f]{32}$")]
    after: Option<String>,
}

/// List the unaccounted versions
///
/// They are kept for the grace period, and `tannery rebuild-catalog` takes back those that it can.
#[utoipa::path(get, path = "/v1/admin/unaccounted", tag = "Operations", params(PageOptions),
    responses((status = 200, description = "A page of versions", body = UnaccountedPage)))]
pub async fn list_unaccounted(
    app: State,
    Params(options): Params<PageOptions>,
) -> Result<Json<UnaccountedPage>, Problem> {
    Ok(Json(app.service.accounting.list(options.after.as_deref().map(version).transpose()?).await?))
}

/// Purge all unaccounted versions
///
/// Their shards are deleted for good, although some may be acknowledged messages.
#[utoipa::path(delete, path = "/v1/admin/unaccounted", tag = "Operations",
    responses((status = 200, description = "Purged", body = Purged)))]
pub async fn purge_all(app: State, _: Params<NoParams>) -> Result<Json<Purged>, Problem> {
    Ok(Json(app.service.accounting.purge(None).await?))
}

/// Purge one unaccounted version
#[utoipa::path(delete, path = "/v1/admin/unaccounted/{version}", tag = "Operations",
    params(("version" = String, Path, description = "As the list gives it", pattern = "^[0-9a-f]{32}$")),
    responses((status = 200, description = "Purged", body = Purged)))]
pub async fn purge(app: State, route: Route, _: Params<NoParams>) -> Result<Json<Purged>, Problem> {
    Ok(Json(app.service.accounting.purge(Some(version(route.text("version"))?)).await?))
}

fn version(text: &str) -> Result<BlobName, Problem> {
    text.parse().map_err(|_| Problem::invalid("a version is 32 hexadecimal digits"))
}
