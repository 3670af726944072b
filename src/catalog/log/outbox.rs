//! The changes that have committed, on their way to the devices.
//!
//! A change takes its number while it still has its locks, so of two that touch one thing the later has the greater.

use super::{Receipt, Record};
use crate::catalog::LogTable;
use crate::catalog::change::Change;
use crate::catalog::error::Result;
use crate::catalog::rows::{number, to_json};

impl LogTable {
    /// Whether the log has a change. There is no answer if the catalog has lost it, or has long forgotten it.
    pub async fn is_shipped(&self, receipt: Receipt) -> Result<Option<bool>> {
        let rows =
            self.fetch(sqlx::query("SELECT shipped FROM outbox WHERE id = $1").bind(receipt.0)).await?;
        rows.first().map(|row| Ok(number(row, "shipped")? > 0)).transpose()
    }

    /// The latest change that the log lacks.
    pub async fn last_unshipped(&self) -> Result<Option<Receipt>> {
        let select = sqlx::query("SELECT id FROM outbox WHERE shipped = 0 ORDER BY number DESC LIMIT 1");
        self.fetch(select).await?.first().map(|row| Ok(Receipt(number(row, "id")? as i64))).transpose()
    }
}

impl Change<'_> {
    pub fn record(&mut self, records: impl IntoIterator<Item = Record>) {
        if !self.outgoing.is_replayed {
            self.outgoing.records.extend(records);
        }
    }

    pub fn has_records(&self) -> bool {
        !self.outgoing.records.is_empty()
    }

    /// It is good only if the change records something.
    pub fn receipt(&mut self) -> Receipt {
        let host = &self.catalog.0.host;
        // It has 53 bits, so that any reader of JSON holds it exactly, and is never 0.
        *self.outgoing.receipt.get_or_insert_with(|| Receipt((host.random_bits() >> 75) as i64 | 1))
    }

    /// The last statement before the commit.
    pub async fn fill_outbox(&mut self) -> Result<()> {
        if !self.has_records() {
            return Ok(());
        }
        let insert =
            sqlx::query("INSERT INTO outbox (id, records, sequence, deletes) VALUES ($1, $2, $3, $4)")
                .bind(self.receipt().0)
                .bind(to_json(&self.outgoing.records))
                .bind(self.outgoing.sequence as i64)
                .bind(i64::from(self.outgoing.deletes));
        self.execute(insert).await.map(drop)
    }
}
