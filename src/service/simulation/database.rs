//! The database under the simulated catalog, with its backups.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection, Row};
use tokio::runtime::{Builder, Runtime};
use url::Url;

use crate::catalog::{Catalog, CatalogAddress};
use crate::host::RealHost;

/// Creating the tables takes longer than most schedules, so it is done once.
static EMPTY_FILES: LazyLock<Backup> = LazyLock::new(|| {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("catalog.db");
    create_tables(&CatalogAddress::Sqlite(path.clone()));
    Database::Sqlite(path).back_up()
});

/// What a schedule keeps its catalogs in.
#[derive(Debug, Clone, Default)]
pub enum Engine {
    #[default]
    Sqlite,
    Postgres(Arc<Postgres>),
}

#[derive(Debug, Clone)]
pub enum Database {
    Sqlite(PathBuf),
    Postgres(Arc<Postgres>),
}

/// A database of its own, which one schedule after the other uses.
#[derive(Debug)]
pub struct Postgres {
    server: Url,
    url: Url,
    session: Mutex<Session>,
    tables: Vec<String>,
}

#[derive(Debug)]
struct Session(PgConnection, Runtime);

/// A catalog at one moment.
#[derive(Debug, Clone)]
pub enum Backup {
    Files {
        log: Vec<u8>,
        database: Vec<u8>,
    },
    /// The JSON of each table.
    Rows(Vec<String>),
}

impl Engine {
    /// Makes a database on that server.
    pub fn postgres(server: Url) -> Self {
        let name = format!("simulation_{}", rand::random::<u64>());
        Session::open(&server).run(format!("CREATE DATABASE {name}"));
        let mut url = server.clone();
        url.set_path(&name);
        create_tables(&CatalogAddress::Postgres(vec![url.clone()]));
        let mut session = Session::open(&url);
        let tables = session.run(
            "SELECT CAST(tablename AS TEXT) FROM pg_tables WHERE schemaname = 'public' AND tablename <> '_sqlx_migrations'".into(),
        );
        Self::Postgres(Arc::new(Postgres { server, url, session: Mutex::new(session), tables }))
    }

    /// A database with this backup, or else an empty catalog. A file gets a new name each time, since a connection
    /// to the old one may still be closing.
    pub fn restore(&self, backup: Option<&Backup>, file: PathBuf) -> Database {
        match (self, backup) {
            (Self::Sqlite, None) => self.restore(Some(&EMPTY_FILES), file),
            (Self::Sqlite, Some(Backup::Files { log, database })) => {
                fs::write(&file, database).and_then(|()| fs::write(log_of(&file), log)).unwrap();
                // Filling the reserve would take long too.
                fs::write(file.with_extension("reserve"), []).unwrap();
                Database::Sqlite(file)
            }
            (Self::Postgres(postgres), None) => postgres.restore(&[]),
            (Self::Postgres(postgres), Some(Backup::Rows(rows))) => postgres.restore(rows),
            _ => unreachable!("a schedule has one engine"),
        }
    }
}

impl Database {
    pub fn address(&self) -> CatalogAddress {
        match self {
            Self::Sqlite(path) => CatalogAddress::Sqlite(path.clone()),
            Self::Postgres(postgres) => CatalogAddress::Postgres(vec![postgres.url.clone()]),
        }
    }

    pub fn back_up(&self) -> Backup {
        match self {
            // The log is read first, since a connection that is closing may be moving it into the database.
            Self::Sqlite(path) => Backup::Files {
                log: fs::read(log_of(path)).unwrap_or_default(),
                database: fs::read(path).unwrap(),
            },
            Self::Postgres(postgres) => {
                let select =
                    |table| format!("SELECT CAST(COALESCE(json_agg(t), '[]') AS TEXT) FROM {table} AS t;");
                let selects = String::from_iter(postgres.tables.iter().map(select));
                Backup::Rows(
                    postgres
                        .session
                        .lock()
                        .run(format!("BEGIN ISOLATION LEVEL REPEATABLE READ; {selects} COMMIT")),
                )
            }
        }
    }
}

impl Postgres {
    /// As a replica, the session fires no trigger.
    fn restore(self: &Arc<Self>, rows: &[String]) -> Database {
        let deletes = String::from_iter(self.tables.iter().map(|table| format!("DELETE FROM {table};")));
        let inserts = String::from_iter(self.tables.iter().zip(rows).map(|(table, rows)| {
            format!("INSERT INTO {table} OVERRIDING SYSTEM VALUE SELECT * FROM json_populate_recordset(NULL::{table}, $rows${rows}$rows$);")
        }));
        self.session
            .lock()
            .run(format!("BEGIN; SET LOCAL session_replication_role = replica; {deletes} {inserts} COMMIT"));
        Database::Postgres(self.clone())
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        Session::open(&self.server).run(format!("DROP DATABASE {} WITH (FORCE)", &self.url.path()[1..]));
    }
}

impl Session {
    fn open(url: &Url) -> Self {
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        Self(runtime.block_on(PgConnection::connect(url.as_str())).unwrap(), runtime)
    }

    /// The first column of the rows. It has a thread of its own, since a backup may come in the middle of a request.
    fn run(&mut self, sql: String) -> Vec<String> {
        let Self(connection, runtime) = self;
        let fetch = || runtime.block_on(connection.fetch_all(AssertSqlSafe(sql))).unwrap();
        let rows = std::thread::scope(|scope| scope.spawn(fetch).join().unwrap());
        rows.iter().map(|row| row.get(0)).collect()
    }
}

fn create_tables(address: &CatalogAddress) {
    Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        Catalog::open(address, Duration::from_secs(600), Arc::new(RealHost)).await.unwrap().close().await
    })
}

fn log_of(catalog: &Path) -> PathBuf {
    catalog.with_extension("db-wal")
}
