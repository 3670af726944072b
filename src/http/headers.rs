//! Headers that several routes send.

use axum::http::HeaderName;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_SECURITY_POLICY, CONTENT_TYPE};

pub const QUERIES: HeaderName = HeaderName::from_static("tannery-queries");

/// Whatever was uploaded, a browser is to save it and never to run it.
pub const INERT_BYTES: [(HeaderName, &str); 3] = [
    (CONTENT_TYPE, "application/octet-stream"),
    (CONTENT_DISPOSITION, "attachment"),
    (CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'"),
];
