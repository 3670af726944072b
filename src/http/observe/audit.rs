//! A native request's line in the audit log.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use axum::extract::{ConnectInfo, Request};
use axum::http::StatusCode;
use axum::http::header::LOCATION;
use axum::response::Response;
use percent_encoding::percent_decode_str;
use serde_json::Value;

use crate::http::access::{CallerName, message_in};
use crate::http::problem::Audited;
use crate::service::{AuditDetails, AuditEntry};

/// Where the fields of a JSON body are left for the log, once they have been accepted.
#[derive(Debug, Clone, Default)]
pub struct Fields(pub Arc<OnceLock<AuditDetails>>);

/// A line as far as the request tells.
pub struct Draft {
    entry: AuditEntry,
    parameters: AuditDetails,
    fields: Fields,
}

impl Draft {
    pub fn of(request: &mut Request, route: &str, request_id: &str) -> Self {
        let (fields, caller) = (Fields::default(), request.extensions().get::<CallerName>().cloned());
        // The body of a sign-in is all secret.
        if route.starts_with("/v1/admin/") {
            request.extensions_mut().insert(fields.clone());
        }
        let (path, query) = (request.uri().path(), request.uri().query().unwrap_or_default());
        let (message, is_let_in) = (message_in(path), caller.is_some() && route.starts_with('/'));
        let mut entry = AuditEntry {
            address: request
                .extensions()
                .get::<ConnectInfo<SocketAddr>>()
                .map(|peer| peer.ip().to_canonical()),
            user: caller.map_or("anonymous".into(), |name| name.0.into()),
            operation: format!("{} {}", request.method(), if message.is_some() { route } else { path }),
            request_id: Some(request_id.into()),
            ..AuditEntry::default()
        };
        for (variable, value) in route.split('/').zip(path.split('/')) {
            let value = || percent_decode_str(value).decode_utf8_lossy().into_owned();
            match variable {
                "{bucket}" => entry.bucket = Some(value()),
                "{name}" if is_let_in => _ = entry.details.insert("name".into(), value().into()),
                _ => {}
            }
        }
        let parameters = form_urlencoded::parse(query.as_bytes()).into_owned().filter(|_| is_let_in);
        Self {
            entry: message.iter().fold(entry, |entry, id| entry.about(id)),
            parameters: parameters.map(|(name, value)| (name, value.into())).collect(),
            fields,
        }
    }

    pub fn finish(self, response: &Response) -> AuditEntry {
        let Self { mut entry, parameters, fields } = self;
        let Audited { version, error } = response.extensions().get().cloned().unwrap_or_default();
        let status = response.status();
        // A route refuses a parameter that it does not know, so one that has succeeded has gone by them all.
        let honoured = parameters.get("version").and_then(Value::as_str).filter(|_| status.is_success());
        entry.version = version.or(honoured.map(String::from));
        if ![StatusCode::BAD_REQUEST, StatusCode::UNAUTHORIZED].contains(&status) {
            entry.details.extend(parameters);
        }
        let fields = fields.0.get().into_iter().flatten().filter(|(name, _)| *name != "secret_key");
        entry.details.extend(fields.map(|(name, value)| (name.clone(), value.clone())));
        if let Some(CallerName(name)) = response.extensions().get() {
            entry.user = name.to_string();
        }
        if let Some(target) = entry.details.get("target").and_then(Value::as_str) {
            let (bucket, prefix) = target.split_once('/').unwrap_or((target, ""));
            (entry.bucket, entry.key) = (Some(bucket.into()), (!prefix.is_empty()).then(|| prefix.into()));
        }
        // Only the answer to a POST says which id the message was given.
        let stored =
            response.headers().get(LOCATION).and_then(|location| message_in(location.to_str().ok()?));
        let entry = stored.iter().fold(entry, |entry, id| entry.about(id));
        AuditEntry { status: Some(status.as_u16()), error, ..entry }
    }
}
