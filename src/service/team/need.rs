//! What a request needs to be allowed, in the words of the policies.

use crate::catalog::Which;
use crate::policy::{Action, Context, Deferred, Name, Value};

#[derive(Debug, Clone)]
pub struct Need {
    pub(super) action: Action,
    /// `BUCKET` or `BUCKET/KEY`, or empty for the whole store.
    pub(super) resource: String,
    pub(super) is_prefix: bool,
    pub(super) version: Which,
    pub(super) details: Context,
    pub(super) deferred: Deferred,
    /// Whether it is enough that nothing denies it.
    pub(super) is_presumed: bool,
}

impl Need {
    pub fn on_store(action: Action) -> Self {
        Self::on_bucket(action, "")
    }

    pub fn on_bucket(action: Action, bucket: &str) -> Self {
        Self::on(action, bucket.into())
    }

    /// With a version, it is the action on versions.
    pub fn on_object(action: Action, bucket: &str, key: &str, version: Which) -> Self {
        let need = Self::on(action.on_version(version != Which::Current), [bucket, key].join("/"));
        match version {
            Which::Current => need,
            Which::Null => Self { version, ..need }.with(Name::VersionId, "null"),
            Which::Exactly(id) => Self { version, ..need }.with(Name::VersionId, id.to_string().as_str()),
        }
    }

    /// On every key that begins so.
    pub fn on_prefix(action: Action, bucket: &str, prefix: &str) -> Self {
        Self { is_prefix: true, ..Self::on_object(action, bucket, prefix, Which::Current) }
    }

    pub fn to_list(action: Action, bucket: &str, prefix: &str) -> Self {
        Self::on_bucket(action, bucket).with(Name::Prefix, prefix)
    }

    fn on(action: Action, resource: String) -> Self {
        let (version, details, deferred) = Default::default();
        Self { action, resource, is_prefix: false, version, details, deferred, is_presumed: false }
    }

    pub fn with(mut self, name: Name, value: impl Into<Value>) -> Self {
        self.details.set(name, value);
        self
    }

    pub fn with_details(mut self, details: &Context) -> Self {
        self.details.extend(details);
        self
    }

    pub fn deferring(self, deferred: Deferred) -> Self {
        Self { deferred, ..self }
    }

    /// For what Amazon or MinIO does not ask for, and which must yet be no way round a denial.
    pub fn unless_denied(self) -> Self {
        Self { is_presumed: true, ..self }
    }

    pub fn action(&self) -> Action {
        self.action
    }

    pub(super) fn bucket(&self) -> &str {
        self.resource.split('/').next().unwrap_or_default()
    }

    pub(super) fn is_on_one_object(&self) -> bool {
        !self.is_prefix && self.resource.contains('/')
    }
}
