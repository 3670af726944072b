//! Named values that belong to the whole store.

use std::collections::HashMap;

use super::Catalog;
use super::change::Change;
use super::error::Result;
use super::log::Record;
use super::rows::parsed;

/// It is `true` from a replay until a survey has taken the writes that came after the log's head.
pub const SURVEY_DUE: &str = "survey_due";

/// SQL for a setting that is a number, or else 0.
macro_rules! number_setting {
    ($name:literal) => {
        concat!("(SELECT COALESCE(MAX(CAST(value AS BIGINT)), 0) FROM settings WHERE name = '", $name, "')")
    };
}
pub(super) use number_setting;

/// Whether a setting must outlive the catalog.
pub(super) fn is_logged(name: &str) -> bool {
    name == "horizon" || name.starts_with("duty/")
}

impl Catalog {
    pub async fn settings(&self) -> Result<HashMap<String, String>> {
        let rows = self.fetch(sqlx::query("SELECT name, value FROM settings")).await?;
        rows.iter().map(|row| Ok((parsed(row, "name")?, parsed(row, "value")?))).collect()
    }

    pub async fn set(&self, name: &str, value: &str) -> Result<()> {
        self.set_maybe(name, None, value).await
    }

    /// Sets a value if there is none, or if it is still `before`.
    pub async fn set_if(&self, name: &str, before: &str, value: &str) -> Result<()> {
        self.set_maybe(name, Some(before), value).await
    }

    async fn set_maybe(&self, name: &str, before: Option<&str>, value: &str) -> Result<()> {
        self.in_time(async {
            let mut change = self.begin().await?;
            change.set_maybe(name, before, value).await?;
            change.commit(()).await
        })
        .await
    }
}

impl Change<'_> {
    pub(super) async fn set(&mut self, name: &str, value: &str) -> Result<()> {
        self.set_maybe(name, None, value).await
    }

    async fn set_maybe(&mut self, name: &str, before: Option<&str>, value: &str) -> Result<()> {
        let upsert = sqlx::query(
            "INSERT INTO settings (name, value) VALUES ($1, $2)
             ON CONFLICT (name) DO UPDATE SET value = $2 WHERE $3 = 0 OR settings.value = $4",
        );
        let upsert = upsert.bind(name).bind(value).bind(i64::from(before.is_some()));
        if self.execute(upsert.bind(before.unwrap_or_default())).await? && is_logged(name) {
            self.record([Record::Setting { name: name.into(), value: value.into() }]);
        }
        Ok(())
    }
}
