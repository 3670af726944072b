//! Every change that a client makes to a name, and what follows from it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::attributes::{Attributes, Moment};
use crate::blob::Metadata;
use crate::blob::pack::Member;
use crate::catalog::{
    Announced, Announcement, Assembly, Catalog, Changed, Condition, Denial, Edit, Effect, Entrant, Fact,
    FactTable, Head, NameChange, NameTable, NewBlob, Outcome, Terms, Which,
};
use crate::host::Host;
use crate::id::MessageId;
use crate::name::VersionId;
use crate::service::blobs::collect::Collector;
use crate::service::log::Log;
use crate::service::{Result, ServiceError, uncancellable};

/// More would hold up other writers for too long.
pub const CHANGES_AT_ONCE: usize = 250;

#[derive(Debug)]
pub struct Gate {
    catalog: NameTable,
    facts: FactTable,
    collector: Arc<Collector>,
    log: Arc<Log>,
    host: Arc<dyn Host>,
    /// The greatest sequence that this process has used. It outlasts a catalog that is rolled back.
    last_sequence: AtomicU64,
    last_reading: AtomicU64,
}

impl Gate {
    pub(in crate::service) fn new(
        catalog: &Catalog,
        collector: Arc<Collector>,
        log: Arc<Log>,
        host: Arc<dyn Host>,
    ) -> Self {
        Self {
            catalog: NameTable::of(catalog),
            facts: FactTable::of(catalog),
            collector,
            log,
            host,
            last_sequence: AtomicU64::new(0),
            last_reading: AtomicU64::new(0),
        }
    }

    /// Deletes a message that exists, or hides it if its bucket keeps versions. A bucket must be empty.
    pub async fn delete(self: &Arc<Self>, id: MessageId, condition: Condition) -> Result<Changed> {
        let changed = self.make(id.clone(), condition, self.hiding()).await?;
        if changed.had_version { Ok(changed) } else { Err(ServiceError::NoSuchMessage(id)) }
    }

    /// What deletes or hides a current version, and does nothing to a name without one.
    pub(in crate::service) fn hiding(&self) -> Effect {
        Effect::Delete { marker: VersionId(self.host.random_bits()), marks_absent: false }
    }

    /// The deletion of a version as S3 has it, whether that exists or not. Only the current one may leave a marker.
    pub fn deletion(
        &self,
        (id, which): (MessageId, Which),
        condition: Condition,
        bypasses_governance: bool,
    ) -> NameChange {
        let effect = match which {
            Which::Current => {
                Effect::Delete { marker: VersionId(self.host.random_bits()), marks_absent: true }
            }
            _ => Effect::Remove { which, bypasses_governance, spares_current: false },
        };
        NameChange { id, condition, needs_bucket: false, effect }
    }

    /// Removes one version for good, if it exists.
    pub async fn remove_version(
        self: &Arc<Self>,
        (id, which): (MessageId, Which),
        condition: Condition,
        bypasses_governance: bool,
    ) -> Result<Changed> {
        self.make(id, condition, Effect::Remove { which, bypasses_governance, spares_current: false }).await
    }

    /// Changes a version's attributes.
    pub async fn amend(
        self: &Arc<Self>,
        target: (MessageId, Which),
        edit: Edit,
        bypasses_governance: bool,
    ) -> Result<Head> {
        self.amend_if(target, Condition::default(), edit, bypasses_governance).await
    }

    pub async fn amend_if(
        self: &Arc<Self>,
        (id, which): (MessageId, Which),
        condition: Condition,
        edit: Edit,
        bypasses_governance: bool,
    ) -> Result<Head> {
        let changed = self.make(id, condition, Effect::Amend { which, edit, bypasses_governance }).await?;
        Ok(changed.head.expect("an amendment leaves its version"))
    }

    /// Sets a fact of the whole store, and says whether that still had the sequence `seen`.
    pub(in crate::service) async fn set_fact(
        self: &Arc<Self>,
        key: &str,
        value: String,
        seen: u64,
    ) -> Result<bool> {
        self.set_facts(vec![(key.into(), value)], seen).await
    }

    /// The same for several keys and values, of which the first is the one that was seen.
    pub(in crate::service) async fn set_facts(
        self: &Arc<Self>,
        mut facts: Vec<(String, String)>,
        seen: u64,
    ) -> Result<bool> {
        let (key, value) = facts.remove(0);
        let (gate, fact) = (self.clone(), Fact { key, sequence: self.terms().floor, value });
        uncancellable(async move {
            let receipt = gate.facts.set_fact_with(fact, seen, facts).await?;
            gate.log.confirm(receipt).await.map(|()| receipt.is_some())
        })
        .await
    }

    /// The time from which a new lock is counted.
    pub async fn moment(&self) -> Result<Moment> {
        let now = self.catalog.moment().await?;
        self.last_reading.store(now.lifecycle, Ordering::Relaxed);
        Ok(now)
    }

    /// [`Moment::lifecycle`] as it was last read, which spares each write a query. The commit corrects a stale one.
    pub(in crate::service) fn last_reading(&self) -> u64 {
        self.last_reading.load(Ordering::Relaxed)
    }

    async fn make(self: &Arc<Self>, id: MessageId, condition: Condition, effect: Effect) -> Result<Changed> {
        self.make_all(vec![NameChange { id, condition, needs_bucket: false, effect }]).await?.remove(0)
    }

    /// Makes up to [`CHANGES_AT_ONCE`] changes in one transaction. Each may be denied by itself.
    pub async fn make_all(self: &Arc<Self>, requests: Vec<NameChange>) -> Result<Vec<Result<Changed>>> {
        let gate = self.clone();
        uncancellable(async move { gate.change_all(&requests).await }).await
    }

    /// Puts on record that a blob is about to be written. It fails if the condition of every writer does.
    pub(in crate::service) async fn announce(&self, announcement: Announcement<'_>) -> Result<Announced> {
        let announced = self.catalog.announce(announcement, self.terms()).await?;
        self.last_sequence.fetch_max(announced.sequence, Ordering::Relaxed);
        if announced.sequence == 0 { Err(ServiceError::PreconditionFailed) } else { Ok(announced) }
    }

    /// Makes a change, and waits for the log unless it is plain. It must not be cancelled.
    pub(in crate::service) async fn change(&self, request: NameChange) -> Result<Changed> {
        self.change_all(&[request]).await?.remove(0)
    }

    async fn change_all(&self, requests: &[NameChange]) -> Result<Vec<Result<Changed>>> {
        let change = || self.catalog.change_names(requests, self.terms());
        let deletes =
            |request: &NameChange| matches!(request.effect, Effect::Delete { .. } | Effect::Remove { .. });
        let outcomes = if requests.iter().all(deletes) {
            // Otherwise the next start might take a failed write for one that was cut off, and bring the name back.
            self.collector.report_aborts().await?;
            self.collector.reserve.even_if_full(change).await?
        } else {
            change().await?
        };
        self.log.confirm(outcomes.iter().flatten().find_map(|changed| changed.receipt)).await?;
        let explained = |(outcome, request): (Outcome, _)| outcome.map_err(|denial| explain(denial, request));
        Ok(outcomes.into_iter().zip(requests).map(explained).collect())
    }

    /// Makes a version of blobs that are live, or of those parts of an upload. There is none if one has gone
    /// or moved meanwhile. It must not be cancelled.
    pub(in crate::service) async fn assemble(
        &self,
        assembly: Assembly,
        condition: Condition,
    ) -> Result<Option<Head>> {
        self.collector.reserve.admit_writer().await?;
        let (id, effect) = (assembly.head.id.clone(), Effect::Assemble(assembly.into()));
        let request = [NameChange { id, condition, needs_bucket: true, effect }];
        match self.catalog.change_names(&request, self.terms()).await?.remove(0) {
            Ok(changed) => self.log.confirm(changed.receipt).await.map(|()| changed.head),
            Err(Denial::TooLate) => Ok(None),
            Err(denial) => Err(explain(denial, &request[0])),
        }
    }

    /// The head of a version that is made now, and has no bytes yet.
    pub(in crate::service) fn new_head(
        &self,
        id: MessageId,
        metadata: Metadata,
        attributes: Attributes,
    ) -> Head {
        let (version, created) =
            (VersionId(self.host.random_bits()), self.host.since_1970().as_micros() as u64);
        Head { metadata, attributes, is_marker: false, ..Head::of_marker(id, version, created, 0, false) }
    }

    /// Each member passes by itself. Whoever gets a receipt must wait for the log.
    pub(in crate::service) async fn commit_pack(
        &self,
        pack: &NewBlob,
        members: &[Member],
        entrants: &[Entrant],
    ) -> Result<Vec<Outcome>> {
        Ok(self.catalog.commit_pack(pack, members, entrants, self.terms()).await?)
    }

    /// The clock only keeps sequences apart where nothing else does. No order rests on it.
    pub(in crate::service) fn terms(&self) -> Terms {
        self.last_sequence.fetch_max(self.host.since_1970().as_micros() as u64, Ordering::Relaxed);
        let floor = self.last_sequence.fetch_add(1, Ordering::Relaxed) + 1;
        Terms { floor, keep_until: self.collector.keep_until() }
    }
}

fn explain(denial: Denial, request: &NameChange) -> ServiceError {
    match (denial, &request.effect) {
        (Denial::NoVersion, Effect::Amend { which: Which::Current, .. }) => {
            ServiceError::NoSuchMessage(request.id.clone())
        }
        _ => ServiceError::denied(denial, &request.id),
    }
}
