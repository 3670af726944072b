//! What the front ends that share a catalog tell each other. Times are the database's, so their clocks do not matter.

use std::time::Duration;

use super::FrontEndTable;
use super::error::Result;
use super::rows::{list_of, parsed, with_list};
use super::settings::number_setting;
use crate::device::BlobName;

macro_rules! now {
    () => {
        "CAST(floor(extract(epoch FROM clock_timestamp())) AS BIGINT)"
    };
}

impl FrontEndTable {
    /// Stores a front end's report, and returns the number of the latest roll call.
    pub async fn report_in(&self, name: &str, report: &str) -> Result<u64> {
        let upsert = sqlx::query(concat!(
            "INSERT INTO front_ends (name, report, seen) VALUES ($1, $2, ",
            now!(),
            ") ON CONFLICT (name) DO UPDATE SET report = $2, seen = excluded.seen RETURNING CAST(",
            number_setting!("roll_call"),
            " AS TEXT) AS value"
        ));
        Ok(self.change_for_number(upsert.bind(name).bind(report)).await?.unwrap_or(0))
    }

    /// Removes a front end's report, and any that is a day old.
    pub async fn report_out(&self, name: &str) -> Result<()> {
        let delete =
            sqlx::query(concat!("DELETE FROM front_ends WHERE name = $1 OR seen + 86400 < ", now!()));
        self.execute(delete.bind(name)).await.map(drop)
    }

    /// The names and reports that are no older than this. Nobody could report during a fail-over, so for as
    /// long after one, those from just before it count too.
    pub async fn reports(&self, age: Duration) -> Result<Vec<(String, String)>> {
        let select = sqlx::query(concat!(
            "SELECT name, report FROM front_ends, (SELECT ",
            now!(),
            " AS now) AS clock WHERE seen + $1 >= now OR seen + 120 >= now AND EXISTS (SELECT 1 FROM settings
                 WHERE CASE WHEN name = 'primary' THEN CAST(split_part(value, ' ', 2) AS NUMERIC) END + $1 >= now)"
        ));
        let rows = self.fetch(select.bind(age.as_secs() as i64)).await?;
        rows.iter().map(|row| Ok((parsed(row, "name")?, parsed(row, "report")?))).collect()
    }

    /// Returns its number.
    pub async fn begin_roll_call(&self) -> Result<u64> {
        let upsert = sqlx::query(
            "INSERT INTO settings (name, value) VALUES ('roll_call', '1')
             ON CONFLICT (name) DO UPDATE SET value = CAST(CAST(settings.value AS BIGINT) + 1 AS TEXT) RETURNING value",
        );
        Ok(self.change_for_number(upsert).await?.unwrap_or(u64::MAX))
    }

    /// For retired blobs that are known to have no reader.
    pub async fn end_leases(&self, names: &[BlobName]) -> Result<()> {
        let update = with_list!(
            self,
            "UPDATE blobs SET keep_until = 0 WHERE version IN (SELECT value ->> 0 FROM",
            ") AND state = 'retired'"
        );
        self.execute(update.bind(list_of(names))).await.map(drop)
    }

    async fn change_for_number(&self, query: super::Query<'_>) -> Result<Option<u64>> {
        self.in_time(async {
            let mut change = self.begin().await?;
            let rows = change.fetch(query).await?;
            let text: Option<String> = rows.first().map(|row| parsed(row, "value")).transpose()?;
            change.commit(text.and_then(|text| text.parse().ok())).await
        })
        .await
    }
}
