//! Taking changes from the outbox for a segment, and committing that.
//!
//! What a segment says is read before its attempt is put on record. So a catalog that knows of an
//! attempt has all that it says, also if it is a backup, and only a later segment proves it behind.

use super::restate::Place;
use super::{Checkpoint, LogState, READ_STATE, Record, Restating};
use crate::blob::{Link, Owner, Role};
use crate::catalog::blobs::blob_entry;
use crate::catalog::change::Change;
use crate::catalog::error::Result;
use crate::catalog::profiles::NewProfiles;
use crate::catalog::rows::{from_json, list_of, number, parsed, to_json, with_list};
use crate::catalog::{BlobEntry, LogTable, NewBlob};
use crate::device::BlobName;

/// A segment takes at most this many changes, and no further one once they have this many bytes.
const MAX_CHANGES: usize = 32_768;
const FULL_BYTES: u64 = 16 << 20;

/// A shipper's turn. One that dies in it holds up the others, so it is short unless a segment may take long.
const LEASE_SECONDS: i64 = 15;
const SHORT_LEASE_SECONDS: i64 = 4;

/// How long a shipped change is remembered, for whoever waits for it.
const REMEMBERED_SECONDS: i64 = 120;

/// What the next segment is to say.
#[derive(Debug)]
pub struct Shipment {
    pub state: LogState,
    /// Each with its records as JSON.
    changes: Vec<(i64, String)>,
    page: Option<Page>,
}

#[derive(Debug)]
struct Page {
    records: Vec<Record>,
    /// The segment with which its checkpoint began, unless it begins with this page.
    first: Option<BlobName>,
    /// There is none if it ends its checkpoint.
    next: Option<Place>,
}

/// Some segments.
#[derive(Debug, Clone, Copy)]
pub struct LogSize {
    pub segments: u64,
    pub bytes: u64,
}

impl Shipment {
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.page.is_none() && !self.state.has_needless_segments
    }

    pub fn has_page(&self) -> bool {
        self.page.is_some()
    }

    /// As [`super::SegmentContents`] reads it.
    pub fn to_json(&self) -> String {
        let changes =
            self.changes.iter().map(|(id, records)| format!(r#"{{"id":{id},"records":{records}}}"#));
        let restated = self.page.as_ref().map_or(&[][..], |page| &page.records);
        format!(r#"{{"changes":[{}],"restated":{}}}"#, Vec::from_iter(changes).join(","), to_json(&restated))
    }

    pub fn role(&self, segment: BlobName) -> Role {
        let before = self.state.checkpoint.map(|checkpoint| checkpoint.first);
        Role::Segment { previous: self.state.head.clone(), checkpoint: self.completes(segment).or(before) }
    }

    /// The first segment of the checkpoint that this one ends, if it ends one.
    fn completes(&self, segment: BlobName) -> Option<BlobName> {
        self.page.as_ref().filter(|page| page.next.is_none()).map(|page| page.first.unwrap_or(segment))
    }
}

impl LogTable {
    /// There is none while another shipper is at work. With `restates`, it goes on with a checkpoint or begins one.
    pub async fn shipment(&self, restates: bool) -> Result<Option<Shipment>> {
        self.in_time(async {
            let mut snapshot = self.begin_snapshot().await?;
            let state = snapshot.fetch(sqlx::query(READ_STATE)).await?;
            let state: LogState =
                state.first().map_or(Ok(Default::default()), |row| from_json(row, "value"))?;
            // A lease that ends much later was taken before the clock was set back.
            let is_leased =
                self.is_shared() && (1..4 * LEASE_SECONDS).contains(&(state.leased_until - self.now()));
            let shipment = if is_leased { None } else { Some(snapshot.shipment(state, restates).await?) };
            snapshot.commit(shipment).await
        })
        .await
    }

    /// Announces a segment and returns its epoch, unless the log has moved on since the shipment was read.
    pub async fn begin_segment(
        &self,
        shipment: &Shipment,
        segment: BlobName,
        homes: &[usize],
        is_quick: bool,
    ) -> Result<Option<u64>> {
        let lease = if is_quick { SHORT_LEASE_SECONDS } else { LEASE_SECONDS };
        self.in_time(async {
            let mut change = self.begin().await?;
            let state = change.lock_log().await?;
            if state != shipment.state {
                return change.commit(None).await;
            }
            let (attempt, leased_until) = (segment.segment_number().unwrap_or(0), self.now() + lease);
            change.set_log(&LogState { attempt, leased_until, ..state }).await?;
            let epoch = change.insert_writing(segment, homes, (&Owner::Log, 0), leased_until).await?;
            change.commit(Some(epoch)).await
        })
        .await
    }

    /// Lets others ship at once, after an attempt has failed.
    pub async fn end_attempt(&self, segment: BlobName) -> Result<()> {
        self.in_time(async {
            let mut change = self.begin().await?;
            let state = change.lock_log().await?;
            if Some(state.attempt) == segment.segment_number() {
                change.set_log(&LogState { leased_until: 0, ..state }).await?;
            }
            change.commit(()).await
        })
        .await
    }

    /// Makes a segment the log's head, unless a later one has been begun. It says all that earlier attempts did.
    pub async fn commit_segment(&self, shipment: &Shipment, blob: &NewBlob) -> Result<bool> {
        let (segment, manifest) = (blob.entry.name(), &blob.entry.manifest);
        self.in_time(async {
            let (mut change, mut profiles) = (self.begin().await?, NewProfiles::default());
            let mut state = change.lock_log().await?;
            if Some(state.attempt) != segment.segment_number()
                || !change.lock_blob(segment).await?.is_some_and(|locked| locked.state.is_open())
            {
                return change.commit(false).await;
            }
            change.make_live(blob, 0, &mut profiles).await?;
            let cut_off = sqlx::query(
                "UPDATE blobs SET state = 'retired', keep_until = 0 WHERE state <> 'live' AND state = 'writing' AND kind = 'segment'",
            );
            change.execute(cut_off).await?;
            change.note_shipped(&Vec::from_iter(shipment.changes.iter().map(|(id, _)| id))).await?;
            state.head = Some(Link { segment, blake3: manifest.blake3.clone() });
            (state.is_sealed, state.leased_until) = (manifest.key.is_some(), 0);
            if let Some(page) = &shipment.page {
                let first = page.first.unwrap_or(segment);
                state.restating = page.next.clone().map(|next| Restating { first, next });
            }
            if let Some(first) = shipment.completes(segment) {
                state.checkpoint = Some(change.checkpoint(first, segment).await?);
            }
            state.has_needless_segments = shipment.completes(segment).is_some() && shipment.state.head.is_some();
            if let Some(checkpoint) = state.checkpoint
                && (shipment.state.has_needless_segments || shipment.state.head.is_none())
            {
                change.retire_needless(checkpoint).await?;
            }
            change.set_log(&state).await?;
            profiles.store(&mut change).await?;
            change.commit(true).await
        })
        .await
    }

    /// The segments up to this one, and those after it.
    pub async fn log_sizes(&self, last: BlobName) -> Result<[LogSize; 2]> {
        let select = sqlx::query(
            "SELECT CAST(CASE WHEN version > $1 THEN 1 ELSE 0 END AS BIGINT) AS later, COUNT(*) AS segments,
                 CAST(SUM(size) AS BIGINT) AS bytes
             FROM blobs WHERE state = 'live' AND kind <> '' AND kind = 'segment' GROUP BY 1",
        );
        let mut sizes = [LogSize { segments: 0, bytes: 0 }; 2];
        for row in self.fetch(select.bind(last.to_string())).await? {
            sizes[usize::from(number(&row, "later")? > 0)] =
                LogSize { segments: number(&row, "segments")?, bytes: number(&row, "bytes")? };
        }
        Ok(sizes)
    }

    /// The earliest segment that is kept and comes after this one.
    pub async fn segment_after(&self, after: BlobName) -> Result<Option<BlobEntry>> {
        let select = sqlx::query(
            "SELECT * FROM blobs WHERE version > $1 AND state = 'live' AND kind = 'segment' ORDER BY version LIMIT 1",
        );
        let after = after.max(BlobName::of_segment(0, 0));
        self.fetch(select.bind(after.to_string())).await?.first().map(blob_entry).transpose()
    }
}

impl Change<'_> {
    /// A page is true only after all changes so far, and so waits while some do not fit.
    async fn shipment(&mut self, state: LogState, restates: bool) -> Result<Shipment> {
        let select = sqlx::query(
            "SELECT number, CAST(octet_length(records) AS BIGINT) AS bytes FROM outbox WHERE shipped = 0 ORDER BY number LIMIT $1",
        );
        let (mut last, mut bytes, mut count) = (0, 0, 0);
        for row in self.fetch(select.bind(MAX_CHANGES as i64)).await? {
            if bytes < FULL_BYTES {
                (last, bytes, count) = (number(&row, "number")?, bytes + number(&row, "bytes")?, count + 1);
            }
        }
        let select =
            sqlx::query("SELECT id, records FROM outbox WHERE shipped = 0 AND number <= $1 ORDER BY number");
        let rows = self.fetch(select.bind(last as i64)).await?;
        let changes = rows.iter().map(|row| Ok((number(row, "id")? as i64, parsed(row, "records")?)));
        let mut shipment = Shipment { changes: changes.collect::<Result<_>>()?, state, page: None };
        if restates && !shipment.state.has_needless_segments && bytes < FULL_BYTES && count < MAX_CHANGES {
            let (first, from) = shipment.state.restating.clone().map(|at| (at.first, at.next)).unzip();
            let (records, next) = self.restate_page(from.unwrap_or_default()).await?;
            shipment.page = Some(Page { records, first, next });
        }
        Ok(shipment)
    }

    async fn note_shipped(&mut self, changes: &[&i64]) -> Result<()> {
        let now = self.now().max(1);
        let forget = sqlx::query("DELETE FROM outbox WHERE shipped BETWEEN 1 AND $1 OR shipped > $2");
        self.execute(forget.bind(now - REMEMBERED_SECONDS).bind(now + REMEMBERED_SECONDS)).await?;
        let update = with_list!(
            self,
            "UPDATE outbox SET shipped = $2, records = '' WHERE id IN (SELECT CAST(value ->> 0 AS BIGINT) FROM",
            ")"
        );
        self.execute(update.bind(list_of(changes)).bind(now)).await.map(drop)
    }

    /// Retires what a checkpoint makes needless: the segments before it, and the journals of format 4.
    pub(super) async fn retire_needless(&mut self, checkpoint: Checkpoint) -> Result<()> {
        let retire = sqlx::query(
            "UPDATE blobs SET state = 'retired', keep_until = 0
             WHERE state = 'live' AND kind <> '' AND kind IN ('journal', 'segment') AND (kind = 'journal' OR version < $1)",
        );
        self.execute(retire.bind(checkpoint.first.to_string())).await?;
        self.execute(sqlx::query("DELETE FROM facts WHERE length(key) = 32")).await.map(drop)
    }

    pub(super) async fn checkpoint(&mut self, first: BlobName, last: BlobName) -> Result<Checkpoint> {
        Ok(Checkpoint { first, last, ended: self.now(), versions: self.count_versions().await? })
    }
}
