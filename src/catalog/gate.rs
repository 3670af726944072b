//! The one way in which a name changes: it is locked, and then the request's condition, the locks of
//! its versions and the quota of its bucket are tested and the change is made, all in one transaction.
//!
//! Locks are taken in one order: the names, the buckets, the upload, the blobs of others.

use super::NameTable;
use super::blobs::LockedBlob;
use super::error::Result;
use super::ledger::Ledger;
use super::log::Receipt;
use super::messages::Standing;
use super::model::{BlobEntry, Entry, ExtentEntry, Head, NewBlob, Which};
use super::request::{
    Announced, Announcement, Assembly, Changed, Condition, Denial, Edit, Effect, NameChange, Outcome, Terms,
};
use super::round::{Round, rounds};
use crate::attributes::{Objection, Versioning};
use crate::id::MessageId;
use crate::name::VersionId;

impl NameTable {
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

    /// Each request passes by itself, and those for one name in their order. A writer's blob that is denied is
    /// retired with the denial, so that no survey can take it.
    pub async fn change_names(&self, requests: &[NameChange], terms: Terms) -> Result<Vec<Outcome>> {
        let ids = Vec::from_iter(requests.iter().map(|request| &request.id));
        let _changing = Vec::from_iter(ids.iter().map(|id| self.changing(id)));
        // What is known of the whole store includes whether any bucket has locks, and who has rights on it.
        let _store = ids.iter().any(|id| id.is_bucket()).then(|| self.changing_store());
        self.in_time(async {
            let mut ledger = Ledger::open(self, &ids, terms).await?;
            for bucket in ids.iter().filter(|id| id.is_bucket()) {
                ledger.change.lock_folder(bucket).await?;
            }
            let mut outcomes = vec![Ok(Changed::default()); requests.len()];
            for indices in rounds(requests) {
                let own = Vec::from_iter(indices.iter().map(|&index| &requests[index]));
                let mut round = Round::read(&mut ledger.change, &own).await?;
                for index in indices {
                    outcomes[index] = ledger.pass(&requests[index], &mut round).await?;
                }
                ledger.flush().await?;
            }
            let change = &mut ledger.change;
            change.outgoing.deletes = outcomes.iter().flatten().all(|changed| changed.receipt.is_none());
            for (outcome, request) in outcomes.iter_mut().zip(requests) {
                match (outcome, &request.effect) {
                    // A bucket's rules and rights come and go with it.
                    (Ok(changed), _)
                        if request.id.is_bucket() && changed.had_version && change.has_records() =>
                    {
                        changed.receipt = Some(change.receipt())
                    }
                    (Err(_), Effect::Write(blob)) => change.abort(blob.entry.name()).await?,
                    _ => {}
                }
            }
            ledger.commit(outcomes).await
        })
        .await
    }
}

/// A request writes nothing before it has passed every test.
impl Ledger<'_> {
    async fn pass(&mut self, request: &NameChange, round: &mut Round<'_>) -> Result<Outcome> {
        let NameChange { id, condition, needs_bucket, effect } = request;
        if *needs_bucket && !self.has_bucket_of(id) {
            return Ok(Err(Denial::NoBucket));
        }
        match effect {
            Effect::Write(blob) => self.write(request, round.standing(id), blob).await,
            Effect::Assemble(assembly) => self.assemble(request, round, assembly).await,
            Effect::Delete { marker, marks_absent } => {
                self.delete(request, round, *marker, *marks_absent).await
            }
            &Effect::Remove { which, bypasses_governance, spares_current } => {
                let target = round.find(id, which);
                let is_spared = spares_current && target == round.find(id, Which::Current);
                self.remove_version(request, target.filter(|_| !is_spared), bypasses_governance).await
            }
            Effect::Amend { which, edit, bypasses_governance } => {
                self.amend(condition, round.find(id, *which), edit, *bypasses_governance).await
            }
        }
    }

    pub(super) fn has_bucket_of(&self, id: &MessageId) -> bool {
        id.bucket().is_some_and(|bucket| self.buckets.contains_key(&bucket))
    }

    async fn write(&mut self, request: &NameChange, standing: Standing, blob: &NewBlob) -> Result<Outcome> {
        let stored = Head::of(request.id.clone(), &blob.entry.manifest);
        let is_plain = match self.change.lock_blob(blob.entry.name()).await? {
            // A survey has made this very change while its writer was stalled.
            Some(LockedBlob { was_ever_live: true, .. }) => {
                return Ok(Ok(Changed { head: Some(stored), ..Changed::default() }));
            }
            Some(locked) if locked.state.is_open() => locked.is_plain(&blob.entry.manifest),
            _ => return Ok(Err(Denial::TooLate)),
        };
        if !request.condition.holds(standing.current.as_ref()) {
            return Ok(Err(Denial::ConditionFailed));
        }
        let entry = Entry { head: stored.clone(), extents: vec![ExtentEntry::whole(blob.entry.clone())] };
        let head = match self.place(entry, &standing, false).await? {
            Ok(head) => head,
            Err(denial) => return Ok(Err(denial)),
        };
        self.change.make_live(blob, head.sequence, &mut self.profiles).await?;
        let receipt = self.receipt_unless_plain(is_plain, &stored, &head);
        Ok(Ok(Changed { head: Some(head), had_version: standing.current.is_some(), receipt }))
    }

    async fn assemble(
        &mut self,
        request: &NameChange,
        round: &mut Round<'_>,
        Assembly { head, blobs, ends_upload }: &Assembly,
    ) -> Result<Outcome> {
        let (standing, upload) = (round.standing(&request.id), head.upload.filter(|_| *ends_upload));
        let names = Vec::from_iter(blobs.iter().map(BlobEntry::name));
        if let Some(upload) = upload
            && !self.change.has_parts(upload, &names).await?
        {
            return Ok(Err(Denial::TooLate));
        }
        let live = self.change.lock_live(&names, standing.null.as_ref().map(|null| null.version)).await?;
        let as_recorded = |blob: &BlobEntry| {
            Some(ExtentEntry::whole(BlobEntry { damage: *live.get(&blob.name())?, ..blob.clone() }))
        };
        let Some(extents) = blobs.iter().map(as_recorded).collect() else { return Ok(Err(Denial::TooLate)) };
        if !request.condition.holds(standing.current.as_ref()) {
            return Ok(Err(Denial::ConditionFailed));
        }
        let head =
            Head { sequence: round.sequence(&mut self.change, self.terms.floor).await?, ..head.clone() };
        let head = match self.place(Entry { head, extents }, &standing, *ends_upload).await? {
            Ok(head) => head,
            Err(denial) => return Ok(Err(denial)),
        };
        if let Some(upload) = upload {
            self.flush().await?;
            let parts = self.change.end_upload(upload).await?;
            self.change.release(&parts, self.terms.keep_until).await?;
        }
        let receipt = Some(self.change.receipt());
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
        round: &mut Round<'_>,
        marker: VersionId,
        marks_absent: bool,
    ) -> Result<Outcome> {
        let standing = round.standing(&request.id);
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
            let sequence = round.sequence(&mut self.change, self.terms.floor).await?;
            let (created, is_kept) =
                (self.change.since_1970().as_micros() as u64, versioning == Versioning::Enabled);
            let head = Head::of_marker(id.clone(), marker, created, sequence, is_kept);
            match self.place(Entry { head, extents: Vec::new() }, &standing, false).await? {
                Ok(head) => changed.head = Some(head),
                Err(denial) => return Ok(Err(denial)),
            }
        }
        if versioning == Versioning::Off || versioning == Versioning::Suspended && changed.head.is_some() {
            self.clear(id);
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
            self.clear(&target.id);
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
