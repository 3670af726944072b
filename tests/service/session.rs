//! Running SQL on a catalog.

use sqlx::{AnyConnection, AssertSqlSafe, Connection, Executor, Row};

/// A connection that stays open, and so can hold locks.
pub struct Session(AnyConnection, tokio::runtime::Runtime);

impl Session {
    pub fn open(url: &str) -> sqlx::Result<Self> {
        sqlx::any::install_default_drivers();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        Ok(Self(runtime.block_on(AnyConnection::connect(url))?, runtime))
    }

    /// The first column of the rows, where it is text.
    pub fn run(&mut self, sql: &str) -> sqlx::Result<Vec<String>> {
        let rows = self.1.block_on(self.0.fetch_all(AssertSqlSafe(sql)))?;
        Ok(rows.iter().filter_map(|row| row.try_get(0).ok()).collect())
    }

    pub fn close(self) {
        self.1.block_on(self.0.close()).unwrap();
    }
}
