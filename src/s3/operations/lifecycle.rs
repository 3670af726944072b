//! A bucket's lifecycle rules.

use s3s::dto::*;
use s3s::{S3Result, s3_error};

use super::lacking::absent;
use super::settings::check_size;
use super::{Answer, Call, answer, tags};
use crate::attributes::{self, DAY_SECONDS, Expiration, Filter};
use crate::s3::metadata::{milliseconds_of, timestamp};
use crate::s3::names::bucket_id;

const MAX_RULES: usize = 1000;
const MAX_BYTES: usize = 256 << 10;
const USUAL_MINIMUM: &str = TransitionDefaultMinimumObjectSize::ALL_STORAGE_CLASSES_128K;
const MINIMUMS: [&str; 2] = [USUAL_MINIMUM, TransitionDefaultMinimumObjectSize::VARIES_BY_STORAGE_CLASS];
const MAX_ID_CHARACTERS: usize = 255;

pub async fn rules(
    call: Call<'_>,
    input: GetBucketLifecycleConfigurationInput,
) -> Answer<GetBucketLifecycleConfigurationOutput> {
    let minimum =
        call.find_bucket(&input.bucket).await?.head.attributes.settings().transition_minimum.clone();
    match &call.service.buckets.with_rules(&bucket_id(&input.bucket)?, |settings| settings.lifecycle).await?[..]
    {
        [] => absent("NoSuchLifecycleConfiguration"),
        rules => answer(GetBucketLifecycleConfigurationOutput {
            rules: Some(rules.iter().map(shown).collect()),
            transition_default_minimum_object_size: Some(
                minimum.unwrap_or_else(|| USUAL_MINIMUM.into()).into(),
            ),
        }),
    }
}

pub async fn set_rules(
    call: Call<'_>,
    input: PutBucketLifecycleConfigurationInput,
) -> Answer<PutBucketLifecycleConfigurationOutput> {
    let given = input.lifecycle_configuration.map(|configuration| configuration.rules).unwrap_or_default();
    if !(1..=MAX_RULES).contains(&given.len()) {
        return Err(s3_error!(MalformedXML, "there must be 1 to {MAX_RULES} rules"));
    }
    let rules: Vec<_> = given.into_iter().map(parsed).collect::<S3Result<_>>()?;
    if std::collections::HashSet::<&str>::from_iter(rules.iter().map(|rule| &*rule.id)).len() < rules.len() {
        return Err(s3_error!(InvalidArgument, "two rules have the same ID"));
    }
    check_size(&rules, MAX_BYTES)?;
    let minimum =
        input.transition_default_minimum_object_size.as_ref().map_or(USUAL_MINIMUM, |given| given.as_str());
    if !MINIMUMS.contains(&minimum) {
        return Err(s3_error!(
            InvalidArgument,
            "the minimum size for transitions is {}",
            MINIMUMS.join(" or ")
        ));
    }
    let (id, unusual) = (bucket_id(&input.bucket)?, (minimum != USUAL_MINIMUM).then(|| minimum.to_owned()));
    if call.find_bucket(&input.bucket).await?.head.attributes.settings().transition_minimum != unusual {
        call.service
            .buckets
            .configure(id.clone(), move |settings| settings.transition_minimum.clone_from(&unusual))
            .await?;
    }
    call.service.buckets.set_lifecycle(id, rules).await?;
    answer(PutBucketLifecycleConfigurationOutput {
        transition_default_minimum_object_size: Some(minimum.to_owned().into()),
    })
}

pub async fn clear_rules(
    call: Call<'_>,
    input: DeleteBucketLifecycleInput,
) -> Answer<DeleteBucketLifecycleOutput> {
    call.service.buckets.configure(bucket_id(&input.bucket)?, |settings| settings.lifecycle.clear()).await?;
    answer(DeleteBucketLifecycleOutput {})
}

fn parsed(rule: LifecycleRule) -> S3Result<attributes::LifecycleRule> {
    let id = rule.id.filter(|id| !id.is_empty()).unwrap_or_else(|| format!("{:016x}", rand::random::<u64>()));
    if id.chars().count() > MAX_ID_CHARACTERS {
        return Err(s3_error!(InvalidArgument, "a rule's ID has at most {MAX_ID_CHARACTERS} characters"));
    }
    let enabled = match rule.status.as_str() {
        ExpirationStatus::ENABLED => true,
        ExpirationStatus::DISABLED => false,
        _ => return Err(s3_error!(MalformedXML, "a rule's status is Enabled or Disabled")),
    };
    let noncurrent = rule.noncurrent_version_expiration.unwrap_or_default();
    let parsed = attributes::LifecycleRule {
        id,
        enabled,
        bare_prefix: rule.filter.is_none(),
        filter: filter_of(rule.prefix, rule.filter.unwrap_or_default())?,
        expiration: rule.expiration.map(expiration_of).transpose()?,
        lapse: None,
        noncurrent_days: noncurrent.noncurrent_days.map(positive).transpose()?,
        newer_noncurrent: noncurrent
            .newer_noncurrent_versions
            .filter(|&count| count != 0)
            .map(positive)
            .transpose()?,
        upload_days: rule
            .abort_incomplete_multipart_upload
            .and_then(|abort| abort.days_after_initiation)
            .map(positive)
            .transpose()?,
    };
    let is_by_key_alone =
        parsed.filter == Filter { prefix: parsed.filter.prefix.clone(), ..Filter::default() };
    let refuse = |reason: &str| Err(s3_error!(InvalidRequest, "the rule {:?} {reason}", parsed.id));
    match (parsed.expiration, parsed.noncurrent_days, parsed.upload_days) {
        (_, None, _) if parsed.newer_noncurrent.is_some() => {
            refuse("needs NoncurrentDays with NewerNoncurrentVersions")
        }
        (None, None, None) => refuse("has no action"),
        (Some(Expiration::LoneMarkers(true)), ..) | (.., Some(_)) if !is_by_key_alone => {
            refuse("cannot select uploads or delete markers by tags or sizes")
        }
        _ => Ok(parsed),
    }
}

/// All that is given must hold, so that no test is ever dropped and more expires than was meant.
fn filter_of(bare_prefix: Option<String>, filter: LifecycleRuleFilter) -> S3Result<Filter> {
    let and = filter.and.unwrap_or_default();
    let mut prefixes = Vec::from_iter([bare_prefix, filter.prefix, and.prefix].into_iter().flatten());
    prefixes.sort_unstable();
    if prefixes.iter().filter(|prefix| !prefix.is_empty()).count() > 1 || prefixes.concat().contains('\0') {
        return Err(s3_error!(MalformedXML, "a rule has one prefix, without a NUL"));
    }
    let size = |bytes: i64| {
        u64::try_from(bytes).map_err(|_| s3_error!(InvalidArgument, "a size cannot be negative"))
    };
    let least = [filter.object_size_less_than, and.object_size_less_than].into_iter().flatten().min();
    Ok(Filter {
        prefix: prefixes.pop(),
        tags: tags::of_version(filter.tag.into_iter().chain(and.tags.unwrap_or_default()).collect())?,
        larger_than: filter
            .object_size_greater_than
            .max(and.object_size_greater_than)
            .map(size)
            .transpose()?,
        smaller_than: least.map(size).transpose()?,
    })
}

fn expiration_of(expiration: LifecycleExpiration) -> S3Result<Expiration> {
    match (expiration.days, expiration.date, expiration.expired_object_delete_marker) {
        (Some(days), None, None | Some(false)) => Ok(Expiration::Days(positive(days)?)),
        (None, Some(date), None | Some(false)) => {
            let midnight = milliseconds_of(&date).filter(|time| time.is_multiple_of(1000 * DAY_SECONDS));
            midnight
                .map(|time| Expiration::Date(time / 1000))
                .ok_or_else(|| s3_error!(InvalidArgument, "a date must be a midnight in UTC"))
        }
        (None, None, Some(wanted)) => Ok(Expiration::LoneMarkers(wanted)),
        _ => {
            Err(s3_error!(MalformedXML, "an expiration has one of Days, Date and ExpiredObjectDeleteMarker"))
        }
    }
}

fn positive(count: i32) -> S3Result<u32> {
    u32::try_from(count)
        .ok()
        .filter(|&count| count > 0)
        .ok_or_else(|| s3_error!(InvalidArgument, "a number of days or versions must be 1 or more"))
}

fn shown(rule: &attributes::LifecycleRule) -> LifecycleRule {
    let number = |count: Option<u32>| count.map(|count| count as i32);
    let expiration = rule.expiration.map(|expiration| match expiration {
        Expiration::Days(days) => LifecycleExpiration { days: Some(days as i32), ..Default::default() },
        Expiration::Date(date) => LifecycleExpiration { date: timestamp(date), ..Default::default() },
        Expiration::LoneMarkers(wanted) => {
            LifecycleExpiration { expired_object_delete_marker: Some(wanted), ..Default::default() }
        }
    });
    LifecycleRule {
        id: Some(rule.id.clone()),
        status: ExpirationStatus::from_static(if rule.enabled {
            ExpirationStatus::ENABLED
        } else {
            ExpirationStatus::DISABLED
        }),
        prefix: rule.bare_prefix.then(|| rule.filter.prefix().into()),
        filter: (!rule.bare_prefix).then(|| shown_filter(&rule.filter)),
        expiration,
        noncurrent_version_expiration: rule.noncurrent_days.map(|_| NoncurrentVersionExpiration {
            noncurrent_days: number(rule.noncurrent_days),
            newer_noncurrent_versions: number(rule.newer_noncurrent),
        }),
        abort_incomplete_multipart_upload: rule
            .upload_days
            .map(|_| AbortIncompleteMultipartUpload { days_after_initiation: number(rule.upload_days) }),
        transitions: None,
        noncurrent_version_transitions: None,
    }
}

fn shown_filter(filter: &Filter) -> LifecycleRuleFilter {
    let (prefix, mut tags) = (filter.prefix.clone(), tags::listed(&filter.tags));
    let [object_size_greater_than, object_size_less_than] =
        [filter.larger_than, filter.smaller_than].map(|size| size.map(|size| size as i64));
    let others = [prefix.is_some(), object_size_greater_than.is_some(), object_size_less_than.is_some()];
    if tags.len() + others.into_iter().filter(|&is_given| is_given).count() <= 1 {
        return LifecycleRuleFilter {
            and: None,
            prefix,
            tag: tags.pop(),
            object_size_greater_than,
            object_size_less_than,
        };
    }
    let and = LifecycleRuleAndOperator {
        prefix,
        tags: Some(tags),
        object_size_greater_than,
        object_size_less_than,
    };
    LifecycleRuleFilter { and: Some(and), ..Default::default() }
}
