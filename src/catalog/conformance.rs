//! What a catalog must do, on either database.

use futures_util::future::join_all;
use sqlx::{AssertSqlSafe, Connection, Executor};

use super::*;
use crate::blob::faults::{Extent, Injection};
use crate::blob::shard::Trailer;
use crate::blob::{Manifest, ShardSet};
use crate::device::Version;
use crate::id::MessageId;

fn id(text: &str) -> MessageId {
    text.parse().unwrap()
}

async fn announced(catalog: &Catalog, id: &str, version: u128) -> NewVersion {
    catalog.add_loose(Version(version), 100).await.unwrap();
    let hashes = (0..600u32).map(|chunk| blake3::hash(&chunk.to_le_bytes()).into()).collect();
    NewVersion {
        trailer: Trailer { manifest: Manifest::example(id, Version(version)), hashes },
        stored_bytes: 50,
        missing: ShardSet(0),
    }
}

async fn put(catalog: &Catalog, id: &str, version: u128) -> Outcome {
    catalog.commit(&announced(catalog, id, version).await, &|_| true, 200).await.unwrap()
}

async fn versions_replace_each_other(catalog: &Catalog) {
    let first = announced(catalog, "m", 1).await;
    assert_eq!(catalog.get(&id("m")).await.unwrap(), None);
    assert_eq!(
        catalog.commit(&first, &|current| current.is_some(), 0).await.unwrap(),
        Outcome::ConditionFailed
    );
    assert_eq!(catalog.commit(&first, &|current| current.is_none(), 0).await.unwrap(), Outcome::Done(None));
    assert_eq!(catalog.get(&id("m")).await.unwrap().unwrap().manifest, first.trailer.manifest);
    assert!(!catalog.condemn(Version(1), i64::MAX).await.unwrap(), "a current version is never collected");

    assert_eq!(put(catalog, "m", 2).await, Outcome::Done(Some(Version(1))));
    assert_eq!(catalog.hashes(Version(1), 250..520).await.unwrap(), first.trailer.hashes[250..520]);
    assert_eq!(catalog.delete(&id("m"), &|_| false, 200).await.unwrap(), Outcome::ConditionFailed);
    assert_eq!(catalog.delete(&id("m"), &|_| true, 200).await.unwrap(), Outcome::Done(Some(Version(2))));
    assert_eq!(catalog.delete(&id("m"), &|_| true, 200).await.unwrap(), Outcome::Done(None));
}

async fn leases_protect_versions(catalog: &Catalog) {
    let upload = announced(catalog, "slow", 3).await;
    assert_eq!(catalog.expired(99, None).await.unwrap(), []);
    catalog.keep(Version(3), 300).await.unwrap();
    catalog.keep(Version(3), 150).await.unwrap();
    assert_eq!(catalog.expired(200, None).await.unwrap(), [Version(1), Version(2)]);
    assert_eq!(catalog.expired(300, Some(Version(1))).await.unwrap(), [Version(2), Version(3)]);
    assert!(!catalog.condemn(Version(3), 299).await.unwrap());
    assert!(catalog.condemn(Version(3), 300).await.unwrap());
    assert!(matches!(catalog.commit(&upload, &|_| true, 0).await, Err(CatalogError::Condemned)));

    for version in [1, 2, 3].map(Version) {
        assert!(catalog.knows(version).await.unwrap());
        catalog.forget(version).await.unwrap();
        assert!(!catalog.knows(version).await.unwrap());
    }
    assert!(catalog.hashes(Version(1), 0..1).await.is_err());
}

async fn ids_are_text_in_byte_order(catalog: &Catalog) {
    let ids = ["%", "'; DROP TABLE messages; --", "B", "a", "a b", "ä"];
    for (version, id) in (10..).zip(ids.into_iter().rev()) {
        put(catalog, id, version).await;
    }
    let listed = async |after, limit| -> Vec<_> {
        catalog.list(after, limit).await.unwrap().into_iter().map(|entry| entry.manifest.id).collect()
    };
    assert_eq!(listed("", 100).await, ids.map(id));
    assert_eq!(listed("B", 2).await, [id("a"), id("a b")]);

    catalog.set_missing(Version(10), ShardSet(5)).await.unwrap();
    assert_eq!(
        catalog.totals().await.unwrap(),
        Totals { messages: 6, degraded: 1, message_bytes: 30, stored_bytes: 300 }
    );
    assert_eq!(catalog.claim_scrub(1).await.unwrap(), None);
    catalog.hasten_degraded_scrubs().await.unwrap();
    let claims = join_all((0..4).map(|_| catalog.claim_scrub(1))).await;
    assert_eq!(claims.into_iter().filter_map(Result::unwrap).collect::<Vec<_>>(), [id("ä")]);
}

async fn racing_writers_lose_nothing(catalog: &Catalog) {
    let outcomes = join_all((100..120).map(|version| put(catalog, "race", version))).await;
    let current = catalog.get(&id("race")).await.unwrap().unwrap().manifest.version;
    let displaced = outcomes
        .into_iter()
        .filter_map(|outcome| if let Outcome::Done(version) = outcome { version } else { None });
    let mut accounted: Vec<Version> = displaced.chain([current]).collect();
    accounted.sort();
    assert_eq!(accounted, (100..120).map(Version).collect::<Vec<_>>());

    let inject = async |seed: u64| {
        let (kind, mask, pattern) = Default::default();
        let add = move |faults: &mut Vec<Injection>| {
            faults.push(Injection { kind, mask, pattern, seed, codeword: None, extent: Extent::Rate(0.1) });
            true
        };
        catalog.change_faults(current, &add).await.unwrap()
    };
    assert_eq!(join_all((0..10).map(inject)).await, [true; 10]);
    assert_eq!(catalog.get(&id("race")).await.unwrap().unwrap().faults.len(), 10);

    let winners = join_all(["a", "b", "c"].map(|value| catalog.set_once("once", value))).await;
    let standing = catalog.settings().await.unwrap().remove("once").unwrap();
    assert!(winners.into_iter().all(|winner| winner.unwrap() == standing));
}

async fn conforms(address: &CatalogAddress) {
    let catalog = Catalog::open(address).await.unwrap();
    versions_replace_each_other(&catalog).await;
    leases_protect_versions(&catalog).await;
    ids_are_text_in_byte_order(&catalog).await;
    racing_writers_lose_nothing(&catalog).await;
    catalog.close().await;
    let reopened = Catalog::open(address).await.unwrap();
    assert_eq!(reopened.totals().await.unwrap().messages, 7);
    reopened.close().await;
}

#[tokio::test]
async fn sqlite_conforms() {
    let directory = tempfile::tempdir().unwrap();
    conforms(&CatalogAddress::Sqlite(directory.path().join("odd ?name#%41ä.db"))).await;
    assert!(directory.path().join("odd ?name#%41ä.db").exists());
}

#[tokio::test]
async fn postgres_conforms() {
    let Some(url) = crate::test_service("TANNERY_TEST_POSTGRES", "the conformance suite on PostgreSQL")
    else {
        return;
    };
    let (mut server, name) =
        (sqlx::PgConnection::connect(&url).await.unwrap(), format!("tannery_{}", Version::random()));
    server.execute(AssertSqlSafe(format!("CREATE DATABASE {name}"))).await.unwrap();
    let mut url: url::Url = url.parse().unwrap();
    url.set_path(&name);
    conforms(&CatalogAddress::Postgres(url)).await;
    server.execute(AssertSqlSafe(format!("DROP DATABASE {name} WITH (FORCE)"))).await.unwrap();
}
