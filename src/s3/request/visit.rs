//! What is known of a request whether or not it gets anywhere, and its lines in the audit log.

use std::net::SocketAddr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::extract::ConnectInfo;
use axum::http::request::Parts;
use axum::response::Response;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;

use super::host::Host;
use crate::id::MessageId;
use crate::s3::answer::ErrorCode;
use crate::s3::names::object_id;
use crate::service::AuditEntry;

pub const VERSION_HEADER: &str = "x-amz-version-id";

#[derive(Debug)]
pub struct Visit {
    pub request_id: String,
    /// As the host or the path names it. It need not be valid.
    pub bucket: Option<String>,
    /// Known once `s3s` has routed it.
    pub operation: OnceLock<String>,
    entry: Mutex<AuditEntry>,
    /// If it is about several keys: the key, the version and the error of each.
    keys: Mutex<Vec<[Option<String>; 3]>>,
    is_change: bool,
    bucket_exists: AtomicBool,
    foretold: Mutex<Vec<(&'static str, String)>>,
}

impl Visit {
    /// Under the `domain`, buckets are hosts.
    pub fn new(head: &Parts, domain: Option<&str>, request_id: &str) -> Self {
        let (host, path) = (Host::of(head).ok(), percent_decode_str(head.uri.path()).decode_utf8_lossy());
        let path = path.strip_prefix('/').unwrap_or(&path);
        let (bucket, key) = match host.as_ref().and_then(|host| host.bucket_under(domain).ok()?) {
            Some(bucket) => (bucket, path),
            None => path.split_once('/').unwrap_or((path, "")),
        };
        let [bucket, key] = [bucket, key].map(|name| (!name.is_empty()).then(|| name.to_owned()));
        let entry = AuditEntry {
            address: head.extensions.get::<ConnectInfo<SocketAddr>>().map(|peer| peer.ip().to_canonical()),
            user: "anonymous".into(),
            operation: head.method.to_string(),
            key,
            ..AuditEntry::default()
        };
        Self {
            request_id: request_id.into(),
            bucket,
            operation: OnceLock::new(),
            entry: Mutex::new(entry),
            keys: Mutex::default(),
            is_change: !head.method.is_safe(),
            bucket_exists: false.into(),
            foretold: Mutex::default(),
        }
    }

    /// The object that it only reads, if it is such a request.
    pub fn object_read(&self) -> Option<MessageId> {
        let bucket = self.bucket.as_deref().filter(|_| !self.is_change)?;
        object_id(bucket, self.entry.lock().key.as_deref()?).ok()
    }

    pub fn is_change(&self) -> bool {
        self.is_change
    }

    pub fn note_that_bucket_exists(&self) {
        self.bucket_exists.store(true, Ordering::Relaxed);
    }

    /// Only such a one is counted, or anybody could make the metrics grow.
    pub fn existing_bucket(&self) -> Option<&str> {
        self.bucket.as_deref().filter(|_| self.bucket_exists.load(Ordering::Relaxed))
    }

    /// A header that the answer will have if all goes well.
    pub fn foretell(&self, name: &'static str, value: String) {
        self.foretold.lock().push((name, value));
    }

    pub fn foretold(&self) -> Vec<(&'static str, String)> {
        self.foretold.lock().clone()
    }

    pub fn note_user(&self, name: &str) {
        self.entry.lock().user = name.into();
    }

    /// For a form, which names its key in its body.
    pub fn note_key(&self, key: &str) {
        self.entry.lock().key = Some(key.into());
    }

    pub fn note_detail(&self, name: &str, value: String) {
        self.entry.lock().details.insert(name.into(), value.into());
    }

    /// For a change whose answer does not name its version.
    pub fn note_version(&self, version: String) {
        self.entry.lock().version = Some(version);
    }

    /// For a version that the answer names in its body.
    pub fn note_one_of_several(&self, key: &str, version: Option<String>, error: Option<String>) {
        self.keys.lock().push([Some(key.into()), version, error]);
    }

    /// There are none unless it is a change or was refused.
    pub fn lines(&self, response: &Response) -> Vec<AuditEntry> {
        let status = response.status().as_u16();
        if !self.is_change && status != 403 {
            return Vec::new();
        }
        let entry = self.entry.lock().clone();
        let made = response.headers().get(VERSION_HEADER).and_then(|version| version.to_str().ok());
        let entry = AuditEntry {
            operation: self.operation.get().cloned().unwrap_or(entry.operation),
            bucket: self.bucket.clone(),
            version: entry.version.or(made.filter(|_| response.status().is_success()).map(Into::into)),
            status: Some(status),
            error: response.extensions().get::<ErrorCode>().map(|code| code.0.clone()),
            request_id: Some(self.request_id.clone()),
            ..entry
        };
        let one_of_several = |[key, version, error]: [Option<String>; 3]| {
            let mut line = AuditEntry { key, version, error, ..entry.clone() };
            let refused = line.version.take_if(|_| line.error.is_some());
            line.details.extend(refused.map(|version| ("versionId".into(), version.into())));
            line
        };
        match std::mem::take(&mut *self.keys.lock()) {
            keys if keys.is_empty() => vec![entry],
            keys => keys.into_iter().map(one_of_several).collect(),
        }
    }
}
