//! Expiring versions, delete markers and unfinished uploads by their buckets' rules.
//!
//! Each expiry passes the gate on the condition that the version is still as it was judged, so locks
//! hold, and several front ends may run this at once.

use std::sync::Arc;

use super::audit_log::{AuditEntry, AuditLog};
use super::buckets::Buckets;
use crate::attributes::{Expiration, LifecycleRule, midnight_after};
use crate::catalog::{Condition, Effect, Head, ListedVersion, Which, end_of_prefix};
use crate::id::MessageId;
use crate::service::{Result, ServiceError};

const PAGE: usize = 512;

#[derive(Debug)]
pub(in crate::service) struct Lifecycle {
    pub buckets: Buckets,
    pub audit_log: Arc<AuditLog>,
}

/// What follows a version among those of its name.
#[derive(Debug, Clone, Copy)]
struct Successors {
    /// When the next was written.
    since: u64,
    /// How many are not current either.
    noncurrent: u32,
}

impl Lifecycle {
    pub async fn apply_rules(&self) -> Result<()> {
        let mut after = Some(String::new());
        while let Some(name) = after {
            let (buckets, next) = self.buckets.page(&name).await?;
            for bucket in &buckets {
                let rules =
                    Vec::from_iter(bucket.attributes.settings().lifecycle.iter().filter(|rule| rule.enabled));
                self.expire_versions(bucket, &rules).await?;
                self.expire_uploads(&bucket.id, &rules).await?;
            }
            after = next;
        }
        Ok(())
    }

    async fn expire_versions(&self, bucket: &Head, rules: &[&LifecycleRule]) -> Result<()> {
        let rules = Vec::from_iter(
            rules.iter().copied().filter(|rule| rule.expiration.is_some() || rule.noncurrent_days.is_some()),
        );
        let Some(start) = common_start(&bucket.id, &rules) else { return Ok(()) };
        let (index, end) = (&self.buckets.0.index, end_of_prefix(&start).unwrap_or_default());
        let (mut from, mut later) = ((start, u64::MAX), None);
        while let page @ [.., last] = &index.versions((&from.0, from.1), &end, PAGE).await?[..] {
            from = (last.head.id.as_str().into(), last.head.sequence);
            for ListedVersion { head, is_latest } in page.iter().filter(|listed| !listed.head.id.is_bucket())
            {
                let successors = later.filter(|_| !is_latest);
                if let Some(effect) = self.verdict(head, *is_latest, successors, &rules).await? {
                    // A long walk must not go on under rules that have been withdrawn.
                    if index.bucket_of(&head.id).await?.is_none_or(|now| now.head != *bucket) {
                        return Ok(());
                    }
                    self.expire(head, effect).await?;
                }
                let noncurrent = successors.map_or(0, |successors: Successors| successors.noncurrent + 1);
                later = Some(Successors { since: head.modified, noncurrent });
            }
        }
        Ok(())
    }

    async fn verdict(
        &self,
        head: &Head,
        is_latest: bool,
        successors: Option<Successors>,
        rules: &[&LifecycleRule],
    ) -> Result<Option<Effect>> {
        let (uploads, key) = (&self.buckets.0, head.id.as_object().map_or("", |(_, key)| key));
        let now = uploads.host.since_1970().as_secs();
        let mut rules = rules.iter().filter(|rule| rule.filter.passes(key, head.size, &head.attributes.tags));
        let is_past = |rule: &LifecycleRule| rule.expiry(head.modified).is_some_and(|expiry| expiry <= now);
        let is_due = match successors {
            Some(Successors { since, noncurrent }) => rules.any(|rule| {
                rule.noncurrent_days.is_some_and(|days| midnight_after(since, days) <= now)
                    && noncurrent >= rule.newer_noncurrent.unwrap_or(0)
            }),
            None if !is_latest => false,
            None if head.is_marker => {
                rules.any(|rule| rule.expiration == Some(Expiration::LoneMarkers(true)) || is_past(rule))
                    && uploads.index.versions_of(&head.id, head.sequence, 1).await?.is_empty()
            }
            None => {
                let effect = || Effect::Delete { marker: uploads.host.new_member(), marks_absent: false };
                return Ok(rules.any(|rule| is_past(rule)).then(effect));
            }
        };
        let which = Which::Exactly(head.version);
        Ok(is_due.then_some(Effect::Remove { which, bypasses_governance: false, spares_current: true }))
    }

    async fn expire(&self, head: &Head, effect: Effect) -> Result<()> {
        let operation =
            if matches!(effect, Effect::Delete { .. }) { "ExpireObject" } else { "ExpireVersion" };
        let judged = head.clone();
        let condition = Condition::new(move |now| now == Some(&judged));
        match self.buckets.0.gate.make(head.id.clone(), condition, effect).await {
            Ok(changed) if changed.had_version => {
                self.record(operation, &head.id, Some(head.version_id())).await
            }
            Ok(_)
            | Err(ServiceError::Locked | ServiceError::PreconditionFailed | ServiceError::CatalogBehind) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    async fn expire_uploads(&self, bucket: &MessageId, rules: &[&LifecycleRule]) -> Result<()> {
        let rules = Vec::from_iter(rules.iter().copied().filter(|rule| rule.upload_days.is_some()));
        let Some(start) = common_start(bucket, &rules) else { return Ok(()) };
        let (uploads, end) = (&self.buckets.0, end_of_prefix(&start).unwrap_or_default());
        let (now, mut after) = (uploads.host.since_1970().as_secs(), (start, String::new()));
        while let page @ [.., last] = &uploads.all_pending((&after.0, &after.1), &end, PAGE).await?[..] {
            after = (last.id.as_str().into(), last.name.to_string());
            for upload in page {
                let key = upload.id.as_object().map_or("", |(_, key)| key);
                let is_due = |rule: &&LifecycleRule| {
                    key.starts_with(rule.filter.prefix())
                        && rule.upload_days.is_some_and(|days| midnight_after(upload.created, days) <= now)
                };
                if rules.iter().any(is_due) && uploads.collector.give_up(upload, i64::MAX).await? {
                    self.record("ExpireUpload", &upload.id, None).await;
                }
            }
        }
        Ok(())
    }

    async fn record(&self, operation: &str, id: &MessageId, version: Option<String>) {
        let entry = AuditEntry {
            user: "lifecycle".into(),
            operation: operation.into(),
            version,
            ..AuditEntry::default()
        };
        self.audit_log.record(vec![entry.about(id.as_str())]).await
    }
}

/// What the ids have in common to which any of the rules can apply, if there are rules.
fn common_start(bucket: &MessageId, rules: &[&LifecycleRule]) -> Option<String> {
    let mut common = rules.first()?.filter.prefix().to_owned();
    while !rules.iter().all(|rule| rule.filter.prefix().starts_with(&common)) {
        common.pop();
    }
    Some(format!("{}{common}", bucket.as_str()))
}
