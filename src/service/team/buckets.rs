//! Making, describing and deleting buckets. A bucket is an empty message, and its settings are that message's attributes.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::stream;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::users::Users;
use crate::attributes::{
    Attributes, BucketSettings, DefaultRetention, LifecycleRule, LockMode, Period, Tags, Versioning,
};
use crate::blob::Metadata;
use crate::catalog::{Condition, Head, Which, end_of_prefix};
use crate::id::MessageId;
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
    pub(in crate::service) users: Arc<Users>,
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
    #[schema(value_type = std::collections::BTreeMap<String, String>)]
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
        let id = format!("{name}/").parse::<MessageId>().ok().filter(|id| id.as_object() == Some((name, "")));
        id.ok_or_else(|| {
            ServiceError::Invalid(format!(
                "{name:?} is no name for a bucket; use 3 to 63 small letters, digits, dots and hyphens"
            ))
        })
    }

    /// Says whether it is new.
    pub async fn create(&self, id: MessageId, metadata: Metadata, has_lock: bool) -> Result<bool> {
        self.create_tagged(id, metadata, has_lock, Tags::new()).await
    }

    pub async fn create_tagged(
        &self,
        id: MessageId,
        metadata: Metadata,
        has_lock: bool,
        tags: Tags,
    ) -> Result<bool> {
        let settings =
            BucketSettings { lock: true, versioning: Versioning::Enabled, ..BucketSettings::default() };
        let upload = Upload {
            condition: Condition::unchanged(None),
            attributes: Attributes {
                bucket: has_lock.then(|| settings.into()),
                tags,
                ..Attributes::default()
            },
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
    pub async fn put(&self, name: &str, change: BucketChange) -> Result<BucketInfo> {
        let id = Self::id(name)?;
        if let Err(ServiceError::NoSuchMessage(_)) = self.index.find(&id).await {
            self.create(id.clone(), Metadata::new(), false).await?;
        }
        if change.versioning.is_none() && change.quota.is_none() {
            return self.describe(self.index.find(&id).await?.head.clone()).await;
        }
        let edit = move |settings: &mut BucketSettings| {
            settings.versioning = change.versioning.unwrap_or(settings.versioning);
            settings.quota = change.quota.or(settings.quota).filter(|&quota| quota > 0);
        };
        self.describe(self.configure(id, edit).await?).await
    }

    /// The rights on it and its unfinished uploads go with it. Any uploads that are left after a failure expire.
    pub async fn delete(&self, id: MessageId) -> Result<()> {
        self.gate.delete(id.clone(), Condition::default()).await?;
        let buckets = self.clone();
        uncancellable(async move {
            if let Err(error) = buckets.users.forget_deleted_buckets().await {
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

    pub async fn list(&self, after: &str) -> Result<BucketPage> {
        let (heads, next) = self.page(after).await?;
        let mut buckets = Vec::new();
        for head in heads {
            buckets.push(self.describe(head).await?);
        }
        Ok(BucketPage { buckets, next })
    }

    /// Some buckets that follow a name, and the name that the next page follows.
    pub(super) async fn page(&self, after: &str) -> Result<(Vec<Head>, Option<String>)> {
        let from = if after.is_empty() { String::new() } else { format!("{after}/\u{1}") };
        let mut heads = self.index.folders(&from, PAGE).await?;
        let next = heads.get(PAGE - 1).map(|last| last.id.as_str().trim_end_matches('/').to_owned());
        heads.retain(|head| head.id.is_bucket());
        Ok((heads, next))
    }

    async fn describe(&self, head: Head) -> Result<BucketInfo> {
        let (usage, settings) = (self.index.names.usage(&head.id).await?, head.attributes.settings());
        let count = |settings: BucketSettings| (settings.lifecycle.len(), settings.cors.len());
        let (lifecycle_rules, cors_rules) = match self.with_rules(&head.id, count).await {
            Err(ServiceError::NoSuchMessage(_)) => (0, 0),
            counts => counts?,
        };
        let created = SystemTime::UNIX_EPOCH + Duration::from_secs(head.modified);
        Ok(BucketInfo {
            name: head.id.as_str().trim_end_matches('/').into(),
            created: humantime::format_rfc3339_seconds(created).to_string(),
            objects: usage.versions,
            bytes: usage.bytes,
            quota: settings.quota,
            versioning: settings.versioning,
            object_lock: settings.lock,
            default_retention: settings.default_retention.map(in_words),
            lifecycle_rules,
            cors_rules,
            tags: head.attributes.tags.clone(),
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
