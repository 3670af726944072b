//! Named values that belong to the whole store.

use std::collections::HashMap;

use super::Catalog;
use super::error::Result;
use super::rows::parsed;

impl Catalog {
    pub async fn settings(&self) -> Result<HashMap<String, String>> {
        let rows = self.fetch(sqlx::query("SELECT name, value FROM settings")).await?;
        rows.iter().map(|row| Ok((parsed(row, "name")?, parsed(row, "value")?))).collect()
    }

    pub async fn set(&self, name: &str, value: &str) -> Result<()> {
        let upsert = sqlx::query(
            "INSERT INTO settings (name, value) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = $2",
        );
        self.execute(upsert.bind(name).bind(value)).await.map(drop)
    }

    /// Sets a value if there is none, or if it is still `before`.
    pub async fn set_if(&self, name: &str, before: &str, value: &str) -> Result<()> {
        let upsert = sqlx::query(
            "INSERT INTO settings (name, value) VALUES ($1, $2)
             ON CONFLICT (name) DO UPDATE SET value = $2 WHERE settings.value = $3",
        );
        self.execute(upsert.bind(name).bind(value).bind(before)).await.map(drop)
    }
}
