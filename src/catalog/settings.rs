//! Named values that belong to the whole store.

use std::collections::HashMap;

use super::{Catalog, Result};

impl Catalog {
    pub async fn settings(&self) -> Result<HashMap<String, String>> {
        let rows: Vec<(String, String)> =
            sqlx::query_as("SELECT name, value FROM settings").fetch_all(&self.readers).await?;
        Ok(rows.into_iter().collect())
    }

    pub async fn set(&self, name: &str, value: &str) -> Result<()> {
        let upsert = sqlx::query(
            "INSERT INTO settings (name, value) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = $2",
        );
        upsert.bind(name).bind(value).execute(&self.writers).await?;
        Ok(())
    }

    /// Sets a value unless there is one, and returns the one that stands.
    pub async fn set_once(&self, name: &str, value: &str) -> Result<String> {
        let insert = sqlx::query("INSERT INTO settings (name, value) VALUES ($1, $2) ON CONFLICT DO NOTHING");
        insert.bind(name).bind(value).execute(&self.writers).await?;
        Ok(sqlx::query_scalar("SELECT value FROM settings WHERE name = $1")
            .bind(name)
            .fetch_one(&self.writers)
            .await?)
    }
}
