//! What can be said of a version besides its bytes, and can change without a new one: its tags and
//! locks, and for a bucket its settings. The JSON of these types is part of the stored format.

mod sharing;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
pub use sharing::{Acl, Ownership, PublicAccessBlock, Sharing};
use utoipa::ToSchema;

pub const DAY_SECONDS: u64 = 24 * 3600;

/// The lock clock moves in steps of about ten seconds, and a lock should not outlast its date for that.
const CLOCK_SLACK_SECONDS: u64 = 15;

/// [`Moment::lifecycle`] moves this often, and never by more than three times as much.
pub const LIFECYCLE_TICK_SECONDS: u64 = 5 * 60;

/// A version that was begun longer ago than this gets its [`Attributes::born`] anew when it is committed.
const STALE_BIRTH_SECONDS: u64 = 30 * 60;

/// More than those two can add to an age.
const LIFECYCLE_SLACK_SECONDS: u64 = 3600;

pub type Tags = BTreeMap<String, String>;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Attributes {
    /// Whether it has a version id of its own, so that no write replaces it. Otherwise it is the null version.
    #[serde(skip_serializing_if = "is_default")]
    pub kept: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub tags: Tags,
    #[serde(skip_serializing_if = "is_default")]
    pub retention: Option<Retention>,
    #[serde(skip_serializing_if = "is_default")]
    pub legal_hold: Option<bool>,
    #[serde(skip_serializing_if = "is_default")]
    pub acl: Acl,
    /// When it was written, by [`Moment::lifecycle`]. Only what lies in a bucket has it.
    #[serde(skip_serializing_if = "is_default")]
    pub born: u64,
    /// It comes last, and its rules last in it, so that the catalog can leave those unread.
    #[serde(skip_serializing_if = "is_default")]
    pub bucket: Option<Box<BucketSettings>>,
}

/// The time by the wall clock, and by those that cannot jump. A lock or a rule waits for one of each kind.
#[derive(Debug, Clone, Copy, Default)]
pub struct Moment {
    /// Milliseconds since 1970, by the wall clock.
    pub wall: u64,
    /// Seconds for which servers have run while there were locks.
    pub running: u64,
    /// Seconds for which they have run while there were buckets.
    pub lifecycle: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    pub mode: LockMode,
    /// By [`Moment::wall`].
    pub until: u64,
    /// By [`Moment::running`].
    pub lapse: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LockMode {
    /// Whoever may configure the bucket can bypass it.
    Governance,
    Compliance,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct BucketSettings {
    pub versioning: Versioning,
    /// Whether its versions can be locked.
    pub lock: bool,
    pub default_retention: Option<DefaultRetention>,
    /// The most bytes that its versions and parts may have.
    pub quota: Option<u64>,
    /// Whether it refuses what would be stored unsealed.
    pub encryption: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub sharing: Sharing,
    /// It is only given back, since there are no transitions.
    #[serde(skip_serializing_if = "is_default")]
    pub transition_minimum: Option<String>,
    pub lifecycle: Vec<LifecycleRule>,
    pub cors: Vec<CorsRule>,
}

/// Whether a bucket keeps the versions that are replaced or deleted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Versioning {
    #[default]
    #[value(skip)]
    Off,
    Enabled,
    Suspended,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct DefaultRetention {
    pub mode: LockMode,
    pub period: Period,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Period {
    Days(u32),
    Years(u32),
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct LifecycleRule {
    pub id: String,
    pub enabled: bool,
    pub filter: Filter,
    /// Whether its prefix was given outside a filter, as S3 first had it. It is shown as it was given.
    pub bare_prefix: bool,
    pub expiration: Option<Expiration>,
    /// When its date comes, by [`Moment::lifecycle`].
    #[serde(skip_serializing_if = "is_default")]
    pub lapse: Option<u64>,
    /// Days after a version was replaced.
    pub noncurrent_days: Option<u32>,
    /// How many replaced versions stay whatever their age.
    pub newer_noncurrent: Option<u32>,
    /// Days after an upload in parts began.
    pub upload_days: Option<u32>,
}

/// An object must pass all of its tests.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Filter {
    pub prefix: Option<String>,
    pub tags: Tags,
    pub larger_than: Option<u64>,
    pub smaller_than: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Expiration {
    Days(u32),
    /// Seconds since 1970.
    Date(u64),
    /// Whether a delete marker goes once it is the only version.
    LoneMarkers(bool),
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CorsRule {
    pub id: Option<String>,
    pub origins: Vec<String>,
    pub methods: Vec<String>,
    pub headers: Vec<String>,
    pub expose: Vec<String>,
    pub max_age: Option<i32>,
}

/// When a version was written, or an upload begun.
#[derive(Debug, Clone, Copy)]
pub struct Birth {
    /// Seconds since 1970.
    pub wall: u64,
    /// By [`Moment::lifecycle`].
    pub lifecycle: u64,
}

/// Why attributes may not change as asked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Objection {
    Locked,
    BucketState(&'static str),
}

pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Retention {
    pub fn new(mode: LockMode, until: u64, now: Moment) -> Self {
        Self { mode, until, lapse: now.running + until.saturating_sub(now.wall) / 1000 }
    }

    fn holds(self, now: Moment, bypasses_governance: bool) -> bool {
        let is_running = now.wall < self.until || now.running + CLOCK_SLACK_SECONDS < self.lapse;
        is_running && !(bypasses_governance && self.mode == LockMode::Governance)
    }
}

impl Period {
    fn milliseconds(self) -> u64 {
        let days = match self {
            Self::Days(days) => u64::from(days),
            // With the leap days.
            Self::Years(years) => (u64::from(years) * 1461).div_ceil(4),
        };
        days * DAY_SECONDS * 1000
    }
}

impl Attributes {
    /// Whether the version may not be removed.
    pub fn is_locked(&self, now: Moment, bypasses_governance: bool) -> bool {
        self.legal_hold == Some(true)
            || self.retention.is_some_and(|retention| retention.holds(now, bypasses_governance))
    }

    /// For a version that is being committed.
    pub fn note_birth(&mut self, now: Moment) {
        if self.born.saturating_add(STALE_BIRTH_SECONDS) < now.lifecycle {
            self.born = now.lifecycle;
        }
    }

    pub fn settings(&self) -> &BucketSettings {
        static UNSET: std::sync::LazyLock<BucketSettings> = std::sync::LazyLock::new(Default::default);
        self.bucket.as_deref().unwrap_or(&UNSET)
    }

    pub fn settings_mut(&mut self) -> &mut BucketSettings {
        self.bucket.get_or_insert_default()
    }

    /// What these may become, if they are asked to become `next`. No lock gets weaker.
    pub fn changed_to(&self, mut next: Self, now: Moment, bypasses: bool) -> Result<Self, Objection> {
        (next.kept, next.born) = (self.kept, self.born);
        if let Some(old) = self.retention.filter(|old| old.holds(now, bypasses)) {
            let is_as_strong = |new: &&mut Retention| new.mode == old.mode && new.until >= old.until;
            let new = next.retention.as_mut().filter(is_as_strong).ok_or(Objection::Locked)?;
            // Or else setting the same date while the wall clock is ahead would end it.
            new.lapse = new.lapse.max(old.lapse);
        }
        let (before, after) = (self.settings(), next.settings());
        let refuse = |reason| Err(Objection::BucketState(reason));
        match (before.lock, after.lock, after.versioning) {
            (true, false, _) => refuse("object lock cannot be switched off"),
            (true, true, Versioning::Off | Versioning::Suspended) => {
                refuse("versioning cannot be suspended in a bucket with object lock")
            }
            (false, true, Versioning::Off | Versioning::Suspended) => {
                refuse("object lock needs versioning; enable that first")
            }
            (.., Versioning::Off) if before.versioning != Versioning::Off => {
                refuse("versioning can be suspended, but not switched off")
            }
            _ => Ok(next),
        }
    }
}

impl BucketSettings {
    /// Gives a new version what its bucket gives all.
    pub fn endow(&self, attributes: &mut Attributes, now: Moment) {
        attributes.kept = self.versioning == Versioning::Enabled;
        if let (None, Some(DefaultRetention { mode, period })) =
            (attributes.retention, self.default_retention)
        {
            attributes.retention = Some(Retention::new(mode, now.wall + period.milliseconds(), now));
        }
    }
}

impl Filter {
    pub fn prefix(&self) -> &str {
        self.prefix.as_deref().unwrap_or_default()
    }

    pub fn passes(&self, key: &str, size: u64, tags: &Tags) -> bool {
        key.starts_with(self.prefix())
            && self.larger_than.is_none_or(|bound| size > bound)
            && self.smaller_than.is_none_or(|bound| size < bound)
            && self.tags.iter().all(|(name, value)| tags.get(name) == Some(value))
    }
}

impl LifecycleRule {
    /// Whether a current version has expired.
    pub fn has_expired(&self, birth: Birth, now: Moment) -> bool {
        match self.expiration {
            Some(Expiration::Days(days)) => birth.is_older_than(days, now),
            Some(Expiration::Date(date)) => {
                date <= now.wall / 1000 && self.lapse.is_some_and(|lapse| lapse <= now.lifecycle)
            }
            Some(Expiration::LoneMarkers(_)) | None => false,
        }
    }

    /// Its [`Self::lapse`], if it has a date and the wall clock is right now.
    pub fn lapse_from(&self, now: Moment) -> Option<u64> {
        let Expiration::Date(date) = self.expiration? else { return None };
        let left = date.checked_sub(now.wall / 1000);
        Some(left.map_or(0, |left| left.saturating_add(now.lifecycle + LIFECYCLE_SLACK_SECONDS)))
    }
}

impl Birth {
    /// S3 counts days to the midnight, in UTC, that follows their end. Only the wall clock knows when that is, so
    /// by the other it is a whole day later.
    pub fn is_older_than(self, days: u32, now: Moment) -> bool {
        let period = u64::from(days) * DAY_SECONDS;
        (self.wall + period).next_multiple_of(DAY_SECONDS) <= now.wall / 1000
            && now.lifecycle.saturating_sub(self.lifecycle) >= period + DAY_SECONDS + LIFECYCLE_SLACK_SECONDS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: u64 = 3600;

    fn at(wall_hours: u64, running_hours: u64) -> Moment {
        Moment { wall: wall_hours * HOUR * 1000, running: running_hours * HOUR, lifecycle: 0 }
    }

    fn retained(mode: LockMode, until_hours: u64, now: Moment) -> Attributes {
        let retention = Some(Retention::new(mode, until_hours * HOUR * 1000, now));
        Attributes { retention, ..Attributes::default() }
    }

    #[test]
    fn a_lock_ends_only_when_both_clocks_say_so() {
        let locked = retained(LockMode::Compliance, 110, at(100, 5));
        let is_locked = |now| locked.is_locked(now, true);
        assert_eq!(
            [at(109, 14), at(9999, 6), at(101, 99), at(110, 15)].map(is_locked),
            [true, true, true, false]
        );
    }

    #[test]
    fn no_change_weakens_a_lock() {
        use LockMode::*;
        let now = at(100, 5);
        let allows =
            |from, to: Attributes, bypasses| retained(from, 110, now).changed_to(to, now, bypasses).is_ok();
        assert!(allows(Compliance, retained(Compliance, 111, now), false));
        assert!(!allows(Compliance, retained(Compliance, 109, now), true));
        assert!(!allows(Compliance, retained(Governance, 111, now), true));
        assert!(!allows(Governance, Attributes::default(), false));
        assert!(allows(Governance, Attributes::default(), true));

        let jumped = at(9999, 5);
        let renewed =
            retained(Compliance, 110, now).changed_to(retained(Compliance, 110, jumped), jumped, false);
        assert!(renewed.unwrap().is_locked(jumped, false));
    }
}
