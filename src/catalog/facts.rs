//! Facts: the store's own records, such as its users.

use sqlx::any::AnyRow;

use super::FactTable;
use super::change::Change;
use super::error::Result;
use super::log::{Receipt, Record};
use super::model::Fact;
use super::rows::{number, parsed};
use crate::id::MessageId;

impl FactTable {
    /// The key of the fact that heads the pages of users, and lists the buckets that were deleted since it was stored.
    pub const USERS: &str = "users";

    pub async fn fact(&self, key: &str) -> Result<Option<Fact>> {
        let rows = self.fetch(sqlx::query("SELECT * FROM facts WHERE key = $1").bind(key)).await?;
        rows.first().map(fact).transpose()
    }

    /// With those that a catalog from before the log has about versions, where an empty value is a tombstone.
    pub async fn all_facts(&self) -> Result<Vec<Fact>> {
        self.fetch(sqlx::query("SELECT * FROM facts")).await?.iter().map(fact).collect()
    }

    /// It is 0 while there is no such fact.
    pub async fn fact_sequence(&self, key: &str) -> Result<u64> {
        if let Some(sequence) = self.glance_at(key).await? {
            return Ok(sequence);
        }
        let rows = self.fetch(sqlx::query("SELECT sequence FROM facts WHERE key = $1").bind(key)).await?;
        rows.first().map_or(Ok(0), |row| number(row, "sequence"))
    }

    /// The head and the pages of the users, at one moment. A page comes without its value unless it is later than `seen`.
    pub async fn facts_of_users(&self, seen: u64) -> Result<Vec<Fact>> {
        let select = sqlx::query(
            "SELECT key, sequence, CASE WHEN key = $1 OR sequence > $2 THEN value ELSE '' END AS value FROM facts
             WHERE key LIKE $1 || '%'",
        );
        self.fetch(select.bind(Self::USERS).bind(seen as i64)).await?.iter().map(fact).collect()
    }

    /// Sets a fact if it still has the sequence `seen`. Its own is the least that it may get.
    pub async fn set_fact(&self, fact: Fact, seen: u64) -> Result<Option<Receipt>> {
        self.set_fact_with(fact, seen, Vec::new()).await
    }

    /// The other keys get their values and the same sequence, in the same transaction.
    pub async fn set_fact_with(
        &self,
        fact: Fact,
        seen: u64,
        others: Vec<(String, String)>,
    ) -> Result<Option<Receipt>> {
        let (_changing, sequence) = (self.changing_store(), fact.sequence.max(seen + 1));
        self.in_time(async {
            let mut change = self.begin().await?;
            let upsert = sqlx::query(
                "INSERT INTO facts VALUES ($1, $2, $3) ON CONFLICT (key) DO UPDATE SET sequence = $2, value = $3
                 WHERE facts.sequence = $4",
            );
            let upsert = upsert.bind(&fact.key).bind(sequence as i64).bind(&fact.value).bind(seen as i64);
            let receipt = change.execute(upsert).await?.then(|| change.receipt());
            change.record(receipt.map(|_| Record::Fact(Fact { sequence, ..fact })));
            for (key, value) in others.into_iter().filter(|_| receipt.is_some()) {
                change.put_fact(Fact { key, sequence, value }).await?;
            }
            change.commit(receipt).await
        })
        .await
    }
}

impl Change<'_> {
    /// Ends all rights on a bucket that this change deletes.
    pub(super) async fn end_grants(&mut self, bucket: &MessageId, floor: u64) -> Result<()> {
        let lock = sqlx::query("UPDATE facts SET sequence = sequence WHERE key = $1 RETURNING *")
            .bind(FactTable::USERS);
        let (name, users) =
            (bucket.as_str().trim_end_matches('/'), self.fetch(lock).await?.first().map(fact).transpose()?);
        if let Some(users) =
            users.filter(|users| !users.value.split(' ').skip(1).any(|deleted| deleted == name))
        {
            let (sequence, value) = (floor.max(users.sequence + 1), format!("{} {name}", users.value));
            self.put_fact(Fact { sequence, value, ..users }).await?;
        }
        Ok(())
    }

    pub(super) async fn put_fact(&mut self, fact: Fact) -> Result<()> {
        self.record([Record::Fact(fact.clone())]);
        let upsert = sqlx::query(
            "INSERT INTO facts VALUES ($1, $2, $3) ON CONFLICT (key) DO UPDATE SET sequence = $2, value = $3",
        );
        self.execute(upsert.bind(fact.key).bind(fact.sequence as i64).bind(fact.value)).await.map(drop)
    }
}

pub(super) fn fact(row: &AnyRow) -> Result<Fact> {
    Ok(Fact { key: parsed(row, "key")?, sequence: number(row, "sequence")?, value: parsed(row, "value")? })
}
