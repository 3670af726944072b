//! Whether a database is fit to hold the catalog.

use sqlx::{AnyConnection, Executor};

use super::{CatalogError, Result};

/// A file of this size is checked in a few milliseconds.
const SMALL_FILE_BYTES: i64 = 2 << 20;

/// Whether the check of a SQLite file must precede its use: if that is quick, or if a migration to
/// the `latest` schema is about to rewrite it.
pub async fn is_due_before_use(connection: &mut AnyConnection, latest: i64) -> Result<bool> {
    let size = "SELECT page_count * page_size FROM pragma_page_count(), pragma_page_size()";
    if sqlx::query_scalar::<_, i64>(size).fetch_one(&mut *connection).await? <= SMALL_FILE_BYTES {
        return Ok(true);
    }
    let schema = sqlx::query_scalar::<_, i64>("SELECT max(version) FROM _sqlx_migrations");
    Ok(!schema.fetch_one(connection).await.is_ok_and(|schema| schema >= latest))
}

/// Reads the whole file.
pub async fn sqlite(connection: &mut AnyConnection) -> Result<()> {
    match sqlx::query_scalar::<_, String>("PRAGMA quick_check(1)").fetch_one(connection).await? {
        verdict if verdict == "ok" => Ok(()),
        verdict => Err(CatalogError::Damaged(verdict.replace('\n', " "))),
    }
}

/// Also readies the connection for migrations.
pub async fn postgres(connection: &mut AnyConnection) -> Result<()> {
    connection
        .execute("SET statement_timeout = 0; SET default_transaction_isolation = 'read committed'")
        .await?;
    let mut setting = async |name: &str| -> Result<String> {
        let query = sqlx::query_scalar("SELECT current_setting($1)").bind(name);
        Ok(query.fetch_one(&mut *connection).await?)
    };
    // Listings rely on its ordering ids by the bytes of their UTF-8, and on its holding any of them.
    let encoding = setting("server_encoding").await?;
    if encoding != "UTF8" && encoding != "SQL_ASCII" {
        return Err(CatalogError::Unfit(format!(
            "its encoding is {encoding}, in which listings would miss ids; use a database that was created \
             with ENCODING 'UTF8', and move any data there with pg_dump"
        )));
    }
    if setting("fsync").await? == "off" {
        tracing::warn!("PostgreSQL runs with fsync off, so a power cut there can lose the catalog");
    }
    if setting("transaction_read_only").await? == "on" { Err(CatalogError::ReadOnly) } else { Ok(()) }
}
