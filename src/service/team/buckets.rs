//! Making, describing and deleting buckets. A bucket is an empty message, and its settings are that message's attributes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::stream;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::access::Access;
use super::need::Need;
use super::permit::Permit;
use crate::attributes::{
    Attributes, BucketSettings, DefaultRetention, LifecycleRule, LockMode, Period, Tags, Versioning,
};
use crate::blob::Metadata;
use crate::catalog::{Condition, Head, Which, end_of_prefix};
use crate::id::MessageId;
use crate::policy::Action;
use crate::service::names::gate::Gate;
use crate::service::names::index::Index;
use crate::service::write::{Parts, Upload, Uploads};
use crate::service::{Result, ServiceError, blocking, uncancellable};

const PAGE: usize = 100;

/// Rules of up to this size are parsed and searched sooner than another thread could be woken.
const SMALL_RULES_BYTES: usize = 2 << 10;

#[derive(Debug, Clone)]
pub struct Buckets {
    pub(in crate::service) uploads: Arc<Uploads>,
    pub(in crate::service) parts: Arc<Parts>,
    pub(in crate::service) index: Arc<Index>,
    pub(in crate::service) gate: Arc<Gate>,
    pub(in crate::service) access: Arc<Access>,
}

/// A bucket, with what it holds.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct BucketInfo {
    pub name: String,
    /// In RFC 3339 form.
    pub created: String,
    /// Old versions count too, and delete markers do not.
    pub objects: u64,
    /// The size of those, and of the parts of unfinished uploads.
    pub bytes: u64,
    /// The most that `bytes` may reach, if there is a limit.
    pub quota: Option<u64>,
    pub versioning: Versioning,
    pub object_lock: bool,
    /// The lock that every new version gets, in words.
    pub default_retention: Option<String>,
    pub lifecycle_rules: usize,
    pub cors_rules: usize,
    pub has_policy: bool,
    /// What anybody may do, in words. It is empty if the bucket is private.
    pub public: Vec<String>,
    #[schema(value_type = BTreeMap<String, String>)]
    pub tags: Tags,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct BucketPage {
    pub buckets: Vec<BucketInfo>,
    /// The `after` for the next page, or null on the last.
    pub next: Option<String>,
}

/// The settings to change. The others are set through the S3 port.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct BucketChange {
    pub versioning: Option<Versioning>,
    /// In bytes, or 0 for none.
    pub quota: Option<u64>,
}

impl Buckets {
    pub fn id(name: &str) -> Result<MessageId> {
        MessageId::of_bucket(name).ok_or_else(|| {
            ServiceError::Invalid(format!(
                "{name:?} is no name for a bucket; use 3 to 63 small letters, digits, dots and hyphens"
            ))
        })
    }

    /// Says whether it is new.
    pub async fn create(&self, id: MessageId, metadata: Metadata, has_lock: bool) -> Result<bool> {
        self.create_with(id, metadata, has_lock, Attributes::default()).await
    }

    pub async fn create_with(
        &self,
        id: MessageId,
        metadata: Metadata,
        has_lock: bool,
        mut attributes: Attributes,
    ) -> Result<bool> {
        if has_lock {
            let settings = attributes.settings_mut();
            (settings.lock, settings.versioning) = (true, Versioning::Enabled);
        }
        let upload = Upload {
            condition: Condition::unchanged(None),
            attributes,
            inspector: Box::new(metadata),
            ..Upload::new(id, Some(0), Box::pin(stream::empty()))
        };
        match self.uploads.store(upload).await {
            Err(ServiceError::PreconditionFailed) => Ok(false),
            stored => stored.map(|_| true),
        }
    }

    pub async fn configure(
        &self,
        id: MessageId,
        edit: impl Fn(&mut BucketSettings) + Send + Sync + 'static,
    ) -> Result<Head> {
        let edit = Arc::new(move |attributes: &mut Attributes| edit(attributes.settings_mut()));
        self.gate.amend((id, Which::Current), edit, false).await
    }

    /// A date is put on the running clock too. One that was there before does not come any sooner.
    pub async fn set_lifecycle(&self, id: MessageId, rules: Vec<LifecycleRule>) -> Result<Head> {
        let now = self.gate.moment().await?;
        self.configure(id, move |settings| {
            let timed = |rule: &LifecycleRule| {
                let before = settings.lifecycle.iter().filter(|old| old.expiration == rule.expiration);
                let lapse = before.filter_map(|old| old.lapse).max().max(rule.lapse_from(now));
                LifecycleRule { lapse, ..rule.clone() }
            };
            settings.lifecycle = rules.iter().map(timed).collect();
        })
        .await
    }

    /// Shows `read` the settings with their rules, which the head of a bucket that is only read leaves out.
    pub async fn with_rules<T: Send + 'static>(
        &self,
        id: &MessageId,
        read: impl FnOnce(BucketSettings) -> T + Send + 'static,
    ) -> Result<T> {
        let whole = self.index.names.whole_attributes(id).await?;
        let whole = whole.ok_or_else(|| ServiceError::NoSuchMessage(id.clone()))?;
        let is_small = whole.size() <= SMALL_RULES_BYTES;
        let read = move || Ok(read(*whole.parse()?.bucket.unwrap_or_default()));
        if is_small { read() } else { blocking(read).await? }
    }

    /// Makes it if there is none.
    pub async fn put(&self, name: &str, change: BucketChange, permit: Option<&Permit>) -> Result<BucketInfo> {
        let id = Self::id(name)?;
        if let Err(ServiceError::NoSuchMessage(_)) = self.index.find(&id).await {
            self.create(id.clone(), Metadata::new(), false).await?;
        }
        if change.versioning.is_none() && change.quota.is_none() {
            return self.describe(self.index.find(&id).await?.head.clone(), permit).await;
        }
        let edit = move |settings: &mut BucketSettings| {
            settings.versioning = change.versioning.unwrap_or(settings.versioning);
            settings.quota = change.quota.or(settings.quota).filter(|&quota| quota > 0);
        };
        self.describe(self.configure(id, edit).await?, permit).await
    }

    /// The rights on it and its unfinished uploads go with it. Any uploads that are left after a failure expire.
    pub async fn delete(&self, id: MessageId) -> Result<()> {
        self.gate.delete(id.clone(), Condition::default()).await?;
        let buckets = self.clone();
        uncancellable(async move {
            if let Err(error) = buckets.access.users.forget_deleted_buckets().await {
                tracing::warn!(%error, "could not store the users anew");
            }
            Ok(())
        })
        .await?;
        let end = end_of_prefix(id.as_str()).unwrap_or_default();
        while let page @ [_, ..] = &self.parts.all_pending((id.as_str(), ""), &end, PAGE).await?[..] {
            for upload in page {
                match self.parts.give_up(upload.clone()).await {
                    Ok(()) | Err(ServiceError::NoSuchUpload) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }

    /// Those that the caller may know of.
    pub async fn list(&self, after: &str, permit: Option<&Permit>) -> Result<BucketPage> {
        let (mut buckets, mut next) = (Vec::new(), Some(after.to_owned()));
        while let Some(after) = next.take_if(|_| buckets.len() < PAGE) {
            let (heads, more) = self.page(&after).await?;
            for head in heads {
                let is_shown = match permit {
                    Some(permit) => permit.is_shown(&head).await?,
                    None => true,
                };
                if is_shown {
                    buckets.push(self.describe(head, permit).await?);
                }
            }
            next = more;
        }
        // The last that was passed over may be one that is not shown.
        let next = next.and(buckets.last().map(|last| last.name.clone()));
        Ok(BucketPage { buckets, next })
    }

    /// Each one's objects, bytes and quota, by its name.
    pub(in crate::service) async fn sizes(&self) -> Result<BTreeMap<String, [Option<u64>; 3]>> {
        let (mut sizes, mut next) = (BTreeMap::new(), Some(String::new()));
        while let Some(after) = next {
            let (heads, more) = self.page(&after).await?;
            for head in heads {
                let (usage, quota) =
                    (self.index.names.usage(&head.id).await?, head.attributes.settings().quota);
                sizes.insert(
                    head.id.as_str().trim_end_matches('/').into(),
                    [Some(usage.versions), Some(usage.bytes), quota],
                );
            }
            next = more;
        }
        Ok(sizes)
    }

    /// Some buckets that follow a name, and the name that the next page follows.
    pub(super) async fn page(&self, after: &str) -> Result<(Vec<Head>, Option<String>)> {
        let from = if after.is_empty() { String::new() } else { format!("{after}/\u{1}") };
        let mut heads = self.index.folders(&from, PAGE).await?;
        let next = heads.get(PAGE - 1).map(|last| last.id.as_str().trim_end_matches('/').to_owned());
        heads.retain(|head| head.id.is_bucket());
        Ok((heads, next))
    }

    /// It leaves out the tags for a caller who may not ask S3 for them.
    async fn describe(&self, head: Head, permit: Option<&Permit>) -> Result<BucketInfo> {
        let (usage, settings) = (self.index.names.usage(&head.id).await?, head.attributes.settings());
        let count = |settings: BucketSettings| (settings.lifecycle.len(), settings.cors.len());
        let (lifecycle_rules, cors_rules) = match self.with_rules(&head.id, count).await {
            Err(ServiceError::NoSuchMessage(_)) => (0, 0),
            counts => counts?,
        };
        let name = head.id.as_str().trim_end_matches('/');
        let tags = match permit {
            Some(permit) if !permit.may(&Need::on_bucket(Action::GetBucketTagging, name)).await? => {
                Tags::new()
            }
            _ => head.attributes.tags.clone(),
        };
        let exposure = self.exposure(&head).await?;
        let by_acls = exposure.has_object_acls.then(|| "read the objects whose ACL says so".into());
        let created = SystemTime::UNIX_EPOCH + Duration::from_secs(head.modified);
        Ok(BucketInfo {
            name: name.into(),
            created: humantime::format_rfc3339_seconds(created).to_string(),
            objects: usage.versions,
            bytes: usage.bytes,
            quota: settings.quota,
            versioning: settings.versioning,
            object_lock: settings.lock,
            default_retention: settings.default_retention.map(in_words),
            lifecycle_rules,
            cors_rules,
            has_policy: settings.sharing.policy.is_some(),
            public: exposure.of_bucket.into_iter().chain(by_acls).collect(),
            tags,
        })
    }
}

fn in_words(DefaultRetention { mode, period }: DefaultRetention) -> String {
    let mode = if mode == LockMode::Governance { "governance" } else { "compliance" };
    let (count, unit) = match period {
        Period::Days(days) => (days, "day"),
        Period::Years(years) => (years, "year"),
    };
    format!("{mode} for {count} {unit}{}", if count == 1 { "" } else { "s" })
}
