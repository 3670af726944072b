//! Telling `mc admin` what to use instead. It speaks MinIO's own protocol, and reads errors as JSON.

use axum::Json;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::http::header::USER_AGENT;
use axum::response::{IntoResponse, Response};

/// By a word in the name of MinIO's call. The first that fits counts.
const INSTEAD: [(&[&str], &str); 9] = [
    (
        &["service-account", "access-key"],
        "`tannery users add NAME --access-key KEY`, with a user for each application",
    ),
    (&["polic"], "`tannery policies`"),
    (&["group"], "`tannery groups`"),
    (&["user"], "`tannery users`"),
    (&["quota", "datausage"], "`tannery buckets`"),
    (&["heal"], "`tannery repair`"),
    (&["idp"], "the settings oidc_issuer and oidc_client_id"),
    (&["config"], "the file of settings that `tannery init` wrote"),
    (&["trace", "log"], "the server's log, or the setting audit_log"),
];

/// There is none for an S3 client, whose request for the same path is for an object in a bucket named `minio`.
pub fn advice_for(request: &Request) -> Option<Response> {
    let call = request.uri().path().strip_prefix("/minio/admin/")?;
    request.headers().get(USER_AGENT)?.to_str().ok().filter(|agent| agent.contains("madmin"))?;
    let known = INSTEAD.iter().find(|(words, _)| words.iter().any(|word| call.contains(word)));
    let instead = known.map_or("`tannery status`, or see `tannery --help`", |(_, instead)| instead);
    let message = format!("This is Tannery, which does not have MinIO's admin API; use {instead}");
    let error = serde_json::json!({"Code": "NotImplemented", "Message": message});
    Some((StatusCode::NOT_IMPLEMENTED, Json(error)).into_response())
}
