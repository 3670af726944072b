//! A message's versions, where its bucket keeps them.

use std::time::{Duration, SystemTime};

use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::access::Rights;
use super::extract::{Params, Route};
use super::openapi::IdPath;
use super::{Problem, State};
use crate::blob::LATEST_TIME;
use crate::catalog::{Head, ListedVersion, Which};
use crate::policy::Action;
use crate::service::ServiceError;

const PAGE: usize = 100;

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize, IntoParams, clap::Args)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct VersionOption {
    /// A version's id; by default, the current version.
    #[param(value_type = String, required = false)]
    #[arg(long = "version-id", value_name = "ID")]
    pub version: Option<Which>,
}

#[derive(Debug, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct VersionsOptions {
    /// The `next` of the page before.
    #[param(nullable = false)]
    before: Option<u64>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct VersionInfo {
    /// Its id, which is `null` if it was written without versioning.
    version: String,
    size: u64,
    /// In RFC 3339 form.
    created: String,
    latest: bool,
    /// Whether it only says that the message was deleted.
    delete_marker: bool,
    /// The end of its retention period, if it has one.
    retain_until: Option<String>,
    legal_hold: bool,
}

/// Versions, the latest first.
#[derive(Debug, Serialize, ToSchema)]
pub struct VersionPage {
    versions: Vec<VersionInfo>,
    /// The `before` for the next page, or null on the last.
    next: Option<String>,
}

/// List a message's versions
#[utoipa::path(get, path = "/v1/messages/{id}/versions", tag = "Messages", params(IdPath, VersionsOptions),
    responses((status = 200, description = "A page of versions", body = VersionPage)))]
pub async fn versions(
    app: State,
    Extension(rights): Extension<Rights>,
    route: Route,
    Params(options): Params<VersionsOptions>,
) -> Result<Json<VersionPage>, Problem> {
    let id = route.id()?;
    let mut listed = app.service.index.versions_of(&id, options.before.unwrap_or(u64::MAX), PAGE + 1).await?;
    if listed.is_empty() && options.before.is_none() {
        return Err(ServiceError::NoSuchMessage(id).into());
    }
    let next = (listed.len() > PAGE).then(|| listed[PAGE - 1].head.sequence.to_string());
    listed.truncate(PAGE);
    let time =
        |since_1970| humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + since_1970).to_string();
    let may = |action, head: &Head| {
        let version = head.version_id().parse().unwrap_or(Which::Null);
        rights.permit.as_ref().is_none_or(|permit| permit.may_on(action, head, version))
    };
    let describe = |ListedVersion { head, is_latest }| VersionInfo {
        version: head.version_id(),
        size: head.size,
        created: time(Duration::from_micros(head.created)),
        latest: is_latest,
        delete_marker: head.is_marker,
        retain_until: head
            .attributes
            .retention
            .filter(|_| may(Action::GetObjectRetention, &head))
            .map(|retention| time(Duration::from_millis(retention.until.min(LATEST_TIME / 1000)))),
        legal_hold: head.attributes.legal_hold == Some(true) && may(Action::GetObjectLegalHold, &head),
    };
    Ok(Json(VersionPage { versions: listed.into_iter().map(describe).collect(), next }))
}
