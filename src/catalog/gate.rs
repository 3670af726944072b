//! The one way in which a name changes: it is locked, and then the request's condition, the locks of
//! its versions and the quota of its bucket are tested and the change is made, all in one transaction.
//!
//! Locks are taken in one order: the names, the buckets, the upload, the blobs of others.

use std::sync::Arc;

use super::Catalog;
use super::VersionId;
use super::blobs::{BlobEntry, LockedBlob, NewBlob};
use super::change::Change;
use super::error::Result;
use super::ledger::Ledger;
use super::log::Receipt;
use super::messages::{Entry, ExtentEntry, Head, Standing, Which};
use super::rows::{list_of, number, with_list};
use crate::attributes::{Attributes, Objection, Versioning};
use crate::blob::Owner;
use crate::device::BlobName;
use crate::id::MessageId;

type Test = dyn Fn(Option<&Head>) -> bool + Send + Sync;

pub type Edit = Arc<dyn Fn(&mut Attributes) + Send + Sync>;

/// What must hold of a name's current version, or of there being none. A change that names another
/// version has it tested on that. The default always holds.
#[derive(Clone, Default)]
pub struct Condition(Option<Arc<Test>>);

/// What every change is given.
#[derive(Debug, Clone, Copy, Default)]
pub struct Terms {
    /// The least sequence that anything new may get.
    pub floor: u64,
    /// The end of the lease on a blob that is announced, and on one that is retired, for its readers.
    pub keep_until: i64,
}

/// A message that is about to be written.
#[derive(Clone, Copy)]
pub struct Writer<'a> {
    pub id: &'a MessageId,
    pub condition: &'a Condition,
}

/// A blob that is about to be written, for one message or for several.
pub struct Announcement<'a> {
    pub blob: BlobName,
    /// The devices that its shards go to.
    pub homes: &'a [usize],
    pub owner: &'a Owner,
    pub writers: &'a [Writer<'a>],
}

#[derive(Debug)]
pub struct Announced {
    /// It is above the sequence of every version of the messages that a replay or a survey could bring.
    pub sequence: u64,
    pub epoch: u64,
    /// For each writer, whether its condition holds. Unless one does, nothing was announced.
    pub holds: Vec<bool>,
}

pub struct NameChange {
    pub id: MessageId,
    pub condition: Condition,
    /// Whether the name's bucket must exist at the moment of the change.
    pub needs_bucket: bool,
    pub effect: Effect,
}

/// If `last` is an index, its upload ends and `parts` are those that it lists. Otherwise there are none.
pub enum Effect {
    /// A writer's. The version that it replaces is retired, unless its bucket keeps it.
    Write {
        parts: Vec<BlobEntry>,
        last: Box<NewBlob>,
    },
    /// Ends the null version. Where versions are kept, it adds a delete marker instead, with `marks_absent`
    /// even to a name that has no current version.
    Delete {
        marker: VersionId,
        marks_absent: bool,
    },
    /// Removes one version for good.
    Remove {
        which: Which,
        bypasses_governance: bool,
        spares_current: bool,
    },
    Amend {
        which: Which,
        edit: Edit,
        bypasses_governance: bool,
    },
}

/// A change that was made.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Changed {
    /// The version or the marker that it has added, amended or removed by its id.
    pub head: Option<Head>,
    pub had_version: bool,
    /// What its maker must wait for before it answers. A plain write or deletion has none.
    pub receipt: Option<Receipt>,
}

/// Why a change was not made.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Denial {
    ConditionFailed,
    /// A blob or the upload has changed its state meanwhile, so shards may be gone.
    TooLate,
    /// A survey has taken a stalled writer's pack, and decided on its members.
    Overtaken,
    NoBucket,
    /// The name is that of a bucket with versions in it.
    NotEmpty,
    NoVersion,
    IsMarker,
    Locked,
    OverQuota,
    BucketState(&'static str),
}

pub type Outcome = std::result::Result<Changed, Denial>;

impl Condition {
    pub fn new(test: impl Fn(Option<&Head>) -> bool + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(test)))
    }

    /// That the name still has this version, or still none.
    pub fn unchanged(seen: Option<VersionId>) -> Self {
        Self::new(move |current| current.map(|head| head.version) == seen)
    }

    pub fn and(self, other: Self) -> Self {
        match (self.is_trivial(), other.is_trivial()) {
            (true, _) => other,
            (_, true) => self,
            _ => Self::new(move |current| self.holds(current) && other.holds(current)),
        }
    }

    pub fn is_trivial(&self) -> bool {
        self.0.is_none()
    }

    pub fn holds(&self, current: Option<&Head>) -> bool {
        self.0.as_ref().is_none_or(|test| test(current))
    }
}

impl Catalog {
    pub async fn announce(&self, announcement: Announcement<'_>, terms: Terms) -> Result<Announced> {
        let Announcement { blob, homes, owner, writers } = announcement;
        self.in_time(async {
            let mut change = self.begin().await?;
            let tested = writers.iter().filter(|writer| !writer.condition.is_trivial());
            let tested = Vec::from_iter(tested.map(|writer| writer.id));
            let standings =
                if tested.is_empty() { Default::default() } else { change.standings(&tested).await? };
            let current = |id| standings.get(id).and_then(|standing: &Standing| standing.current.as_ref());
            let holds =
                Vec::from_iter(writers.iter().map(|writer| writer.condition.holds(current(writer.id))));
            if !writers.is_empty() && !holds.contains(&true) {
                return change.commit(Announced { sequence: 0, epoch: 0, holds }).await;
            }
            let ids = Vec::from_iter(writers.iter().map(|writer| writer.id));
            let sequence = change.next_sequence(&ids, terms.floor).await?;
            let epoch = change.insert_writing(blob, homes, (owner, sequence), terms.keep_until).await?;
            change.commit(Announced { sequence, epoch, holds }).await
        })
        .await
    }

    /// A writer's blob that is denied is retired with the denial, so that no survey can take it.
    pub async fn change_name(&self, request: &NameChange, terms: Terms) -> Result<Outcome> {
        let _changing = self.changing(&request.id);
        // What is known of the whole store includes whether any bucket has locks, and who has rights on it.
        let _store = request.id.is_bucket().then(|| self.changing_store());
        self.in_time(async {
            let mut ledger = Ledger::open(self, &[&request.id], terms).await?;
            let mut outcome = ledger.pass(request).await?;
            match (&mut outcome, &request.effect) {
                (Ok(changed), _) => {
                    ledger.flush().await?;
                    ledger.change.outgoing.deletes = changed.receipt.is_none();
                    // A bucket's rules and rights come and go with it.
                    if request.id.is_bucket() && changed.had_version && ledger.change.has_records() {
                        changed.receipt = Some(ledger.change.receipt());
                    }
                }
                (Err(_), Effect::Write { last, .. }) => ledger.change.abort(last.entry.name()).await?,
                (Err(_), _) => {}
            }
            ledger.commit(outcome).await
        })
        .await
    }
}

/// A request writes nothing before it has passed every test.
impl Ledger<'_> {
    async fn pass(&mut self, request: &NameChange) -> Result<Outcome> {
        let NameChange { id, condition, needs_bucket, effect } = request;
        if *needs_bucket && !self.has_bucket_of(id) {
            return Ok(Err(Denial::NoBucket));
        }
        if id.is_bucket() {
            self.change.lock_folder(id).await?;
        }
        let standing = self.change.standings(&[id]).await?.remove(id).unwrap_or_default();
        match effect {
            Effect::Write { parts, last } => self.write(request, standing, parts, last).await,
            Effect::Delete { marker, marks_absent } => {
                self.delete(request, standing, *marker, *marks_absent).await
            }
            &Effect::Remove { which, bypasses_governance, spares_current } => {
                let target = self.find(id, &standing, which).await?;
                let is_spared = spares_current && target == standing.current;
                self.remove_version(request, target.filter(|_| !is_spared), bypasses_governance).await
            }
            Effect::Amend { which, edit, bypasses_governance } => {
                let target = self.find(id, &standing, *which).await?;
                self.amend(condition, target, edit, *bypasses_governance).await
            }
        }
    }

    pub(super) fn has_bucket_of(&self, id: &MessageId) -> bool {
        id.bucket().is_some_and(|bucket| self.buckets.contains_key(&bucket))
    }

    async fn find(&mut self, id: &MessageId, standing: &Standing, which: Which) -> Result<Option<Head>> {
        Ok(match which {
            Which::Current => standing.current.clone(),
            Which::Null => standing.null.clone(),
            Which::Exactly(version) => {
                self.change.heads_of(&[version]).await?.pop().filter(|head| head.id == *id)
            }
        })
    }

    async fn write(
        &mut self,
        NameChange { id, condition, .. }: &NameChange,
        standing: Standing,
        parts: &[BlobEntry],
        last: &NewBlob,
    ) -> Result<Outcome> {
        let upload = last.entry.manifest.upload();
        let staged = match upload {
            Some(upload) => self.change.lock_parts(upload).await?,
            None => Default::default(),
        };
        let stored = Head::of(id.clone(), &last.entry.manifest, parts);
        let is_plain = match self.change.lock_blob(last.entry.name()).await? {
            // A survey has made this very change while its writer was stalled.
            Some(LockedBlob { was_ever_live: true, .. }) => {
                return Ok(Ok(Changed { head: Some(stored), ..Changed::default() }));
            }
            Some(locked) if locked.state.is_open() => locked.is_plain(&last.entry.manifest),
            _ => return Ok(Err(Denial::TooLate)),
        };
        let as_recorded =
            |part: &BlobEntry| Some(BlobEntry { damage: *staged.get(&part.name())?, ..part.clone() });
        let Some(blobs) = parts.iter().map(as_recorded).collect::<Option<Vec<_>>>() else {
            return Ok(Err(Denial::TooLate));
        };
        if !condition.holds(standing.current.as_ref()) {
            return Ok(Err(Denial::ConditionFailed));
        }
        let extents = blobs.into_iter().chain([last.entry.clone()]).map(ExtentEntry::whole).collect();
        let head =
            match self.place(Entry { head: stored.clone(), faults: Vec::new(), extents }, &standing).await? {
                Ok(head) => head,
                Err(denial) => return Ok(Err(denial)),
            };
        self.change.make_live(last, head.sequence, &mut self.profiles).await?;
        if let Some(upload) = upload {
            self.flush().await?;
            let parts = self.change.end_upload(upload).await?;
            self.change.release(&parts, 0).await?;
        }
        let receipt = self.receipt_unless_plain(is_plain, &stored, &head);
        Ok(Ok(Changed { head: Some(head), had_version: standing.current.is_some(), receipt }))
    }

    /// A write's shards speak for it only if the gate has placed it as they say.
    pub(super) fn receipt_unless_plain(
        &mut self,
        is_plain: bool,
        stored: &Head,
        placed: &Head,
    ) -> Option<Receipt> {
        let is_as_stored = (stored.sequence, &stored.attributes) == (placed.sequence, &placed.attributes);
        (!is_plain || !is_as_stored).then(|| self.change.receipt())
    }

    async fn delete(
        &mut self,
        request: &NameChange,
        standing: Standing,
        marker: VersionId,
        marks_absent: bool,
    ) -> Result<Outcome> {
        let (id, current) = (&request.id, standing.current.as_ref());
        let mut changed = Changed { had_version: current.is_some(), ..Changed::default() };
        if !request.condition.holds(current) {
            return Ok(current.map_or(Ok(changed), |_| Err(Denial::ConditionFailed)));
        }
        if id.is_bucket() && !self.change.is_empty(id).await? {
            return Ok(current.map_or(Ok(changed), |_| Err(Denial::NotEmpty)));
        }
        if id.is_bucket() && current.is_some() {
            self.change.end_grants(id, self.terms.floor).await?;
        }
        let bucket = id.bucket().and_then(|bucket| self.buckets.get(&bucket));
        let versioning = match bucket.map(|bucket| bucket.settings.versioning).unwrap_or_default() {
            // Its bucket's settings have been lost, which is no reason to lose it too.
            Versioning::Off if current.is_some_and(|current| current.attributes.kept) => Versioning::Enabled,
            versioning => versioning,
        };
        if versioning == Versioning::Off {
            if let Some(current) = current {
                if self.is_locked(current, false).await? {
                    return Ok(Err(Denial::Locked));
                }
                self.remove(current.clone());
                self.settle(id);
            }
        } else if current.is_some() || marks_absent {
            let sequence = self.change.next_sequence(&[id], self.terms.floor).await?;
            let (created, is_kept) =
                (self.change.since_1970().as_micros() as u64, versioning == Versioning::Enabled);
            let head = Head::of_marker(id.clone(), marker, created, sequence, is_kept);
            match self.place(Entry { head, faults: Vec::new(), extents: Vec::new() }, &standing).await? {
                Ok(head) => changed.head = Some(head),
                Err(denial) => return Ok(Err(denial)),
            }
        }
        if versioning == Versioning::Off || versioning == Versioning::Suspended && changed.head.is_some() {
            self.change.retire_strays(id).await?;
        }
        Ok(Ok(changed))
    }

    async fn remove_version(
        &mut self,
        request: &NameChange,
        target: Option<Head>,
        bypasses: bool,
    ) -> Result<Outcome> {
        let Some(target) = target else { return Ok(Ok(Changed::default())) };
        if !request.condition.holds(Some(&target)) {
            return Ok(Err(Denial::ConditionFailed));
        }
        if self.is_locked(&target, bypasses).await? {
            return Ok(Err(Denial::Locked));
        }
        if target.id.is_bucket() && !self.change.is_empty(&target.id).await? {
            return Ok(Err(Denial::NotEmpty));
        }
        if target.id.is_bucket() {
            self.change.end_grants(&target.id, self.terms.floor).await?;
        }
        if !target.attributes.kept {
            self.change.retire_strays(&target.id).await?;
        }
        self.remove(target.clone());
        self.settle(&target.id);
        Ok(Ok(Changed { head: Some(target), had_version: true, receipt: None }))
    }

    async fn amend(
        &mut self,
        condition: &Condition,
        target: Option<Head>,
        edit: &Edit,
        bypasses: bool,
    ) -> Result<Outcome> {
        let mut head = match target {
            None => return Ok(Err(Denial::NoVersion)),
            Some(target) if target.is_marker => return Ok(Err(Denial::IsMarker)),
            Some(target) if !condition.holds(Some(&target)) => return Ok(Err(Denial::ConditionFailed)),
            Some(target) => target,
        };
        let mut wanted = head.attributes.clone();
        edit(&mut wanted);
        head.attributes = match head.attributes.changed_to(wanted, self.moment().await?, bypasses) {
            Ok(attributes) => attributes,
            Err(Objection::Locked) => return Ok(Err(Denial::Locked)),
            Err(Objection::BucketState(reason)) => return Ok(Err(Denial::BucketState(reason))),
        };
        // Even if nothing changes, since the log may still lack an earlier attempt at the same.
        self.amend_to(&head).await?;
        Ok(Ok(Changed { head: Some(head), had_version: true, receipt: Some(self.change.receipt()) }))
    }
}

impl Change<'_> {
    /// It is also above that of every pack whose members are not on record, and of every version whose
    /// removal the log may lack.
    async fn next_sequence(&mut self, ids: &[&MessageId], floor: u64) -> Result<u64> {
        let select = with_list!(
            self,
            "WITH names (name) AS (SELECT value ->> 0 FROM",
            ") SELECT COALESCE(MAX(sequence), 0) AS latest FROM (
                 SELECT (SELECT sequence FROM messages WHERE past = 0 AND id = name) AS sequence FROM names
                 UNION ALL SELECT (SELECT MAX(sequence) FROM messages WHERE past = 1 AND id = name) FROM names
                 UNION ALL SELECT (SELECT MAX(sequence) FROM blobs WHERE state <> 'live' AND message = name) FROM names
                 UNION ALL SELECT MAX(sequence) FROM blobs WHERE state <> 'live' AND kind = 'pack'
                 UNION ALL SELECT MAX(sequence) FROM outbox
             ) AS known"
        );
        Ok(floor.max(number(&self.fetch(select.bind(list_of(ids))).await?[0], "latest")? + 1))
    }
}
