//! The routes for named policies and groups. Each change holds at once, on every front end.

use axum::Json;
use axum::http::StatusCode;

use super::extract::{JsonBody, NoParams, Params, Route};
use super::{Problem, State};
use crate::service::{
    Attachment, GroupChange, GroupInfo, GroupList, PolicyInfo, PolicyList, PolicyText, Ruling, Supposition,
};

/// List the policies, and who has each
#[utoipa::path(get, path = "/v1/admin/policies", tag = "Policies",
    responses((status = 200, description = "The policies", body = PolicyList)))]
pub async fn list_policies(app: State, _: Params<NoParams>) -> Result<Json<PolicyList>, Problem> {
    Ok(Json(app.service.users.policies().await?))
}

/// Show a policy
#[utoipa::path(get, path = "/v1/admin/policies/{name}", tag = "Policies",
    params(("name" = String, Path, description = "The policy's name", example = "readonly")),
    responses((status = 200, description = "Its text, as it was added", body = PolicyText)))]
pub async fn show_policy(app: State, route: Route, _: Params<NoParams>) -> Result<Json<PolicyText>, Problem> {
    Ok(Json(app.service.users.policy(route.text("name")).await?))
}

/// Add or replace a policy
///
/// It is in Amazon's language, and is refused if any part of it is not understood.
#[utoipa::path(put, path = "/v1/admin/policies/{name}", tag = "Policies", request_body = PolicyText,
    params(("name" = String, Path, description = "The policy's name", example = "logs")),
    responses((status = 200, description = "Who has it", body = PolicyInfo)))]
pub async fn put_policy(
    app: State,
    route: Route,
    _: Params<NoParams>,
    JsonBody(text): JsonBody<PolicyText>,
) -> Result<Json<PolicyInfo>, Problem> {
    Ok(Json(app.service.users.add_policy(route.text("name"), text.document).await?))
}

/// Remove a policy that nobody has
#[utoipa::path(delete, path = "/v1/admin/policies/{name}", tag = "Policies",
    params(("name" = String, Path, description = "The policy's name", example = "logs")),
    responses((status = 204, description = "Removed")))]
pub async fn remove_policy(app: State, route: Route, _: Params<NoParams>) -> Result<StatusCode, Problem> {
    app.service.users.remove_policy(route.text("name")).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Attach a policy to users and groups
#[utoipa::path(post, path = "/v1/admin/policies/{name}/attach", tag = "Policies", request_body = Attachment,
    params(("name" = String, Path, description = "The policy's name", example = "readonly")),
    responses((status = 200, description = "Who has it", body = PolicyInfo)))]
pub async fn attach(
    app: State,
    route: Route,
    _: Params<NoParams>,
    JsonBody(whom): JsonBody<Attachment>,
) -> Result<Json<PolicyInfo>, Problem> {
    Ok(Json(app.service.users.set_attached(route.text("name"), whom, true).await?))
}

/// Detach a policy from users and groups
#[utoipa::path(post, path = "/v1/admin/policies/{name}/detach", tag = "Policies", request_body = Attachment,
    params(("name" = String, Path, description = "The policy's name", example = "readonly")),
    responses((status = 200, description = "Who has it", body = PolicyInfo)))]
pub async fn detach(
    app: State,
    route: Route,
    _: Params<NoParams>,
    JsonBody(whom): JsonBody<Attachment>,
) -> Result<Json<PolicyInfo>, Problem> {
    Ok(Json(app.service.users.set_attached(route.text("name"), whom, false).await?))
}

/// Say why a request would be allowed or denied
#[utoipa::path(post, path = "/v1/admin/rulings", tag = "Policies", request_body = Supposition,
    responses((status = 200, description = "The decision, and its reason", body = Ruling)))]
pub async fn check(
    app: State,
    _: Params<NoParams>,
    JsonBody(supposition): JsonBody<Supposition>,
) -> Result<Json<Ruling>, Problem> {
    Ok(Json(app.service.access.check(supposition).await?))
}

/// List the groups, with their users and policies
#[utoipa::path(get, path = "/v1/admin/groups", tag = "Policies",
    responses((status = 200, description = "The groups", body = GroupList)))]
pub async fn list_groups(app: State, _: Params<NoParams>) -> Result<Json<GroupList>, Problem> {
    Ok(Json(app.service.users.groups().await?))
}

/// Make a group, or change its users
#[utoipa::path(put, path = "/v1/admin/groups/{name}", tag = "Policies", request_body = Option<GroupChange>,
    params(("name" = String, Path, description = "The group's name", example = "analysts")),
    responses((status = 200, description = "The group", body = GroupInfo)))]
pub async fn put_group(
    app: State,
    route: Route,
    _: Params<NoParams>,
    JsonBody(change): JsonBody<GroupChange, true>,
) -> Result<Json<GroupInfo>, Problem> {
    Ok(Json(app.service.users.change_group(route.text("name"), change).await?))
}

/// Remove a group
///
/// Its users stay, without its policies.
#[utoipa::path(delete, path = "/v1/admin/groups/{name}", tag = "Policies",
    params(("name" = String, Path, description = "The group's name", example = "analysts")),
    responses((status = 204, description = "Removed")))]
pub async fn remove_group(app: State, route: Route, _: Params<NoParams>) -> Result<StatusCode, Problem> {
    app.service.users.remove_group(route.text("name")).await?;
    Ok(StatusCode::NO_CONTENT)
}
