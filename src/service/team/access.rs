//! What deciding requests takes besides the roll: the buckets' own rules, the sessions, and the provider.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::buckets::Buckets;
use super::need::Need;
use super::permit::Permit;
use super::provider::Provider;
use super::roll::PUBLIC;
use super::session::Session;
use super::users::Users;
use crate::attributes::Acl;
use crate::catalog::{Head, Which};
use crate::policy::{Action, Context, Holder, Name, Policy};
use crate::service::{Result, ServiceError, blocking};

const CACHED_POLICIES: usize = 1024;
const CACHED_SESSIONS: usize = 1024;

pub struct Access {
    pub(super) users: Arc<Users>,
    pub provider: Option<Provider>,
    /// By their tokens.
    pub(super) sessions: Mutex<LruCache<String, Arc<Session>>>,
    /// By their buckets, each with its text.
    policies: Mutex<LruCache<String, (String, Arc<Policy>)>>,
}

/// What a bucket says of who may use it. One that does not exist says nothing.
#[derive(Debug, Clone, Default)]
pub(super) struct BucketRules {
    pub exists: bool,
    pub policy: Option<Arc<Policy>>,
    pub restricts_public: bool,
    pub acl: Acl,
    pub heeds_object_acls: bool,
}

/// A request that nobody has made.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Supposition {
    /// A user's name, or `owner`. Without one, the request is not signed.
    pub user: Option<String>,
    pub action: String,
    /// `BUCKET` or `BUCKET/KEY`. An action on the whole store has none.
    pub resource: Option<String>,
    /// The values of condition keys, such as `aws:SourceIp`.
    #[serde(default)]
    pub conditions: BTreeMap<String, String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Ruling {
    pub allowed: bool,
    /// The statement that decides, or what is lacking.
    pub reason: String,
}

impl Access {
    pub(in crate::service) fn new(users: Arc<Users>) -> Self {
        Self {
            provider: Provider::of(users.config()),
            users,
            sessions: Mutex::new(LruCache::new(CACHED_SESSIONS)),
            policies: Mutex::new(LruCache::new(CACHED_POLICIES)),
        }
    }

    pub(super) async fn rules_of(&self, bucket: &str) -> Result<BucketRules> {
        let Ok(id) = Buckets::id(bucket) else { return Ok(BucketRules::default()) };
        match self.users.index.find(&id).await {
            Err(ServiceError::NoSuchMessage(_)) => Ok(BucketRules::default()),
            found => self.rules_in(&found?.head).await,
        }
    }

    pub(super) async fn rules_in(&self, bucket: &Head) -> Result<BucketRules> {
        let sharing = &bucket.attributes.settings().sharing;
        let policy = match &sharing.policy {
            Some(text) => Some(self.meaning_of(bucket.id.as_str().trim_end_matches('/'), text).await?),
            None => None,
        };
        Ok(BucketRules {
            exists: true,
            policy,
            restricts_public: sharing.blocked().restrict_public_buckets,
            acl: if sharing.heeds_acls() { sharing.acl } else { Acl::Private },
            heeds_object_acls: sharing.heeds_acls() && sharing.has_object_acls,
        })
    }

    async fn meaning_of(&self, bucket: &str, text: &str) -> Result<Arc<Policy>> {
        if let Some((_, policy)) = self.policies.lock().get(bucket).filter(|(known, _)| known == text) {
            return Ok(policy.clone());
        }
        let (name, owned) = (bucket.to_owned(), text.to_owned());
        let read =
            move || Policy::stored(&owned, Holder::Bucket(&name), format!("the policy of the bucket {name}"));
        let policy = Arc::new(blocking(read).await?);
        self.policies.lock().insert(bucket.into(), (text.into(), policy.clone()));
        Ok(policy)
    }

    /// Decides it as a real one would be.
    pub async fn check(self: &Arc<Self>, supposition: Supposition) -> Result<Ruling> {
        let Supposition { user, action, resource, conditions } = supposition;
        let (action, resource) =
            (action.parse().map_err(ServiceError::Invalid)?, resource.unwrap_or_default());
        let mut details = Context::default();
        for (key, value) in &conditions {
            details.set_typed(key, value).map_err(ServiceError::Invalid)?;
        }
        let resource = resource.trim_start_matches("arn:aws:s3:::").trim_start_matches("s3://");
        let (bucket, key) = resource.split_once('/').unwrap_or((resource, ""));
        let need = match action {
            Action::ListAllMyBuckets => Need::on_store(action),
            Action::AssumeRole => Need::on_store(action).unless_denied(),
            _ if !action.name().starts_with("s3:") => Need::on_store(action),
            _ if Buckets::id(bucket).is_err() || action.is_on_objects() && key.is_empty() => {
                let wanted = if action.is_on_objects() { "BUCKET/KEY" } else { "a bucket's name" };
                return Err(ServiceError::Invalid(format!("the resource of {action} is {wanted}")));
            }
            _ if action.is_on_objects() => Need::on_object(action, bucket, key, Which::Current),
            _ if action.name().starts_with("s3:List") && !details.has(Name::Prefix) => {
                Need::to_list(action, bucket, key)
            }
            _ => Need::on_bucket(action, bucket),
        };
        let caller = self.supposed_caller(user.as_deref().unwrap_or(PUBLIC)).await?;
        Permit::new(self.clone(), caller, Context::default()).explain(&need.with_details(&details)).await
    }
}

impl std::fmt::Debug for Access {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Access")
    }
}
