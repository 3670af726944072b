//! What deciding requests takes besides the roll: the buckets' own rules, the sessions, and the provider.

use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;

use super::provider::Provider;
use super::session::Session;
use super::users::Users;
use crate::attributes::Acl;
use crate::catalog::Head;
use crate::id::MessageId;
use crate::policy::{Holder, Policy};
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
        let Some(id) = MessageId::of_bucket(bucket) else { return Ok(BucketRules::default()) };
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
}

impl std::fmt::Debug for Access {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Access")
    }
}
