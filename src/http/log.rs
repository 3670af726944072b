//! The route that reads the log.

use axum::Json;
use serde::Deserialize;
use utoipa::IntoParams;

use super::extract::Params;
use super::{Problem, State};
use crate::service::LogPage;

#[derive(Debug, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Cursor {
    /// The `next` of an earlier page. Without it, the page is empty and leads to the changes from now on.
    #[param(nullable = false, pattern = "^[0-9a-f]{32}$")]
    after: Option<String>,
}

/// Read the log
///
/// It lists the versions that have changed, in the order of their commits. A cursor from before the latest
/// checkpoint is refused with 409.
#[utoipa::path(get, path = "/v1/admin/log", tag = "Operations", params(Cursor),
    responses((status = 200, description = "The next changes", body = LogPage)))]
pub async fn read_log(app: State, Params(cursor): Params<Cursor>) -> Result<Json<LogPage>, Problem> {
    let after = cursor.after.map(|after| after.parse()).transpose();
    let after = after.map_err(|_| Problem::invalid("a cursor is 32 hexadecimal digits"))?;
    Ok(Json(app.service.accounting.follow(after).await?))
}
