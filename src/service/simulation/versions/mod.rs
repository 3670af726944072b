//! Schedules in which one name gathers versions, delete markers, tags and locks, and must keep them
//! through crashes, compactions, purges, clocks that jump, and catalogs that are lost or rolled back.
//! Lifecycle rules are judged by the true time, which the store never sees.

mod model;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use self::model::{Change, Seen, State, WRITE_FIELD};
use super::Random;
use super::database::{Backup, Engine};
use super::machine::{Mishap, Plan};
use super::store::{DEVICES, Store, download, packed, upload};
use crate::attributes::{
    Attributes, DAY_SECONDS, Expiration, LifecycleRule, LockMode, Retention, Versioning,
};
use crate::blob::Metadata;
use crate::catalog::{Clock, Condition, ListedVersion, VersionId, Which};
use crate::id::MessageId;
use crate::service::{Result, Service, ServiceError, Upload};

const RULE_DAYS: u32 = 2;
const LEAP: Duration = Duration::from_secs(1000 * DAY_SECONDS);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Step {
    Change(Change),
    Compact,
    Background,
    LeapAhead,
    LeapBack,
    /// Time passes, with a server running or without.
    Wait {
        hours: u64,
        runs: bool,
    },
    /// A rule that expires all old versions, once they are surely old enough.
    Expire,
    /// A rule that expires all versions after [`RULE_DAYS`], whatever the clocks say now.
    ExpireByAge,
    /// A rule whose date comes only because the clock leaps.
    LeapPastDate,
    BackUp,
    RollBack,
    LoseCatalog,
}

/// In seconds.
#[derive(Debug, Clone, Copy)]
struct Time {
    /// Since 1970.
    truth: u64,
    /// For which a server has run, less the day that each lost catalog may cost.
    counted: i64,
}

pub struct Versions {
    store: Store,
    random: Random,
    state: State,
    time: Time,
    births: HashMap<VersionId, Time>,
    /// The most that the wall clock has shown.
    latest_wall: Duration,
    backup: Option<Backup>,
    /// Whether a deletion may not be in the log yet.
    has_deleted: bool,
    pub story: Vec<String>,
    pub crashes: usize,
}

fn bucket() -> MessageId {
    "bucket/".parse().unwrap()
}

fn name() -> MessageId {
    "bucket/key".parse().unwrap()
}

fn bytes_of(write: usize) -> Vec<u8> {
    format!("the bytes of write {write}").into_bytes()
}

pub fn run(seed: u64, engine: Engine) -> Versions {
    let mut schedule = Versions::new(seed, engine);
    for number in 0..schedule.random.random_range(4..18) {
        let step = schedule.draw_step();
        schedule.take(step, number);
    }
    schedule.take(Step::RollBack, 0);
    schedule
}

impl Versions {
    fn new(seed: u64, engine: Engine) -> Self {
        let mut random = Random::seed_from_u64(seed);
        let mut store = Store::new(random.random(), seed.is_multiple_of(3), engine);
        store.set_parity(Some(2));
        store.start().unwrap();
        let has_lock = random.random_bool(0.4);
        store
            .call(async |service| service.buckets.create(bucket(), Metadata::new(), has_lock).await)
            .unwrap();
        let versioning = if has_lock { Versioning::Enabled } else { Versioning::Off };
        let state = State { versions: Vec::new(), versioning, has_lock };
        let (latest_wall, births) = (store.machine.state().clock, HashMap::new());
        let time = Time { truth: latest_wall.as_secs(), counted: 0 };
        Self {
            store,
            random,
            state,
            time,
            births,
            latest_wall,
            backup: None,
            has_deleted: false,
            story: Vec::new(),
            crashes: 0,
        }
    }

    fn draw_step(&mut self) -> Step {
        use Change::*;
        let (State { versions, versioning, has_lock }, random) = (&self.state, &mut self.random);
        let (place, any, locks) = (
            random.random_range(0..versions.len().max(1)),
            u32::from(!versions.is_empty()),
            u32::from(*has_lock),
        );
        let changes = [
            (Put { pack: random.random_bool(0.7), retains: *has_lock && random.random_bool(0.3) }, 12),
            (Delete, 4),
            (Remove(place), 5 * any),
            (Retain(place), 2 * any * locks),
            (Hold(place, random.random()), 2 * any * locks),
            (Tag(place), 2 * any),
            (SetVersioning(Versioning::Enabled), if *versioning == Versioning::Enabled { 0 } else { 6 }),
            (SetVersioning(Versioning::Suspended), 2),
            (EnableLock, 2 * (1 - locks)),
        ];
        let others = [
            (Step::Compact, 4),
            (Step::Background, 2),
            (Step::LeapAhead, 2),
            (Step::LeapBack, 2),
            (Step::Wait { hours: random.random_range(1..24 * 7), runs: random.random_bool(0.8) }, 6 * any),
            (Step::ExpireByAge, 6 * any),
            (Step::LeapPastDate, any),
            (Step::Expire, 1),
            (Step::BackUp, 2),
            (Step::RollBack, 3),
            (Step::LoseCatalog, 3),
        ];
        let steps = Vec::from_iter(
            changes.map(|(change, weight)| (Step::Change(change), weight)).into_iter().chain(others),
        );
        steps.choose_weighted(random, |(_, weight)| *weight).unwrap().0
    }

    fn take(&mut self, step: Step, number: usize) {
        let may_fail = matches!(step, Step::Change(_) | Step::Compact | Step::Background);
        let mishap = *[Mishap::Error, Mishap::Kill, Mishap::PowerCut].choose(&mut self.random).unwrap();
        let mishap = (may_fail && self.random.random_bool(0.2))
            .then(|| (self.random.random_range(0..20 * DEVICES), mishap));
        self.story.push(format!("{step:?}, {mishap:?}"));
        let machine = self.store.machine.clone();
        machine.state().clock += Duration::from_millis(300);
        machine.begin(Plan { mishap, backup: None });
        let (outcome, expected) = self.perform(step, number);
        let was_disturbed = machine.end();
        assert!(was_disturbed || outcome.is_ok() == expected.is_some(), "it came to {outcome:?}");
        if let Some((_, mishap)) = mishap {
            self.crashes += 1;
            self.store.stop();
            if mishap == Mishap::PowerCut {
                machine.state().disk.cut_power(&mut self.random);
            }
            // That decides on a write that was cut off, which could otherwise take effect at any later rebuild.
            self.store.rebuild().and_then(|()| self.store.start()).unwrap();
        }
        let (seen, after) = (self.look(), expected.unwrap_or(self.state.clone()));
        assert!(seen == after || outcome.is_err() && seen == self.state, "{seen:#?} is not {after:#?}");
        self.check_bytes(&seen.versions);
        self.state = seen;
        self.latest_wall = self.latest_wall.max(machine.state().clock);
    }

    fn wait(&mut self, time: Duration, runs: bool) -> Result<()> {
        self.store.machine.state().clock += time;
        self.time.truth += time.as_secs();
        if !runs {
            return Ok(());
        }
        self.time.counted += time.as_secs() as i64;
        self.store.call(async |service| {
            let catalog = &service.index.blobs.catalog;
            catalog.advance_clock(Clock::Lifecycle, catalog.clock(Clock::Lifecycle).await?, time).await?;
            service.background.0.note_age().await
        })
    }

    /// Sets a rule, has the wall clock move, and applies the rule once.
    fn apply(&self, rule: LifecycleRule, leap: Duration) -> Result<()> {
        self.store.call(async |service| {
            service.buckets.set_lifecycle(bucket(), vec![LifecycleRule { enabled: true, ..rule }]).await?;
            self.store.machine.state().clock += leap;
            service.background.0.lifecycle.apply_rules().await?;
            service.buckets.set_lifecycle(bucket(), Vec::new()).await.map(drop)
        })
    }

    /// Nothing may go before S3 would take it, and what both clocks call old must go.
    fn expire_by_age(&mut self) -> Result<()> {
        let (expiration, noncurrent_days) = (Some(Expiration::Days(RULE_DAYS)), Some(RULE_DAYS));
        let before = self.store.call(versions);
        self.apply(LifecycleRule { expiration, noncurrent_days, ..Default::default() }, Duration::ZERO)?;
        let (after, wall) = (self.store.call(versions), self.store.machine.state().clock.as_secs());
        let (period, now) = (u64::from(RULE_DAYS) * DAY_SECONDS, self.time);
        let midnight_after = |time: u64| (time + period).next_multiple_of(DAY_SECONDS);
        // A suspended bucket's new delete marker takes the place of an old null version.
        let has_null_marker = after.first().is_some_and(|latest| {
            !latest.head.attributes.kept && !self.births.contains_key(&latest.head.version)
        });
        for (place, ListedVersion { head, is_latest }) in before.iter().enumerate() {
            let left = after.iter().find(|left| left.head.version == head.version);
            let has_expired = left.is_none_or(|left| *is_latest && !left.is_latest);
            // An old version ages from the birth of the next, and the latest from its own.
            let next = &before[place.saturating_sub(1)].head;
            let (birth, is_displaced) =
                (self.births[&next.version], has_null_marker && !is_latest && !head.attributes.kept);
            assert!(
                !has_expired || is_displaced || midnight_after(birth.truth) <= now.truth,
                "{place} went early"
            );
            let is_spared =
                if *is_latest { head.is_marker && before.len() > 1 } else { Seen::of(head).is_locked() };
            assert!(!(has_expired && is_spared), "{place} should have been spared");
            let is_due = midnight_after(next.modified) <= wall
                && now.counted - birth.counted >= (period + DAY_SECONDS + 3600) as i64;
            assert!(has_expired || is_spared || !is_due, "{place} has outlived its rule");
        }
        Ok(())
    }

    /// Also returns what it should lead to, unless it should be refused.
    fn perform(&mut self, step: Step, number: usize) -> (Result<()>, Option<State>) {
        let (store, mut expected) = (&mut self.store, Some(self.state.clone()));
        let outcome = match step {
            Step::Change(change) => {
                expected = self.state.after(change, number);
                self.has_deleted |= matches!(change, Change::Delete | Change::Remove(_));
                store.call(async |service| ask(service, change, number).await)
            }
            Step::Compact => store.compact(),
            Step::Background => store.work_in_background(Duration::ZERO),
            Step::LeapAhead => {
                store.machine.state().clock += LEAP;
                Ok(())
            }
            Step::LeapBack => {
                store.machine.state().clock -= LEAP;
                Ok(())
            }
            Step::Wait { hours, runs } => self.wait(Duration::from_secs(3600 * hours), runs),
            Step::Expire => {
                store.machine.state().clock = self.latest_wall;
                let mut places = 0..;
                expected.iter_mut().for_each(|state| {
                    state.versions.retain(|version| (places.next() == Some(0)) | version.is_locked())
                });
                let (expiration, noncurrent_days) = (Some(Expiration::LoneMarkers(false)), Some(1));
                let rule = LifecycleRule { expiration, noncurrent_days, ..Default::default() };
                self.wait(LEAP, true).and_then(|()| self.apply(rule, Duration::ZERO))
            }
            Step::ExpireByAge => {
                let outcome = self.expire_by_age();
                expected = Some(self.look());
                outcome
            }
            Step::LeapPastDate => {
                let date =
                    (store.machine.state().clock.as_secs() + DAY_SECONDS).next_multiple_of(DAY_SECONDS);
                self.apply(
                    LifecycleRule { expiration: Some(Expiration::Date(date)), ..Default::default() },
                    LEAP,
                )
            }
            Step::BackUp => {
                self.backup = Some(store.machine.state().back_up());
                Ok(())
            }
            Step::RollBack | Step::LoseCatalog => {
                if std::mem::take(&mut self.has_deleted) {
                    store.call(async |service| service.background.0.log.flush().await).unwrap();
                }
                self.backup = self.backup.take().filter(|_| step == Step::RollBack);
                store.replace_catalog(self.backup.as_ref());
                self.time.counted -= DAY_SECONDS as i64;
                if self.backup.is_none() {
                    store.rebuild().unwrap();
                }
                store.start().unwrap();
                store.call(async |service| service.accounting.purge(None).await.map(drop))
            }
        };
        (outcome, expected)
    }

    fn look(&mut self) -> State {
        let (listed, bucket, current) = self.store.call(async |service| {
            (
                versions(service).await,
                service.index.find(&bucket()).await.unwrap(),
                service.index.find(&name()).await.ok(),
            )
        });
        let latest = listed.first().filter(|latest| !latest.head.is_marker);
        assert_eq!(current.map(|current| current.head.version), latest.map(|latest| latest.head.version));
        assert!(listed.iter().enumerate().all(|(place, version)| version.is_latest == (place == 0)));
        let usage =
            self.store.call(async |service| service.index.names.usage(&bucket.head.id).await).unwrap();
        assert_eq!(usage.bytes, listed.iter().map(|version| version.head.size).sum::<u64>());
        listed.iter().for_each(|version| _ = self.births.entry(version.head.version).or_insert(self.time));
        let settings = bucket.head.attributes.settings();
        let versions = Vec::from_iter(listed.iter().map(|version| Seen::of(&version.head)));
        self.story.push(format!("  {:?}", Vec::from_iter(versions.iter().map(|version| version.write))));
        State { versions, versioning: settings.versioning, has_lock: settings.lock }
    }

    fn check_bytes(&self, wanted: &[Seen]) {
        self.store.call(async |service| {
            for ListedVersion { head, .. } in versions(service).await {
                if let Some(write) = Seen::of(&head).write.filter(|_| wanted.contains(&Seen::of(&head))) {
                    let message =
                        service.index.open_version(&head.id, Which::Exactly(head.version)).await.unwrap();
                    assert_eq!(download(service, message).await.unwrap(), bytes_of(write));
                }
            }
        })
    }
}

async fn versions(service: &Service) -> Vec<ListedVersion> {
    service.index.versions_of(&name(), u64::MAX, 100).await.unwrap()
}

async fn ask(service: &Service, change: Change, step: usize) -> std::result::Result<(), ServiceError> {
    let (listed, now) = (versions(service).await, service.gate.moment().await?);
    let target = |place: usize| (name(), listed[place].head.version_id().parse().unwrap());
    // No period may get shorter, although the clock goes back.
    let ends = listed.iter().filter_map(|version| Some(version.head.attributes.retention?.until));
    let retention =
        Some(Retention::new(LockMode::Compliance, ends.fold(now.wall + 1000 * DAY_SECONDS, u64::max), now));
    let amend = async |place, edit: Arc<dyn Fn(&mut Attributes) + Send + Sync>| {
        service.gate.amend(target(place), edit, true).await.map(drop)
    };
    match change {
        Change::Put { pack, retains } => {
            let upload = Upload {
                attributes: Attributes { retention: retention.filter(|_| retains), ..Attributes::default() },
                inspector: Box::new(Metadata::from([(WRITE_FIELD.into(), step.to_string())])),
                ..if pack { packed(&name(), &bytes_of(step)) } else { upload(&name(), &bytes_of(step)) }
            };
            service.uploads.store(upload).await.map(drop)
        }
        Change::Delete => {
            let deletion = service.gate.deletion((name(), Which::Current), Condition::default(), false);
            service.gate.make_all(vec![deletion]).await?.remove(0).map(drop)
        }
        Change::Remove(place) => {
            service.gate.remove_version(target(place), Condition::default(), true).await.map(drop)
        }
        Change::Retain(place) => {
            amend(place, Arc::new(move |attributes| attributes.retention = retention)).await
        }
        Change::Hold(place, is_held) => {
            amend(place, Arc::new(move |attributes| attributes.legal_hold = Some(is_held))).await
        }
        Change::Tag(place) => {
            amend(
                place,
                Arc::new(move |attributes| attributes.tags = [("step".into(), step.to_string())].into()),
            )
            .await
        }
        Change::SetVersioning(versioning) => service
            .buckets
            .configure(bucket(), move |settings| settings.versioning = versioning)
            .await
            .map(drop),
        Change::EnableLock => {
            service.buckets.configure(bucket(), |settings| settings.lock = true).await.map(drop)
        }
    }
}

impl Drop for Versions {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.story.join("\n"));
        }
    }
}

#[test]
fn an_amendment_that_is_cut_off_leaves_the_one_before_it_on_the_devices() {
    for step in 0.. {
        let mut schedule = Versions::new(0, Engine::Sqlite);
        let store = &mut schedule.store;
        for change in [Change::Put { pack: true, retains: false }, Change::Tag(0)] {
            store.call(async |service| ask(service, change, 1).await).unwrap();
        }
        store.machine.begin(Plan { mishap: Some((step, Mishap::Kill)), backup: None });
        _ = store.call(async |service| ask(service, Change::Tag(0), 2).await);
        if !store.machine.end() {
            break;
        }
        store.replace_catalog(None);
        store.rebuild().and_then(|()| store.start()).unwrap();
        assert!(schedule.look().versions[0].tag.is_some(), "a kill at step {step} has lost both tags");
    }
}
