//! The routes that show and set up buckets.

use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Deserialize;
use utoipa::IntoParams;

use super::access::Rights;
use super::extract::{JsonBody, NoParams, Params, Route};
use super::{Problem, State};
use crate::policy::Action;
use crate::service::{BucketChange, BucketInfo, BucketPage, Buckets, Need};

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
    Extension(rights): Extension<Rights>,
    Params(options): Params<BucketsOptions>,
) -> Result<Json<BucketPage>, Problem> {
    let after = options.after.unwrap_or_default();
    Ok(Json(
        app.service
            .buckets
            .list(after.split('\0').next().unwrap_or_default(), rights.permit.as_deref())
            .await?,
    ))
}

/// Make a bucket, or change its versioning or quota
#[utoipa::path(put, path = "/v1/admin/buckets/{bucket}", tag = "Buckets",
    params(("bucket" = String, Path, description = "Its name", example = "backups")),
    request_body = Option<BucketChange>,
    responses((status = 200, description = "The bucket", body = BucketInfo)))]
pub async fn put_bucket(
    app: State,
    Extension(rights): Extension<Rights>,
    route: Route,
    _: Params<NoParams>,
    JsonBody(change): JsonBody<BucketChange, true>,
) -> Result<Json<BucketInfo>, Problem> {
    let name = route.text("bucket");
    Buckets::id(name)?;
    rights.demand(Need::on_bucket(Action::CreateBucket, name)).await?;
    let settings = [
        change.versioning.map(|_| Need::on_bucket(Action::PutBucketVersioning, name)),
        change.quota.map(|_| Need::on_store(Action::ManageStore)),
    ];
    for need in settings.into_iter().flatten() {
        rights.demand(need).await?;
    }
    Ok(Json(app.service.buckets.put(name, change, rights.permit.as_deref()).await?))
}

/// Delete an empty bucket
#[utoipa::path(delete, path = "/v1/admin/buckets/{bucket}", tag = "Buckets",
    params(("bucket" = String, Path, description = "Its name", example = "backups")),
    responses((status = 204, description = "Deleted")))]
pub async fn delete_bucket(
    app: State,
    Extension(rights): Extension<Rights>,
    route: Route,
    _: Params<NoParams>,
) -> Result<StatusCode, Problem> {
    let id = Buckets::id(route.text("bucket"))?;
    rights.demand(Need::on_bucket(Action::DeleteBucket, route.text("bucket"))).await?;
    app.service.buckets.delete(id).await?;
    Ok(StatusCode::NO_CONTENT)
}
