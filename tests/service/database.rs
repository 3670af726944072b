//! A server's catalog as a database, for tests that look into it or tamper with it.

use url::Url;

pub use crate::session::Session;
use crate::support::*;

pub struct Database {
    pub url: String,
    /// For PostgreSQL, the server's URL and the name of the database that was made on it.
    made: Option<(Url, String)>,
}

impl Database {
    /// The catalog that a server has by default.
    pub fn of(server: &Server) -> Self {
        Self { url: format!("sqlite:{}", server.data().join("catalog.db").display()), made: None }
    }

    /// A new database, if `TANNERY_TEST_POSTGRES` names a server.
    pub fn postgres(test: &str) -> Option<Self> {
        let (server, name) =
            (service("TANNERY_TEST_POSTGRES", test)?, format!("tannery_{}", rand::random::<u64>()));
        Session::open(server.as_str()).unwrap().run(&format!("CREATE DATABASE {name}")).unwrap();
        let mut url = server.clone();
        url.set_path(&name);
        Some(Self { url: url.into(), made: Some((server, name)) })
    }

    #[track_caller]
    pub fn run(&self, sql: &str) -> Vec<String> {
        let mut session = Session::open(&self.url).unwrap();
        let rows = session.run(sql).unwrap();
        session.close();
        rows
    }

    /// Changes a default of a PostgreSQL database, and ends the sessions that have the old one.
    pub fn set_default(&self, setting: &str) {
        let (server, name) = self.made.as_ref().unwrap();
        let mut session = Session::open(server.as_str()).unwrap();
        session.run(&format!("ALTER DATABASE {name} SET {setting}")).unwrap();
        let end =
            format!("SELECT pg_terminate_backend(pid)::text FROM pg_stat_activity WHERE datname = '{name}'");
        session.run(&end).unwrap();
    }

    pub fn back_up(&self) {
        self.transaction(|table| {
            format!("DROP TABLE IF EXISTS old_{table}; CREATE TABLE old_{table} AS SELECT * FROM {table};")
        });
    }

    pub fn restore(&self) {
        self.transaction(|table| {
            format!("DELETE FROM {table}; INSERT INTO {table} SELECT * FROM old_{table};")
        });
    }

    fn transaction(&self, for_table: impl Fn(&str) -> String) {
        let begin = if self.made.is_some() { "BEGIN" } else { "BEGIN IMMEDIATE" };
        self.run(&format!(
            "{begin}; {} COMMIT",
            [
                "messages",
                "extents",
                "blobs",
                "chunk_hashes",
                "uploads",
                "parts",
                "facts",
                "settings",
                "outbox",
                "waste",
                "usage"
            ]
            .map(for_table)
            .concat()
        ));
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if let Some((server, name)) = &self.made {
            let remove = format!("DROP DATABASE {name} WITH (FORCE)");
            _ = Session::open(server.as_str()).and_then(|mut session| session.run(&remove));
        }
    }
}

/// Runs a test with a server on SQLite, and with one on PostgreSQL if there is that.
pub fn on_each_catalog(what: &str, settings: &[(&str, &str)], test: impl Fn(&mut Server, &Database)) {
    let mut server = Server::start(settings);
    let sqlite = Database::of(&server);
    test(&mut server, &sqlite);
    if let Some(postgres) = Database::postgres(&format!("{what} on PostgreSQL")) {
        test(&mut Server::start(&[settings, &[("CATALOG", &postgres.url)]].concat()), &postgres);
    }
}
