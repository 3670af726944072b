//! Object lock: a bucket's default, and each version's retention period and legal hold.

use std::sync::Arc;

use axum::http::StatusCode;
use s3s::dto::*;
use s3s::{S3Result, s3_error};

use super::lacking::absent;
use super::{Answer, Call, answer};
use crate::attributes::{self, Attributes, LockMode, Period, Retention};
use crate::s3::error::custom;
use crate::s3::metadata::{milliseconds_of, precise_time, with_zone};
use crate::s3::names::bucket_id;

pub const MODE_HEADER: &str = "x-amz-object-lock-mode";
pub const UNTIL_HEADER: &str = "x-amz-object-lock-retain-until-date";
pub const HOLD_HEADER: &str = "x-amz-object-lock-legal-hold";

/// S3's limit on a default.
const MAX_YEARS: u32 = 100;

pub async fn configuration(
    call: Call<'_>,
    input: GetObjectLockConfigurationInput,
) -> Answer<GetObjectLockConfigurationOutput> {
    let bucket = call.find_bucket(&input.bucket).await?;
    let settings = bucket.head.attributes.settings();
    if !settings.lock {
        return absent("ObjectLockConfigurationNotFoundError");
    }
    let rule = settings.default_retention.map(|default| {
        let (days, years) = match default.period {
            Period::Days(days) => (Some(days as i32), None),
            Period::Years(years) => (None, Some(years as i32)),
        };
        let mode = Some(ObjectLockRetentionMode::from_static(name_of(default.mode)));
        ObjectLockRule { default_retention: Some(DefaultRetention { mode, days, years }) }
    });
    let object_lock_enabled = Some(ObjectLockEnabled::from_static(ObjectLockEnabled::ENABLED));
    answer(GetObjectLockConfigurationOutput {
        object_lock_configuration: Some(ObjectLockConfiguration { object_lock_enabled, rule }),
    })
}

pub async fn configure(
    call: Call<'_>,
    input: PutObjectLockConfigurationInput,
) -> Answer<PutObjectLockConfigurationOutput> {
    let ObjectLockConfiguration { object_lock_enabled, rule } =
        input.object_lock_configuration.unwrap_or_default();
    if object_lock_enabled.is_none_or(|enabled| enabled.as_str() != ObjectLockEnabled::ENABLED) {
        return Err(s3_error!(
            MalformedXML,
            "ObjectLockEnabled must be Enabled; object lock cannot be switched off"
        ));
    }
    let default = rule.map(|rule| default_of(rule.default_retention.unwrap_or_default())).transpose()?;
    let edit = move |settings: &mut attributes::BucketSettings| {
        (settings.lock, settings.default_retention) = (true, default)
    };
    call.service.buckets.configure(bucket_id(&input.bucket)?, edit).await?;
    answer(PutObjectLockConfigurationOutput::default())
}

fn default_of(
    DefaultRetention { mode, days, years }: DefaultRetention,
) -> S3Result<attributes::DefaultRetention> {
    let mode = mode.and_then(|mode| mode_named(mode.as_str())).ok_or_else(unknown_mode)?;
    let within = |count: i32, most: u32| u32::try_from(count).ok().filter(|count| (1..=most).contains(count));
    let period = match (days, years) {
        (Some(days), None) => within(days, 365 * MAX_YEARS).map(Period::Days),
        (None, Some(years)) => within(years, MAX_YEARS).map(Period::Years),
        _ => return Err(s3_error!(MalformedXML, "give either Days or Years")),
    };
    let unfit = || {
        custom(
            StatusCode::BAD_REQUEST,
            "InvalidRetentionPeriod",
            "the period must be from 1 day to 100 years",
        )
    };
    Ok(attributes::DefaultRetention { mode, period: period.ok_or_else(unfit)? })
}

pub async fn retention(call: Call<'_>, input: GetObjectRetentionInput) -> Answer<GetObjectRetentionOutput> {
    check_enabled(&call, &input.bucket).await?;
    let object = call.open(&input.bucket, &input.key, input.version_id.as_deref()).await?;
    let Some(Retention { mode, until, .. }) = object.head.attributes.retention else {
        return absent("NoSuchObjectLockConfiguration");
    };
    let mode = Some(ObjectLockRetentionMode::from_static(name_of(mode)));
    let retain_until_date = Some(precise_time(until).into());
    answer(GetObjectRetentionOutput { retention: Some(ObjectLockRetention { mode, retain_until_date }) })
}

pub async fn retain(call: Call<'_>, input: PutObjectRetentionInput) -> Answer<PutObjectRetentionOutput> {
    check_enabled(&call, &input.bucket).await?;
    let ObjectLockRetention { mode, retain_until_date } =
        input.retention.ok_or_else(|| s3_error!(MalformedXML, "the request has no Retention"))?;
    let mode = mode.map(|mode| mode_named(mode.as_str()).ok_or_else(unknown_mode)).transpose()?;
    let retention = counted_from_now(&call, mode, retain_until_date).await?;
    let edit = Arc::new(move |attributes: &mut Attributes| attributes.retention = retention);
    call.amend(&input.bucket, &input.key, input.version_id.as_deref(), edit).await?;
    answer(PutObjectRetentionOutput::default())
}

pub async fn legal_hold(call: Call<'_>, input: GetObjectLegalHoldInput) -> Answer<GetObjectLegalHoldOutput> {
    check_enabled(&call, &input.bucket).await?;
    let object = call.open(&input.bucket, &input.key, input.version_id.as_deref()).await?;
    let Some(is_held) = object.head.attributes.legal_hold else {
        return absent("NoSuchObjectLockConfiguration");
    };
    let status = Some(ObjectLockLegalHoldStatus::from_static(status_of(is_held)));
    answer(GetObjectLegalHoldOutput { legal_hold: Some(ObjectLockLegalHold { status }) })
}

pub async fn hold(call: Call<'_>, input: PutObjectLegalHoldInput) -> Answer<PutObjectLegalHoldOutput> {
    check_enabled(&call, &input.bucket).await?;
    let is_held = input.legal_hold.and_then(|hold| status_named(hold.status?.as_str()));
    let is_held = is_held.ok_or_else(|| s3_error!(MalformedXML, "a legal hold's status is ON or OFF"))?;
    let edit = Arc::new(move |attributes: &mut Attributes| attributes.legal_hold = Some(is_held));
    call.amend(&input.bucket, &input.key, input.version_id.as_deref(), edit).await?;
    answer(PutObjectLegalHoldOutput::default())
}

/// The locks that a write asks for.
pub async fn in_headers(call: &Call<'_>, bucket: &str) -> S3Result<Attributes> {
    let header = |name| call.exchange.header(name).filter(|value| !value.is_empty());
    let unfit = |name: &str| s3_error!(InvalidArgument, "the header {name} is not valid");
    let mode =
        header(MODE_HEADER).map(|name| mode_named(&name).ok_or_else(|| unfit(MODE_HEADER))).transpose()?;
    let parse = |text: String| {
        let time = with_zone(&text).and_then(|text| Timestamp::parse(TimestampFormat::DateTime, &text).ok());
        time.ok_or_else(|| unfit(UNTIL_HEADER))
    };
    let until = header(UNTIL_HEADER).map(parse).transpose()?;
    let legal_hold =
        header(HOLD_HEADER).map(|name| status_named(&name).ok_or_else(|| unfit(HOLD_HEADER))).transpose()?;
    if mode.is_some() || until.is_some() || legal_hold == Some(true) {
        check_enabled(call, bucket).await?;
    }
    Ok(Attributes {
        retention: counted_from_now(call, mode, until).await?,
        legal_hold,
        ..Attributes::default()
    })
}

async fn counted_from_now(
    call: &Call<'_>,
    mode: Option<LockMode>,
    until: Option<Timestamp>,
) -> S3Result<Option<Retention>> {
    let (mode, until) = match (mode, until) {
        (None, None) => return Ok(None),
        (Some(mode), Some(until)) => (mode, milliseconds_of(&until)),
        _ => return Err(s3_error!(InvalidArgument, "a retention needs both its mode and its date")),
    };
    let now = call.service.gate.moment().await?;
    let until = until.filter(|&until| until > now.wall);
    let until =
        until.ok_or_else(|| s3_error!(InvalidArgument, "the retain-until date must be in the future"))?;
    Ok(Some(Retention::new(mode, until, now)))
}

async fn check_enabled(call: &Call<'_>, bucket: &str) -> S3Result<()> {
    match call.find_bucket(bucket).await?.head.attributes.settings().lock {
        true => Ok(()),
        // Clients look for these words.
        false => Err(s3_error!(InvalidRequest, "Bucket is missing Object Lock Configuration")),
    }
}

pub fn name_of(mode: LockMode) -> &'static str {
    match mode {
        LockMode::Governance => ObjectLockRetentionMode::GOVERNANCE,
        LockMode::Compliance => ObjectLockRetentionMode::COMPLIANCE,
    }
}

pub fn status_of(is_held: bool) -> &'static str {
    if is_held { ObjectLockLegalHoldStatus::ON } else { ObjectLockLegalHoldStatus::OFF }
}

fn mode_named(name: &str) -> Option<LockMode> {
    [LockMode::Governance, LockMode::Compliance].into_iter().find(|&mode| name_of(mode) == name)
}

fn status_named(name: &str) -> Option<bool> {
    [true, false].into_iter().find(|&is_held| status_of(is_held) == name)
}

fn unknown_mode() -> s3s::S3Error {
    s3_error!(MalformedXML, "the mode must be GOVERNANCE or COMPLIANCE")
}
