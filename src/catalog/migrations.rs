//! The files in `migrations/`, built in. `sqlx::migrate!` would list them too, but compiles a
//! second copy of both database drivers to do so.

use sqlx::SqlStr;
use sqlx::migrate::{Migration, MigrationType, Migrator};

/// Each version with its name and its SQL.
pub type Migrations = &'static [(i64, &'static str, &'static str)];

macro_rules! migrations {
    ($dialect:literal) => {
        &[
            (1, "catalog", include_str!(concat!("../../migrations/", $dialect, "/0001_catalog.sql"))),
            (2, "blobs", include_str!(concat!("../../migrations/", $dialect, "/0002_blobs.sql"))),
            (3, "uploads", include_str!(concat!("../../migrations/", $dialect, "/0003_uploads.sql"))),
            (4, "extents", include_str!(concat!("../../migrations/", $dialect, "/0004_extents.sql"))),
            (5, "packs", include_str!(concat!("../../migrations/", $dialect, "/0005_packs.sql"))),
            (6, "moves", include_str!(concat!("../../migrations/", $dialect, "/0006_moves.sql"))),
            (7, "log", include_str!(concat!("../../migrations/", $dialect, "/0007_log.sql"))),
            (
                8,
                "vertex hashes",
                include_str!(concat!("../../migrations/", $dialect, "/0008_vertex_hashes.sql")),
            ),
            (9, "sharing", include_str!(concat!("../../migrations/", $dialect, "/0009_sharing.sql"))),
            (10, "front ends", include_str!(concat!("../../migrations/", $dialect, "/0010_front_ends.sql"))),
        ]
    };
}

pub const SQLITE: Migrations = migrations!("sqlite");

pub const POSTGRES: Migrations = migrations!("postgres");

pub fn migrator(migrations: Migrations) -> Migrator {
    let migration = |&(version, name, sql): &(i64, &'static str, &'static str)| {
        Migration::new(version, name.into(), MigrationType::Simple, SqlStr::from_static(sql), false)
    };
    Migrator::with_migrations(migrations.iter().map(migration).collect())
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    #[tokio::test]
    async fn every_file_is_built_in() {
        let summary = |migrator: Migrator| -> Vec<_> {
            migrator
                .iter()
                .map(|step| (step.version, step.description.clone(), step.checksum.clone(), step.no_tx))
                .collect()
        };
        for (dialect, listed) in [("sqlite", SQLITE), ("postgres", POSTGRES)] {
            let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("migrations").join(dialect);
            assert_eq!(summary(migrator(listed)), summary(Migrator::new(directory).await.unwrap()));
        }
    }
}
