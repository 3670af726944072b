//! Bringing the oldest schema up to date.

use super::*;

/// Fills the first schema with the rows of the format-1 fixture, and with a loose version of each kind.
pub async fn migrates(address: &CatalogAddress, steps: migrations::Migrations) {
    let copy = tempfile::tempdir().unwrap();
    std::fs::copy(
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1/catalog.db"),
        copy.path().join("db"),
    )
    .unwrap();
    let fixture = dial::Dialer::new(&CatalogAddress::Sqlite(copy.path().join("db"))).unwrap();
    let mut fixture = fixture.dial().await.unwrap();
    let mut old = dial::Dialer::new(address).unwrap().dial().await.unwrap();
    migrations::migrator(&steps[..1]).run(&mut old).await.unwrap();
    let select =
        sqlx::query_as("SELECT id, version, manifest, faults, size, stored_bytes FROM messages ORDER BY id");
    let rows: Vec<(String, String, String, String, i64, i64)> = select.fetch_all(&mut fixture).await.unwrap();
    for ((id, version, manifest, faults, size, stored), missing) in rows.iter().zip([0i64, 2]) {
        let insert = sqlx::query("INSERT INTO messages VALUES ($1, $2, $3, $4, $5, $6, $7, 12345)");
        insert
            .bind(id)
            .bind(version)
            .bind(manifest)
            .bind(size)
            .bind(stored)
            .bind(missing)
            .bind(faults)
            .execute(&mut old)
            .await
            .unwrap();
    }
    for (version, condemned) in [(1, 1i64), (2, 0), (3, 0)] {
        let insert =
            sqlx::query("INSERT INTO loose_versions VALUES ($1, 0, $2)").bind(BlobName(version).to_string());
        insert.bind(condemned).execute(&mut old).await.unwrap();
    }
    let insert = sqlx::query("INSERT INTO chunk_hashes VALUES ($1, 0, $2)").bind(BlobName(2).to_string());
    insert.bind(vec![7u8; 32]).execute(&mut old).await.unwrap();
    old.close().await.unwrap();

    let catalog = open(address).await;
    for ((name, _, manifest, faults, _, stored), missing) in rows.iter().zip([0, 2]) {
        let manifest: Manifest = serde_json::from_str(manifest).unwrap();
        let blob =
            BlobEntry { manifest, stored_bytes: *stored as u64, damage: Damage::missing(ShardSet(missing)) };
        let tallies = catalog.tallies().await.unwrap();
        assert!(
            tallies
                .iter()
                .any(|tally| tally.kinds == [blob.profile()] && tally.blobs == 1 && tally.messages == 1)
        );
        let expected =
            Entry { head: Head::of(id(name), &blob.manifest), extents: vec![ExtentEntry::whole(blob)] };
        let faults: Vec<Injection> = serde_json::from_str(faults).unwrap();
        assert_eq!(catalog.faults.faults(expected.head.version).await.unwrap(), faults);
        assert_eq!(catalog.names.get(&id(name)).await.unwrap(), Some(expected));
    }
    let states = join_all([1, 2, 3].map(|version| state(&catalog, version))).await;
    assert_eq!(
        states,
        [BlobState::Retired, BlobState::Stray(StrayReason::Superseded), BlobState::Writing].map(Some)
    );
    assert_eq!((rows.len(), catalog.hashes(BlobName(2), 0..1).await.unwrap()), (2, vec![[7; 32]]));
    catalog.close().await;
}
