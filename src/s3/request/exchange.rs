//! A request whose signature has been checked.

use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{Extensions, HeaderMap, Method, Uri};
use bytes::Bytes;
use parking_lot::Mutex;
use s3s::dto::TagSet;
use s3s::{S3Result, s3_error};
use tokio::sync::OwnedSemaphorePermit;

use super::caller::{SESSION_TOKEN, identify, permit_of};
use super::host::{Host, url_of};
use super::query::Query;
use super::signature::{Chain, Unverified};
use super::{Visit, xml};
use crate::conditions::joined;
use crate::s3::error::Refusal;
use crate::s3::metadata;
use crate::service::{self, Caller, Permit, Reservation, Service};

pub struct Exchange {
    pub method: Method,
    pub host: Host,
    /// With those that a presigned URL carries in its query.
    pub headers: HeaderMap,
    pub query: Query,
    /// For a `POST`, its URL without the query.
    pub location: String,
    /// Its path, in path style.
    pub(super) path: String,
    pub permit: Arc<Permit>,
    pub visit: Arc<Visit>,
    pub(super) chain: Option<Chain>,
    /// Its place under `max_requests`. A transfer keeps the exchange until its last byte.
    pub(super) admission: OnceLock<OwnedSemaphorePermit>,
    /// Its plain XML, and the memory for all forms of that.
    pub(super) document: OnceLock<(Bytes, Reservation)>,
    /// Until someone takes it.
    pub(super) body: Mutex<Option<Body>>,
}

impl Exchange {
    pub async fn begin(
        (head, body): (Parts, Body),
        visit: &Arc<Visit>,
        service: &Service,
    ) -> S3Result<Arc<Self>> {
        let (query, host) = (Query::parse(&head.uri)?, Host::of(&head)?);
        let hosted_bucket = host.bucket_under(service.config.s3_domain.as_deref())?;
        let (mut headers, now) = (query.merged_into(&head.headers)?, SystemTime::now());
        let (caller, chain) = identify(&head, service, joined(&headers, SESSION_TOKEN).as_deref(), |keys| {
            Unverified {
                head: &head,
                query: &query,
                headers: &headers,
                hosted_bucket,
                keys,
                now,
                service: "s3",
            }
            .verify()
        })
        .await?;
        visit.note_user(&caller.name());
        if let Some(name) = query.placeholder_checksum().filter(|name| !head.headers.contains_key(name)) {
            headers.remove(name);
        }
        for (name, value) in headers.iter().filter(|(name, _)| metadata::is_descriptive(name.as_str())) {
            if str::from_utf8(value.as_bytes()).is_err() {
                return Err(s3_error!(InvalidArgument, "the header {name} is not UTF-8"));
            }
        }
        let location = if head.method == Method::POST { url_of(&head, service) } else { String::new() };
        let path = hosted_bucket.map(|bucket| format!("/{bucket}")).unwrap_or_default() + head.uri.path();
        let permit = permit_of(&head, service, caller, false, chain.is_some());
        Ok(Arc::new(Self {
            method: head.method,
            host,
            headers,
            query,
            location,
            path,
            permit,
            visit: visit.clone(),
            chain,
            admission: OnceLock::new(),
            document: OnceLock::new(),
            body: Mutex::new(Some(body)),
        }))
    }

    /// The `PUT` of a form's file to a path.
    pub(super) fn of_form(
        head: &Parts,
        path: String,
        headers: HeaderMap,
        file: Body,
        permit: Arc<Permit>,
        visit: &Arc<Visit>,
    ) -> S3Result<Arc<Self>> {
        Ok(Arc::new(Self {
            method: Method::PUT,
            host: Host::of(head)?,
            headers,
            query: Query::parse(&Uri::default())?,
            location: String::new(),
            path,
            permit,
            visit: visit.clone(),
            chain: None,
            admission: OnceLock::new(),
            document: OnceLock::new(),
            body: Mutex::new(Some(file)),
        }))
    }

    pub fn of(extensions: &Extensions) -> Arc<Self> {
        extensions.get::<Arc<Self>>().expect("every request comes through the door").clone()
    }

    /// All values of a header, as one list.
    pub fn header(&self, name: &str) -> Option<String> {
        joined(&self.headers, name)
    }

    /// With the rights that were last read.
    pub fn caller(&self) -> Arc<Caller> {
        self.permit.caller()
    }

    /// The same bytes, which break off when the rights end.
    pub fn while_allowed(&self, bytes: service::Body, refusal: &Refusal) -> service::Body {
        let refusal = refusal.clone();
        self.permit.while_allowed(bytes, !self.method.is_safe(), move |error| refusal.note(error.into()))
    }

    /// Its plain XML, which is empty if it has none.
    pub(super) fn document(&self) -> &[u8] {
        self.document.get().map_or(&[], |(document, _)| document)
    }

    /// The tags in the document of a `CreateBucket`.
    pub fn tags_of_new_bucket(&self) -> S3Result<TagSet> {
        xml::tags_of_new_bucket(self.document())
    }

    /// Whether its body is not an object's bytes, and is to be read before the operation begins.
    pub(super) fn has_document(&self) -> bool {
        let path = percent_encoding::percent_decode_str(&self.path).decode_utf8_lossy();
        let has_key = path.splitn(3, '/').nth(2).is_some_and(|key| !key.is_empty());
        let is_setting =
            ["acl", "legal-hold", "retention", "tagging"].iter().any(|name| self.query.get(name).is_some());
        let is_upload = self.method == Method::PUT && has_key && !is_setting;
        !self.method.is_safe() && !is_upload
    }
}
