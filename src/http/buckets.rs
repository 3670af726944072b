//! The routes that show and set up buckets.

use axum::Json;
use axum::http::StatusCode;
use serde::Deserialize;
use utoipa::IntoParams;

use super::extract::{JsonBody, NoParams, Params, Route};
use super::{Problem, State};
use crate::service::{BucketChange, BucketInfo, BucketPage, Buckets};

#[derive(Debug, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct BucketsOptions {
    /// Start after this name.
    #[param(nullable = false)]
    after: Option<String>,
}

/// List the buckets, with their usage and settings
#[utoipa::path(get, path = "/v1/admin/buckets", tag = "Buckets", params(BucketsOptions),
    responses((status = 200, description = "A page of buckets", body = BucketPage)))]
pub async fn list_buckets(
    app: State,
    Params(options): Params<BucketsOptions>,
) -> Result<Json<BucketPage>, Problem> {
    let after = options.after.unwrap_or_default();
    Ok(Json(app.service.buckets.list(after.split('\0').next().unwrap_or_default()).await?))
}

/// Make a bucket, or change its versioning or quota
#[utoipa::path(put, path = "/v1/admin/buckets/{bucket}", tag = "Buckets",
    params(("bucket" = String, Path, description = "Its name", example = "backups")),
    request_body = Option<BucketChange>,
    responses((status = 200, description = "The bucket", body = BucketInfo)))]
pub async fn put_bucket(
    app: State,
    route: Route,
    _: Params<NoParams>,
    JsonBody(change): JsonBody<BucketChange, true>,
) -> Result<Json<BucketInfo>, Problem> {
    Ok(Json(app.service.buckets.put(route.text("bucket"), change).await?))
}

/// Delete an empty bucket
#[utoipa::path(delete, path = "/v1/admin/buckets/{bucket}", tag = "Buckets",
    params(("bucket" = String, Path, description = "Its name", example = "backups")),
    responses((status = 204, description = "Deleted")))]
pub async fn delete_bucket(app: State, route: Route, _: Params<NoParams>) -> Result<StatusCode, Problem> {
    app.service.buckets.delete(Buckets::id(route.text("bucket"))?).await?;
    Ok(StatusCode::NO_CONTENT)
}
