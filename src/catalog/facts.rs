//! Facts: tombstones, amendments of versions, and the store's own records, such as its users.
//!
//! A fact holds from its commit, so that deleting works on a store that can take no writes. It goes
//! into a journal afterwards. In PostgreSQL, whoever changes the facts of names that he has locked
//! shares one further lock, which whoever changes facts by their journal takes for himself.

use std::ops::RangeInclusive;

use sqlx::Row;
use sqlx::any::AnyRow;

use super::Catalog;
use super::blobs::NewBlob;
use super::change::Change;
use super::error::Result;
use super::leftovers::{FACT_BYTES, Leftover};
use super::profiles::NewProfiles;
use super::rows::{all_parsed, list_of, number, parsed, to_json, with_list};
use crate::blob::pack::Fact;
use crate::device::Version;
use crate::id::MessageId;

/// The most tombstones that one transaction drops.
const DROPPED_AT_ONCE: usize = 10_000;

/// A fact as the catalog has it.
#[derive(Debug, Clone, PartialEq)]
pub struct KnownFact {
    pub fact: Fact,
    pub journal: Option<Version>,
    /// False if anyone could have planted it, on a store that seals.
    pub is_trusted: bool,
}

/// SQL for the sequences of the blobs that may hold a copy of a version, although neither a leftover nor their name says so.
macro_rules! unlisted {
    ($aggregate:literal) => {
        concat!(
            "(SELECT ",
            $aggregate,
            "(sequence) FROM blobs WHERE state <> 'live' AND (message IN ('', '.', '..') OR kept = 1))"
        )
    };
}

impl Catalog {
    /// The key of the fact that has the users, and after them the buckets that were deleted since they were stored.
    pub const USERS: &str = "users";

    pub async fn fact(&self, key: &str) -> Result<Option<KnownFact>> {
        self.fetch(sqlx::query("SELECT * FROM facts WHERE key = $1").bind(key))
            .await?
            .first()
            .map(known)
            .transpose()
    }

    /// It is 0 while there is no such fact.
    pub async fn fact_sequence(&self, key: &str) -> Result<u64> {
        let rows = self.fetch(sqlx::query("SELECT sequence FROM facts WHERE key = $1").bind(key)).await?;
        rows.first().map_or(Ok(0), |row| number(row, "sequence"))
    }

    /// Sets a fact of the whole store if it still has the sequence `seen`, and says whether it had.
    pub async fn set_fact(&self, fact: Fact, seen: u64) -> Result<bool> {
        let store = MessageId::journal();
        let _changing = self.changing(&store);
        self.in_time(async {
            let mut change = self.begin().await?;
            change.lock_names([&store]).await?;
            let current = change.facts_among(std::slice::from_ref(&fact.key)).await?;
            if current.first().map_or(0, |known| known.fact.sequence) != seen {
                return change.commit(false).await;
            }
            change.state_facts(vec![fact]).await?;
            change.commit(true).await
        })
        .await
    }

    /// Some of the facts in a journal, or of those that are in none yet, in the order of their keys.
    pub async fn facts_in(&self, journal: Option<Version>, limit: usize) -> Result<Vec<KnownFact>> {
        let select = sqlx::query("SELECT * FROM facts WHERE journal = $1 ORDER BY key LIMIT $2");
        self.fetch(select.bind(name_of(journal)).bind(limit as i64)).await?.iter().map(known).collect()
    }

    /// The span of the sequences of the facts that are in no journal yet, if there are any.
    pub async fn unwritten_facts(&self) -> Result<Option<RangeInclusive<u64>>> {
        let select = sqlx::query(
            "SELECT MIN(sequence) AS first, MAX(sequence) AS last FROM facts WHERE journal = '' GROUP BY journal",
        );
        let Some(row) = self.fetch(select).await?.pop() else { return Ok(None) };
        Ok(Some(number(&row, "first")?..=number(&row, "last")?))
    }

    /// Makes a journal the home of its facts, as far as they are still as they were read. Returns the
    /// journals that this retires, unless it comes too late.
    pub async fn commit_journal(
        &self,
        journal: &NewBlob,
        facts: &[KnownFact],
        keep_until: i64,
    ) -> Result<Option<Vec<Version>>> {
        let (version, mut profiles) = (journal.entry.version(), NewProfiles::default());
        self.in_time(async {
            let mut change = self.begin().await?;
            change.own_facts().await?;
            if !change.lock_blob(version).await?.is_some_and(|locked| locked.state.is_open()) {
                return change.commit(None).await;
            }
            change.make_live(journal, journal.entry.manifest.sequence(), &mut profiles).await?;
            change.forget_leftovers(version).await?;
            let update = with_list!(
                change,
                "UPDATE facts SET journal = $2 FROM (SELECT listed.value ->> 0 AS name,
                     CAST(listed.value ->> 1 AS BIGINT) AS number, listed.value ->> 2 AS source FROM",
                "AS listed) AS read WHERE key = name AND sequence = number AND journal = source RETURNING key"
            );
            let read =
                facts.iter().map(|known| (&known.fact.key, known.fact.sequence, name_of(known.journal)));
            let update = update.bind(to_json(&Vec::from_iter(read))).bind(version.to_string());
            let mut moved: Vec<String> = all_parsed(&change.fetch(update).await?, "key")?;
            moved.sort_unstable();
            let stale = facts.iter().filter(|known| moved.binary_search(&known.fact.key).is_err());
            change
                .add_leftovers(stale.map(|known| Leftover::of_fact(version, &known.fact)).collect())
                .await?;
            let mut journals =
                Vec::from_iter(facts.iter().filter_map(|known| known.journal).chain([version]));
            journals.extend(change.former_journals(&moved).await?);
            journals.sort_unstable();
            journals.dedup();
            let retired = change.release(&journals, keep_until).await?;
            profiles.store(&mut change).await?;
            change.commit(Some(retired)).await
        })
        .await
    }

    /// Drops the tombstones of versions of which no copy can be left, and returns the journals that this retires.
    pub async fn drop_tombstones(&self, only_unwritten: bool, keep_until: i64) -> Result<Vec<Version>> {
        macro_rules! needless {
            ($before:literal, $selection:literal, $after:literal) => {
                concat!(
                    $before,
                    "SELECT key FROM facts AS f WHERE ",
                    $selection,
                    " AND NOT EXISTS (SELECT 1 FROM leftovers WHERE key = f.key)
                     AND NOT EXISTS (SELECT 1 FROM blobs WHERE version = f.key) AND sequence <= COALESCE(",
                    unlisted!("MIN"),
                    ", sequence) LIMIT $1",
                    $after
                )
            };
            ($selection:literal) => {
                [
                    needless!("", $selection, ""),
                    needless!("DELETE FROM facts WHERE key IN (", $selection, ") RETURNING journal"),
                ]
            };
        }
        let [select, delete] = if only_unwritten {
            needless!("journal = '' AND length(value) = 0")
        } else {
            needless!("value = ''")
        };
        let mut retired = Vec::new();
        while !self.fetch(sqlx::query(select).bind(1i64)).await?.is_empty() {
            let dropping = async {
                let mut change = self.begin().await?;
                change.own_facts().await?;
                let rows = change.fetch(sqlx::query(delete).bind(DROPPED_AT_ONCE as i64)).await?;
                let mut journals = Vec::from_iter(rows.iter().filter_map(|row| parsed(row, "journal").ok()));
                let leftover = |&blob| Leftover { blob, key: String::new(), claims: None, bytes: FACT_BYTES };
                change.add_leftovers(journals.iter().map(leftover).collect()).await?;
                journals.sort_unstable();
                journals.dedup();
                let retired = change.release(&journals, keep_until).await?;
                change.commit((retired, rows.len())).await
            };
            let (released, dropped) = self.in_time(dropping).await?;
            retired.extend(released);
            if dropped < DROPPED_AT_ONCE {
                break;
            }
        }
        Ok(retired)
    }
}

impl Change<'_> {
    pub(super) async fn share_facts(&mut self) -> Result<()> {
        self.lock_facts("SELECT 1 FROM pg_advisory_xact_lock_shared(-1)").await
    }

    pub(super) async fn own_facts(&mut self) -> Result<()> {
        self.lock_facts("SELECT 1 FROM pg_advisory_xact_lock(-1)").await
    }

    async fn lock_facts(&mut self, lock: &'static str) -> Result<()> {
        if self.is_shared() {
            self.fetch(sqlx::query(lock)).await?;
        }
        Ok(())
    }

    pub(super) async fn facts_among(&mut self, keys: &[String]) -> Result<Vec<KnownFact>> {
        let select = with_list!(
            self,
            "SELECT * FROM facts WHERE key IN (SELECT listed.value ->> 0 FROM",
            "AS listed)"
        );
        self.fetch(select.bind(list_of(keys))).await?.iter().map(known).collect()
    }

    /// Records new facts, whose sequences are the least that they may get. Returns the journals that may now be unused.
    pub(super) async fn state_facts(&mut self, mut facts: Vec<Fact>) -> Result<Vec<Version>> {
        if facts.is_empty() {
            return Ok(Vec::new());
        }
        self.share_facts().await?;
        facts.sort_by(|first, second| first.key.cmp(&second.key));
        facts.dedup_by(|first, second| first.key == second.key);
        let before = self.take_facts(&Vec::from_iter(facts.iter().map(|fact| fact.key.clone()))).await?;
        for KnownFact { fact: old, .. } in &before {
            if let Ok(index) = facts.binary_search_by(|fact| fact.key.cmp(&old.key)) {
                facts[index].sequence = facts[index].sequence.max(old.sequence + 1);
            }
        }
        let floor = self.after_unlisted().await?;
        facts.iter_mut().for_each(|fact| fact.sequence = fact.sequence.max(floor));
        self.insert_facts(&facts, None, true).await?;
        Ok(before.iter().filter_map(|known| known.journal).collect())
    }

    /// Ends all rights on a bucket that this change deletes. It must have locked the store's own name.
    pub(super) async fn end_grants(&mut self, bucket: &MessageId, floor: u64) -> Result<()> {
        let name = bucket.as_str().trim_end_matches('/');
        let users =
            self.facts_among(&[Catalog::USERS.into()]).await?.pop().and_then(|known| known.fact.value);
        if let Some(users) = users.filter(|users| !users.split(' ').skip(1).any(|deleted| deleted == name)) {
            let value = Some(format!("{users} {name}"));
            self.state_facts(vec![Fact { key: Catalog::USERS.into(), sequence: floor, value }]).await?;
        }
        Ok(())
    }

    /// Gives a tombstone to each of these versions that does not exist, and has no fact.
    pub(super) async fn bury_absent(&mut self, versions: &[Version], floor: u64) -> Result<()> {
        if versions.is_empty() {
            return Ok(());
        }
        self.share_facts().await?;
        let sequence = floor.max(self.after_unlisted().await?);
        let insert = with_list!(
            self,
            "INSERT INTO facts (key, sequence, value) SELECT listed.value ->> 0, $2, '' FROM",
            "AS listed WHERE NOT EXISTS (SELECT 1 FROM messages WHERE version = listed.value ->> 0) ON CONFLICT DO NOTHING"
        );
        self.execute(insert.bind(list_of(versions)).bind(sequence as i64)).await.map(drop)
    }

    /// Removes facts, and leaves their copies on record.
    pub(super) async fn take_facts(&mut self, keys: &[String]) -> Result<Vec<KnownFact>> {
        let delete = with_list!(
            self,
            "DELETE FROM facts WHERE key IN (SELECT listed.value ->> 0 FROM",
            "AS listed) RETURNING *"
        );
        let taken: Vec<KnownFact> =
            self.fetch(delete.bind(list_of(keys))).await?.iter().map(known).collect::<Result<_>>()?;
        let copies = taken.iter().filter_map(|known| Some(Leftover::of_fact(known.journal?, &known.fact)));
        self.add_leftovers(copies.collect()).await?;
        Ok(taken)
    }

    pub(super) async fn insert_facts(
        &mut self,
        facts: &[Fact],
        journal: Option<Version>,
        is_trusted: bool,
    ) -> Result<()> {
        let insert = with_list!(
            self,
            "INSERT INTO facts SELECT value ->> 0, CAST(value ->> 1 AS BIGINT), value ->> 2, $2, $3 FROM",
            ""
        );
        let rows =
            facts.iter().map(|fact| (&fact.key, fact.sequence, fact.value.as_deref().unwrap_or_default()));
        let insert = insert.bind(to_json(&Vec::from_iter(rows))).bind(name_of(journal));
        self.execute(insert.bind(i64::from(is_trusted))).await.map(drop)
    }

    /// The journals that have outdated copies of these facts.
    async fn former_journals(&mut self, keys: &[String]) -> Result<Vec<Version>> {
        let select = with_list!(
            self,
            "SELECT blob FROM leftovers WHERE key IN (SELECT listed.value ->> 0 FROM",
            "AS listed) AND EXISTS (SELECT 1 FROM blobs WHERE version = leftovers.blob AND message = '..')"
        );
        all_parsed(&self.fetch(select.bind(list_of(keys))).await?, "blob")
    }

    /// A tombstone with this sequence or more stays for as long as those blobs do.
    async fn after_unlisted(&mut self) -> Result<u64> {
        let select = sqlx::query(concat!("SELECT COALESCE(", unlisted!("MAX"), ", 0) AS latest"));
        Ok(number(&self.fetch(select).await?[0], "latest")? + 1)
    }
}

fn name_of(journal: Option<Version>) -> String {
    journal.map(String::from).unwrap_or_default()
}

fn known(row: &AnyRow) -> Result<KnownFact> {
    let value = Some(row.try_get::<String, _>("value")?).filter(|value| !value.is_empty());
    Ok(KnownFact {
        fact: Fact { key: row.try_get("key")?, sequence: number(row, "sequence")?, value },
        journal: row.try_get::<&str, _>("journal")?.parse().ok(),
        is_trusted: number(row, "trusted")? != 0,
    })
}
