//! Expiring versions, delete markers and unfinished uploads by their buckets' rules.
//!
//! Each expiry passes the gate on the condition that the version is still as it was judged, so locks
//! hold, and several front ends may run this at once. An age counts only if the running clock bears it out.

use std::sync::Arc;

use super::audit_log::{AuditEntry, AuditLog};
use super::buckets::Buckets;
use crate::attributes::{Birth, BucketSettings, DAY_SECONDS, Expiration, LifecycleRule, Moment};
use crate::catalog::{Condition, Effect, Head, ListedVersion, NameChange, Which, end_of_prefix};
use crate::id::MessageId;
use crate::service::{CHANGES_AT_ONCE, Result, ServiceError};

const PAGE: usize = CHANGES_AT_ONCE;

#[derive(Debug)]
pub(in crate::service) struct Lifecycle {
    pub buckets: Buckets,
    pub audit_log: Arc<AuditLog>,
}

/// One pass through a bucket.
struct Walk<'a> {
    bucket: &'a MessageId,
    /// Its rules when the pass began.
    all: &'a [LifecycleRule],
    now: Moment,
}

/// What follows a version among those of its name.
#[derive(Debug, Clone, Copy)]
struct Successors {
    /// When the next was written.
    since: Birth,
    /// How many are not current either.
    noncurrent: u32,
}

impl Lifecycle {
    pub async fn apply_rules(&self) -> Result<()> {
        let mut after = Some(String::new());
        while let Some(name) = after {
            let (buckets, next) = self.buckets.page(&name).await?;
            for bucket in buckets.iter().filter(|bucket| bucket.attributes.bucket.is_some()) {
                match self.apply_to(&bucket.id).await {
                    Ok(()) | Err(ServiceError::NoSuchMessage(_)) => {}
                    Err(error) => return Err(error),
                }
            }
            after = next;
        }
        Ok(())
    }

    async fn apply_to(&self, id: &MessageId) -> Result<()> {
        let all = self.buckets.with_rules(id, |settings| settings.lifecycle).await?;
        let rules = Vec::from_iter(all.iter().filter(|rule| rule.enabled));
        if rules.is_empty() {
            return Ok(());
        }
        let now = self.buckets.gate.moment().await?;
        if rules.iter().any(|rule| rule.lapse.is_none() && rule.lapse_from(now).is_some()) {
            return self.time_dates(id, now).await;
        }
        let walk = Walk { bucket: id, all: &all, now };
        self.expire_versions(&walk, &rules).await?;
        self.expire_uploads(&walk, &rules).await
    }

    /// Puts the dates that an earlier release has stored on the running clock. No client's signature vouches for
    /// the wall clock now, so there is a day to set it right.
    async fn time_dates(&self, id: &MessageId, now: Moment) -> Result<()> {
        let edit = move |settings: &mut BucketSettings| {
            for rule in settings.lifecycle.iter_mut().filter(|rule| rule.lapse.is_none()) {
                rule.lapse = rule.lapse_from(now).map(|lapse| lapse.max(now.lifecycle + DAY_SECONDS));
            }
        };
        self.buckets.configure(id.clone(), edit).await.map(drop)
    }

    /// A long walk must not go on under rules that have been withdrawn.
    async fn is_outdated(&self, walk: &Walk<'_>) -> Result<bool> {
        Ok(self.buckets.with_rules(walk.bucket, |settings| settings.lifecycle).await? != walk.all)
    }

    async fn expire_versions(&self, walk: &Walk<'_>, rules: &[&LifecycleRule]) -> Result<()> {
        let rules = Vec::from_iter(
            rules.iter().copied().filter(|rule| rule.expiration.is_some() || rule.noncurrent_days.is_some()),
        );
        let Some(start) = common_start(walk.bucket, &rules) else { return Ok(()) };
        let (index, end) = (&self.buckets.index, end_of_prefix(&start).unwrap_or_default());
        let (mut from, mut later) = ((start, u64::MAX), None);
        while let page @ [.., last] = &index.versions((&from.0, from.1), &end, PAGE).await?[..] {
            from = (last.head.id.as_str().into(), last.head.sequence);
            let mut due = Vec::new();
            for ListedVersion { head, is_latest } in page.iter().filter(|listed| !listed.head.id.is_bucket())
            {
                let successors = later.filter(|_| !is_latest);
                if let Some(effect) = self.verdict(head, *is_latest, successors, &rules, walk.now).await? {
                    due.push((head, effect));
                }
                let noncurrent = successors.map_or(0, |successors: Successors| successors.noncurrent + 1);
                later = Some(Successors { since: birth_of(head), noncurrent });
            }
            if !due.is_empty() {
                if self.is_outdated(walk).await? {
                    return Ok(());
                }
                self.expire(due).await?;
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
        now: Moment,
    ) -> Result<Option<Effect>> {
        let key = head.id.as_object().map_or("", |(_, key)| key);
        let mut rules = rules.iter().filter(|rule| rule.filter.passes(key, head.size, &head.attributes.tags));
        let is_past = |rule: &LifecycleRule| rule.has_expired(birth_of(head), now);
        let is_due = match successors {
            Some(Successors { since, noncurrent }) => rules.any(|rule| {
                rule.noncurrent_days.is_some_and(|days| since.is_older_than(days, now))
                    && noncurrent >= rule.newer_noncurrent.unwrap_or(0)
            }),
            None if !is_latest => false,
            None if head.is_marker => {
                rules.any(|rule| rule.expiration == Some(Expiration::LoneMarkers(true)) || is_past(rule))
                    && self.buckets.index.versions_of(&head.id, head.sequence, 1).await?.is_empty()
            }
            None => return Ok(rules.any(|rule| is_past(rule)).then(|| self.buckets.gate.hiding())),
        };
        let which = Which::Exactly(head.version);
        Ok(is_due.then_some(Effect::Remove { which, bypasses_governance: false, spares_current: true }))
    }

    async fn expire(&self, due: Vec<(&Head, Effect)>) -> Result<()> {
        let (mut requests, mut entries) = (Vec::new(), Vec::new());
        for (head, effect) in due {
            let operation =
                if matches!(effect, Effect::Delete { .. }) { "ExpireObject" } else { "ExpireVersion" };
            entries.push(entry(operation, &head.id, Some(head.version_id())));
            let judged = head.clone();
            let condition = Condition::new(move |now| now == Some(&judged));
            requests.push(NameChange { id: head.id.clone(), condition, needs_bucket: false, effect });
        }
        // A version that is denied is locked, or has changed.
        let outcomes = self.buckets.gate.make_all(requests).await?;
        let expired = outcomes.into_iter().map(|outcome| outcome.is_ok_and(|changed| changed.had_version));
        let entries =
            entries.into_iter().zip(expired).filter_map(|(entry, expired)| expired.then_some(entry));
        self.audit_log.record(entries.collect()).await;
        Ok(())
    }

    async fn expire_uploads(&self, walk: &Walk<'_>, rules: &[&LifecycleRule]) -> Result<()> {
        let rules = Vec::from_iter(rules.iter().copied().filter(|rule| rule.upload_days.is_some()));
        let Some(start) = common_start(walk.bucket, &rules) else { return Ok(()) };
        let (uploads, end) = (&self.buckets.parts, end_of_prefix(&start).unwrap_or_default());
        let mut after = (start, String::new());
        while let page @ [.., last] = &uploads.all_pending((&after.0, &after.1), &end, PAGE).await?[..] {
            after = (last.id.as_str().into(), last.name.to_string());
            for upload in page {
                let key = upload.id.as_object().map_or("", |(_, key)| key);
                let birth = Birth { wall: upload.created, lifecycle: upload.attributes.born };
                let is_due = |rule: &&LifecycleRule| {
                    key.starts_with(rule.filter.prefix())
                        && rule.upload_days.is_some_and(|days| birth.is_older_than(days, walk.now))
                };
                if !rules.iter().any(is_due) {
                    continue;
                }
                if self.is_outdated(walk).await? {
                    return Ok(());
                }
                match uploads.give_up(upload.clone()).await {
                    Ok(()) => self.audit_log.record(vec![entry("ExpireUpload", &upload.id, None)]).await,
                    Err(ServiceError::NoSuchUpload) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }
}

fn entry(operation: &str, id: &MessageId, version: Option<String>) -> AuditEntry {
    let entry = AuditEntry {
        user: "lifecycle".into(),
        operation: operation.into(),
        version,
        ..AuditEntry::default()
    };
    entry.about(id.as_str())
}

fn birth_of(head: &Head) -> Birth {
    Birth { wall: head.modified, lifecycle: head.attributes.born }
}

/// What the ids have in common to which any of the rules can apply, if there are rules.
fn common_start(bucket: &MessageId, rules: &[&LifecycleRule]) -> Option<String> {
    let mut common = rules.first()?.filter.prefix().to_owned();
    while !rules.iter().all(|rule| rule.filter.prefix().starts_with(&common)) {
        common.pop();
    }
    Some(format!("{}{common}", bucket.as_str()))
}
