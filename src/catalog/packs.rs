//! Packs: making their members versions, finding those that are worth rewriting, and moving their members.

use std::collections::HashSet;

use sqlx::any::AnyRow;

use super::error::Result;
use super::ledger::{Ledger, next_round};
use super::messages::{Standing, head, head_columns};
use super::model::{BlobEntry, Entry, ExtentEntry, Head, NewBlob};
use super::request::{Changed, Condition, Denial, Outcome, Terms};
use super::rows::{PAGE, all_parsed, cursor, number, parsed, to_json, with_list};
use super::{NameTable, PackTable, VersionId};
use crate::blob::pack::{Member, places};
use crate::device::BlobName;

/// What the writer of a member asks besides its bytes.
#[derive(Clone, Default)]
pub struct Entrant {
    pub condition: Condition,
    pub needs_bucket: bool,
}

/// A version that is one stretch of one blob.
#[derive(Debug, Clone)]
pub struct Tenant {
    pub head: Head,
    pub blob: BlobName,
    pub start: u64,
}

/// A live pack that may be worth rewriting.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Candidate {
    pub blob: BlobName,
    pub size: u64,
    /// About how much of that is unused.
    pub waste: u64,
}

macro_rules! tenants {
    ($selection:literal) => {
        sqlx::query(concat!(
            "SELECT ",
            head_columns!(),
            ", e.blob, e.start FROM messages AS m JOIN extents AS e ON e.version = m.version WHERE ",
            $selection
        ))
    };
}

impl NameTable {
    /// Passes each member of a new pack through the gate by itself.
    pub async fn commit_pack(
        &self,
        pack: &NewBlob,
        members: &[Member],
        entrants: &[Entrant],
        terms: Terms,
    ) -> Result<Vec<Outcome>> {
        let (version, ids) = (pack.entry.name(), Vec::from_iter(members.iter().map(|member| &member.id)));
        let _changing = Vec::from_iter(ids.iter().map(|id| self.changing(id)));
        self.in_time(async {
            let mut ledger = Ledger::open(self, &ids, terms).await?;
            let denial = match ledger.change.lock_blob(version).await? {
                Some(locked) if locked.was_ever_live => Denial::Overtaken,
                Some(locked) if locked.state.is_open() => {
                    let outcomes = ledger
                        .admit_members((pack, locked.is_plain(&pack.entry.manifest)), members, entrants)
                        .await?;
                    return ledger.commit(outcomes).await;
                }
                _ => Denial::TooLate,
            };
            ledger.change.abort(version).await?;
            ledger.commit(vec![Err(denial); members.len()]).await
        })
        .await
    }
}

impl PackTable {
    /// Makes a pack the home of its members, as far as each still lies in its source. Returns the blobs
    /// that this retires, unless it comes too late.
    pub async fn commit_repack(
        &self,
        pack: &NewBlob,
        members: &[Member],
        sources: &[BlobName],
        terms: Terms,
    ) -> Result<Option<Vec<BlobName>>> {
        let (version, ids) = (pack.entry.name(), Vec::from_iter(members.iter().map(|member| &member.id)));
        let _changing = Vec::from_iter(ids.iter().map(|id| self.changing(id)));
        self.in_time(async {
            let mut ledger = Ledger::open(self, &ids, terms).await?;
            if !ledger.change.lock_blob(version).await?.is_some_and(|locked| locked.state.is_open()) {
                return ledger.commit(None).await;
            }
            ledger.change.make_live(pack, pack.entry.manifest.sequence(), &mut ledger.profiles).await?;
            ledger.move_members(&pack.entry, members, sources).await?;
            ledger.flush().await?;
            let blobs =
                Vec::from_iter(HashSet::<BlobName>::from_iter(sources.iter().copied().chain([version])));
            let mut retired = ledger.change.release(&blobs, terms.keep_until).await?;
            retired.sort_unstable();
            ledger.commit(Some(retired)).await
        })
        .await
    }

    /// Retires those of these live blobs that nothing uses, and returns them.
    pub async fn release(&self, blobs: &[BlobName], keep_until: i64) -> Result<Vec<BlobName>> {
        self.in_time(async {
            let mut change = self.begin().await?;
            let retired = change.release(blobs, keep_until).await?;
            change.commit(retired).await
        })
        .await
    }

    /// The versions that lie in a blob and did not come in parts, in the order of their bytes.
    pub async fn tenants(&self, pack: BlobName) -> Result<Vec<Tenant>> {
        let select = tenants!("e.blob = $1 AND m.part_sizes = '[]' ORDER BY e.start, m.version")
            .bind(pack.to_string());
        self.fetch(select).await?.iter().map(tenant).collect()
    }

    /// A page of the small objects that came through S3 and have a blob each, in the order of their versions.
    pub async fn unpacked(&self, after: Option<VersionId>) -> Result<Vec<Tenant>> {
        let select = tenants!(
            r#"m.symbol_size = 0 AND m.size <= 262144 AND m.part_sizes = '[]' AND m.metadata LIKE '%"etag"%'
               AND m.version > $1 ORDER BY m.version LIMIT $2"#
        );
        self.fetch(select.bind(cursor(after)).bind(PAGE)).await?.iter().map(tenant).collect()
    }

    /// Some of the packs below a size, the smallest first, and whether those are all.
    pub async fn smaller_than(&self, size: u64) -> Result<(Vec<Candidate>, bool)> {
        let select = sqlx::query(
            "SELECT version, size, CAST(0 AS BIGINT) AS waste FROM blobs
             WHERE state = 'live' AND kind <> '' AND kind = 'pack' AND size < $1 AND finding < 2
             ORDER BY size, version LIMIT $2",
        );
        let rows = self.fetch(select.bind(size as i64).bind(4 * PAGE)).await?;
        Ok((rows.iter().map(candidate).collect::<Result<_>>()?, rows.len() < 4 * PAGE as usize))
    }

    /// Some of those of which one part in `share` is unused, or anything since a time, and of those that are
    /// destroyed, since they may have members that can be read.
    pub async fn wasteful(&self, share: i64, since: i64, after: Option<BlobName>) -> Result<Vec<Candidate>> {
        let select = sqlx::query(
            "SELECT version, size, unused AS waste FROM blobs JOIN (
                 SELECT blob, CAST(SUM(bytes) AS BIGINT) AS unused, MIN(since) AS earliest FROM waste
                 WHERE blob > $3 GROUP BY blob
             ) AS sums ON blob = version
             WHERE state = 'live' AND kind = 'pack' AND finding < 2 AND ($1 * unused >= size OR earliest <= $2)
             UNION ALL SELECT version, size, 0 FROM blobs
             WHERE state = 'live' AND kind <> '' AND kind = 'pack' AND finding = 2 AND version > $3
             ORDER BY version LIMIT $4",
        );
        let select = select.bind(share).bind(since).bind(cursor(after)).bind(PAGE);
        self.fetch(select).await?.iter().map(candidate).collect()
    }
}

impl Ledger<'_> {
    async fn admit_members(
        &mut self,
        (pack, is_plain): (&NewBlob, bool),
        members: &[Member],
        entrants: &[Entrant],
    ) -> Result<Vec<Outcome>> {
        let (version, manifest) = (pack.entry.name(), &pack.entry.manifest);
        self.change.make_live(pack, manifest.sequence(), &mut self.profiles).await?;
        let mut outcomes: Vec<Outcome> = Vec::new();
        let (all, no_versions) = (Vec::from_iter(places(members).zip(entrants)), Standing::default());
        let mut waiting = &all[..];
        while let Some((round, ids)) = next_round(&mut waiting, |((member, _), _)| &member.id) {
            let standings = self.change.standings(&ids).await?;
            for ((member, bytes), entrant) in round {
                let standing = standings.get(&member.id).unwrap_or(&no_versions);
                let stored = Head::of_member(member, manifest);
                let placed = if entrant.needs_bucket && !self.has_bucket_of(&member.id) {
                    Err(Denial::NoBucket)
                } else if !entrant.condition.holds(standing.current.as_ref()) {
                    Err(Denial::ConditionFailed)
                } else {
                    let extents = vec![ExtentEntry { blob: pack.entry.clone(), bytes: bytes.clone() }];
                    self.place(Entry { head: stored.clone(), extents }, standing, false).await?
                };
                if placed.is_err() {
                    self.waste.add(version, 1, member.size);
                }
                outcomes.push(placed.map(|head| Changed {
                    receipt: self.receipt_unless_plain(is_plain && !member.waits, &stored, &head),
                    head: Some(head),
                    had_version: standing.current.is_some(),
                }));
            }
            self.flush().await?;
        }
        if outcomes.iter().all(std::result::Result::is_err) {
            self.change.release(&[version], 0).await?;
        }
        self.change.outgoing.deletes = outcomes.iter().flatten().all(|changed| changed.receipt.is_none());
        Ok(outcomes)
    }

    /// Moves each member that still lies in its source. What it leaves is counted with the next flush.
    async fn move_members(
        &mut self,
        pack: &BlobEntry,
        members: &[Member],
        sources: &[BlobName],
    ) -> Result<()> {
        let moves = Vec::from_iter(places(members).zip(sources));
        let profile = self.profiles.name([pack.profile()]).0;
        let update = with_list!(
            self.change,
            "UPDATE extents SET blob = $2, profile = $3, start = place FROM (SELECT value ->> 0 AS member,
                 value ->> 1 AS source, CAST(value ->> 2 AS BIGINT) AS place FROM",
            ") AS moves WHERE version = member AND number = 0 AND blob = source RETURNING version"
        );
        let rows =
            Vec::from_iter(moves.iter().map(|((member, bytes), from)| (member.version, from, bytes.start)));
        let update = update.bind(to_json(&rows)).bind(pack.name().to_string()).bind(profile);
        let mut moved: Vec<VersionId> = all_parsed(&self.change.fetch(update).await?, "version")?;
        moved.sort_unstable();

        let mut rows = Vec::new();
        for ((member, bytes), from) in &moves {
            if moved.binary_search(&member.version).is_err() {
                self.waste.add(pack.name(), 1, member.size);
                continue;
            }
            let share = ExtentEntry { blob: pack.clone(), bytes: bytes.clone() }.stored_bytes();
            rows.push((member.version, share, member.symbol_size.unwrap_or(pack.manifest.symbol_size)));
            self.waste.add(**from, 1, member.size);
        }
        let update = with_list!(
            self.change,
            "UPDATE messages SET profile = $2, codewords = $3, stored_bytes = share, symbol_size = symbol FROM (
                 SELECT value ->> 0 AS member, CAST(value ->> 1 AS BIGINT) AS share, CAST(value ->> 2 AS BIGINT) AS symbol FROM",
            ") AS moves WHERE version = member"
        );
        let codewords: usize = pack.manifest.runs.iter().map(|run| run.codewords).sum();
        self.change.execute(update.bind(to_json(&rows)).bind(profile).bind(codewords as i64)).await?;
        let records = self.change.restate_versions(&moved).await?;
        self.change.record(records);
        Ok(())
    }
}

fn tenant(row: &AnyRow) -> Result<Tenant> {
    Ok(Tenant { head: head(row)?, blob: parsed(row, "blob")?, start: number(row, "start")? })
}

fn candidate(row: &AnyRow) -> Result<Candidate> {
    Ok(Candidate { blob: parsed(row, "version")?, size: number(row, "size")?, waste: number(row, "waste")? })
}
