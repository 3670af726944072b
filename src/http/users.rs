//! The routes for the users of the S3 port. Each change holds at once, on every front end.

use axum::Json;
use axum::http::StatusCode;
use axum::http::header::CACHE_CONTROL;
use axum::response::IntoResponse;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::{JsonBody, NoParams, Params, Route};
use super::{Problem, State};
use crate::service::{GivenKeys, Grant, NewKeys, UserInfo, UserList};

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewUser {
    /// Up to 64 letters, digits and `-_.@`.
    #[schema(example = "backup")]
    pub name: String,
    /// An application's own. Without it, a random one is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_key: Option<String>,
    /// The same, of 8 to 256 bytes.
    pub secret_key: Option<String>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Rotation {
    /// Without it, a random one is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_key: Option<String>,
    /// The same.
    pub secret_key: Option<String>,
    /// How long the old keys go on working.
    pub overlap_seconds: u64,
}

/// List the users and their rights
#[utoipa::path(get, path = "/v1/admin/users", tag = "Users",
    responses((status = 200, description = "The users", body = UserList)))]
pub async fn list_users(app: State, _: Params<NoParams>) -> Result<Json<UserList>, Problem> {
    Ok(Json(app.service.users.list().await?))
}

/// Add a user
///
/// The user has no rights yet. The answer is the only time that the secret key is shown.
#[utoipa::path(post, path = "/v1/admin/users", tag = "Users", request_body = NewUser,
    responses((status = 201, description = "The user's keys", body = NewKeys)))]
pub async fn add_user(
    app: State,
    _: Params<NoParams>,
    JsonBody(NewUser { name, access_key, secret_key }): JsonBody<NewUser>,
) -> Result<impl IntoResponse, Problem> {
    let keys = app.service.users.add(&name, GivenKeys { access_key, secret_key }).await?;
    Ok((StatusCode::CREATED, [(CACHE_CONTROL, "no-store")], Json(keys)))
}

/// Remove every user
///
/// It works even if they were stored under an owner's secret key that has been lost.
#[utoipa::path(delete, path = "/v1/admin/users", tag = "Users", responses((status = 204, description = "Removed")))]
pub async fn remove_users(app: State, _: Params<NoParams>) -> Result<StatusCode, Problem> {
    app.service.users.remove_all().await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Remove a user
#[utoipa::path(delete, path = "/v1/admin/users/{name}", tag = "Users",
    params(("name" = String, Path, description = "The user's name", example = "backup")),
    responses((status = 204, description = "Removed")))]
pub async fn remove_user(app: State, route: Route, _: Params<NoParams>) -> Result<StatusCode, Problem> {
    app.service.users.remove(route.text("name")).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Give a user new keys
///
/// Unless they overlap, the old ones stop working at once, and so do the links and the temporary keys that they made.
#[utoipa::path(post, path = "/v1/admin/users/{name}/rotate", tag = "Users", request_body = Option<Rotation>,
    params(("name" = String, Path, description = "The user's name", example = "backup")),
    responses((status = 200, description = "The user's keys", body = NewKeys)))]
pub async fn rotate(
    app: State,
    route: Route,
    _: Params<NoParams>,
    JsonBody(Rotation { access_key, secret_key, overlap_seconds }): JsonBody<Rotation, true>,
) -> Result<impl IntoResponse, Problem> {
    let keys = app
        .service
        .users
        .rotate(route.text("name"), GivenKeys { access_key, secret_key }, overlap_seconds)
        .await?;
    Ok(([(CACHE_CONTROL, "no-store")], Json(keys)))
}

/// End a user's former keys before their overlap does
#[utoipa::path(post, path = "/v1/admin/users/{name}/retire", tag = "Users",
    params(("name" = String, Path, description = "The user's name", example = "backup")),
    responses((status = 200, description = "The user", body = UserInfo)))]
pub async fn retire(app: State, route: Route, _: Params<NoParams>) -> Result<Json<UserInfo>, Problem> {
    Ok(Json(app.service.users.retire(route.text("name")).await?))
}

/// Give a user rights
///
/// What the user `public` may read, anybody may fetch without keys.
#[utoipa::path(post, path = "/v1/admin/users/{name}/allow", tag = "Users", request_body = Grant,
    params(("name" = String, Path, description = "The user's name", example = "backup")),
    responses((status = 200, description = "The user", body = UserInfo)))]
pub async fn allow(
    app: State,
    route: Route,
    _: Params<NoParams>,
    JsonBody(grant): JsonBody<Grant>,
) -> Result<Json<UserInfo>, Problem> {
    Ok(Json(app.service.users.allow(route.text("name"), grant).await?))
}

/// Take rights from a user
///
/// Those that are named, or else all, on the target and on every part of it.
#[utoipa::path(post, path = "/v1/admin/users/{name}/revoke", tag = "Users", request_body = Grant,
    params(("name" = String, Path, description = "The user's name", example = "backup")),
    responses((status = 200, description = "The user", body = UserInfo)))]
pub async fn revoke(
    app: State,
    route: Route,
    _: Params<NoParams>,
    JsonBody(grant): JsonBody<Grant>,
) -> Result<Json<UserInfo>, Problem> {
    Ok(Json(app.service.users.revoke(route.text("name"), grant).await?))
}
