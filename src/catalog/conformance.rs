//! What a catalog must do, on either database.

use std::result::Result;

use futures_util::future::join_all;
use sqlx::{AssertSqlSafe, Connection, Executor};

use super::*;
use crate::blob::faults::{Amount, Injection};
use crate::blob::{Manifest, Owner, ShardSet};
use crate::device::BlobName;
use crate::host::RealHost;
use crate::id::MessageId;

fn id(text: &str) -> MessageId {
    text.parse().unwrap()
}

async fn open(address: &CatalogAddress) -> Catalog {
    Catalog::open(address, Duration::from_secs(120), Arc::new(RealHost)).await.unwrap()
}

async fn announced_if(
    catalog: &Catalog,
    name: &str,
    version: u128,
    condition: &Condition,
) -> Option<NewBlob> {
    let id = id(name);
    let announcement = Announcement {
        blob: BlobName(version),
        homes: &[],
        owner: &Owner::Message(id.clone()),
        writers: &[Writer { id: &id, condition }],
    };
    let announced = catalog.announce(announcement, Terms { floor: 0, keep_until: 100 }).await.unwrap();
    let sequence = Some(announced.holds[0].then_some(announced.sequence)?);
    let manifest = Manifest { sequence, ..Manifest::example(name, BlobName(version)) };
    Some(NewBlob {
        entry: BlobEntry { manifest, stored_bytes: 50, damage: Damage::default() },
        hashes: (0..600u32).map(|chunk| blake3::hash(&chunk.to_le_bytes()).into()).collect(),
        vertex_hashes: Default::default(),
    })
}

async fn announced(catalog: &Catalog, name: &str, version: u128) -> NewBlob {
    announced_if(catalog, name, version, &Condition::default()).await.unwrap()
}

/// The blobs that the change retires.
async fn change(
    catalog: &Catalog,
    name: &str,
    condition: Condition,
    effect: Effect,
) -> Result<Vec<u128>, Denial> {
    let before = retired(catalog).await;
    let outcome: Outcome = catalog
        .change_name(
            &NameChange { id: id(name), condition, needs_bucket: false, effect },
            Terms { floor: 0, keep_until: 200 },
        )
        .await
        .unwrap();
    let after = retired(catalog).await;
    outcome.map(|_| after.into_iter().filter(|blob| !before.contains(blob)).collect())
}

async fn retired(catalog: &Catalog) -> Vec<u128> {
    catalog.blobs_in(BlobState::Retired, None).await.unwrap().iter().map(|row| row.name.0).collect()
}

async fn commit(catalog: &Catalog, blob: &NewBlob, condition: Condition) -> Result<Vec<u128>, Denial> {
    let effect = Effect::Write { parts: Vec::new(), last: blob.clone().into() };
    change(catalog, blob.entry.manifest.owner.message().unwrap().as_str(), condition, effect).await
}

async fn adopt(catalog: &Catalog, blob: &NewBlob) -> Option<u64> {
    let manifest = &blob.entry.manifest;
    let head = Head::of(manifest.owner.message().unwrap().clone(), manifest, &[]);
    let entry = Entry { head, faults: Vec::new(), extents: vec![ExtentEntry::whole(blob.entry.clone())] };
    catalog.adopt(&[blob], &[entry], (Ground::Plain, Terms::default())).await.unwrap()
}

/// Ships a segment that is on no device, and returns it with its contents.
async fn ship(catalog: &Catalog, restates: bool) -> (NewBlob, SegmentContents) {
    let shipment = catalog.shipment(restates).await.unwrap().unwrap();
    let name = BlobName::of_segment(shipment.state.attempt + 1, 0);
    let epoch = catalog.begin_segment(&shipment, name, &[]).await.unwrap().unwrap();
    assert_eq!(catalog.begin_segment(&shipment, name, &[]).await.unwrap(), None);
    let manifest = Manifest {
        owner: Owner::Log,
        role: Some(shipment.role(name)),
        epoch,
        ..Manifest::example("m", name)
    };
    let segment = NewBlob {
        entry: BlobEntry { manifest, stored_bytes: 1, damage: Damage::default() },
        hashes: Vec::new(),
        vertex_hashes: Default::default(),
    };
    assert!(catalog.commit_segment(&shipment, &segment).await.unwrap());
    (segment, serde_json::from_str(&shipment.to_json()).unwrap())
}

async fn put(catalog: &Catalog, name: &str, version: u128) -> Vec<u128> {
    commit(catalog, &announced(catalog, name, version).await, Condition::default()).await.unwrap()
}

async fn delete(catalog: &Catalog, name: &str, condition: Condition) -> Result<Vec<u128>, Denial> {
    change(
        catalog,
        name,
        condition,
        Effect::Delete { marker: VersionId(crate::name::random_bits()), marks_absent: false },
    )
    .await
}

async fn state(catalog: &Catalog, version: u128) -> Option<BlobState> {
    catalog.blob(BlobName(version)).await.unwrap().map(|row| row.state)
}

/// The number of messages with each profile, and the size of their shards.
async fn counts(catalog: &Catalog) -> Vec<(u64, u64)> {
    let mut counts: Vec<_> =
        catalog.tallies().await.unwrap().iter().map(|tally| (tally.messages, tally.stored_bytes)).collect();
    counts.retain(|&(messages, _)| messages > 0);
    counts.sort();
    counts
}

async fn versions_replace_each_other(catalog: &Catalog) {
    let first = announced(catalog, "m", 1).await;
    assert_eq!(catalog.get(&id("m")).await.unwrap(), None);
    assert_eq!(commit(catalog, &first, Condition::unchanged(None)).await, Ok(vec![]));
    assert_eq!(
        catalog.get(&id("m")).await.unwrap().unwrap().extents,
        [ExtentEntry::whole(first.entry.clone())]
    );
    assert!(announced_if(catalog, "m", 2, &Condition::unchanged(None)).await.is_none());
    catalog.abort(BlobName(1)).await.unwrap();
    assert_eq!(
        state(catalog, 1).await,
        Some(BlobState::Live),
        "a writer that missed the answer cannot undo its commit"
    );

    let stamp = catalog.stamp(&id("m"));
    assert_eq!(stamp.is_none(), catalog.is_shared());
    assert!(stamp.is_none_or(|stamp| catalog.is_unchanged_since(stamp)));
    assert_eq!(put(catalog, "m", 2).await, [1]);
    assert!(stamp.is_none_or(|stamp| !catalog.is_unchanged_since(stamp)));
    assert_eq!(catalog.get(&id("m")).await.unwrap().unwrap().head.sequence, 2);
    assert_eq!(catalog.hashes(BlobName(1), 250..520).await.unwrap(), first.hashes[250..520]);
    assert_eq!(delete(catalog, "m", Condition::new(|_| false)).await, Err(Denial::ConditionFailed));
    assert_eq!(delete(catalog, "m", Condition::default()).await, Ok(vec![2]));
    assert_eq!(delete(catalog, "m", Condition::default()).await, Ok(vec![]));
}

async fn only_evidence_retires_a_blob(catalog: &Catalog) {
    let upload = announced(catalog, "m", 3).await;
    assert_eq!(upload.entry.manifest.sequence(), 3, "it comes after every version that was deleted");
    for until in [300, 150] {
        catalog.keep(&[BlobName(2), BlobName(3)], until).await.unwrap();
    }
    let retired = catalog.blobs_in(BlobState::Retired, None).await.unwrap();
    assert_eq!(
        retired.iter().map(|row| (row.name.0, row.keep_until)).collect::<Vec<_>>(),
        [(1, 200), (2, 300)]
    );
    catalog.note_collected(&[BlobName(3)]).await.unwrap();
    assert_eq!(state(catalog, 3).await, Some(BlobState::Writing));
    catalog.abort(BlobName(3)).await.unwrap();
    assert_eq!(commit(catalog, &upload, Condition::default()).await, Err(Denial::TooLate));
    let released = async |release| {
        Vec::from_iter(catalog.released(None, release).await.unwrap().iter().map(|row| row.name.0))
    };
    assert_eq!((released(Release::Logged).await, released(Release::Deleted).await), (vec![3], vec![2, 3]));
    ship(catalog, false).await;
    assert_eq!(released(Release::Logged).await, [1, 2, 3]);
    catalog.note_collected(&[1, 2, 3].map(BlobName)).await.unwrap();
    let open = announced(catalog, "open", 29).await;
    let epoch = catalog.begin_epoch(false).await.unwrap();
    catalog.move_horizon(epoch).await.unwrap();
    assert_eq!(state(catalog, 1).await, Some(BlobState::Collected), "the horizon has passed an open write");
    catalog.abort(open.entry.name()).await.unwrap();
    catalog.note_collected(&[open.entry.name()]).await.unwrap();
    catalog.move_horizon(epoch).await.unwrap();
    assert_eq!((state(catalog, 1).await, state(catalog, 29).await), (None, Some(BlobState::Collected)));
    assert_eq!(adopt(catalog, &upload).await, None, "a blob from before the horizon was taken");
    assert!(catalog.hashes(BlobName(1), 0..1).await.is_err());
}

async fn strays_are_kept_taken_back_and_aged(catalog: &Catalog) {
    use StrayReason::*;
    put(catalog, "s", 4).await;
    catalog.advance_clock(Clock::Grace, Duration::ZERO, Duration::from_secs(5)).await.unwrap();
    catalog.advance_clock(Clock::Grace, Duration::ZERO, Duration::from_secs(99)).await.unwrap();
    let lost = announced(catalog, "s", 5).await;
    let stray = |version, reason| Stray {
        name: BlobName(version),
        reason,
        owner: Some(Owner::Message(id("s"))),
        predates_log: false,
        sequence: 4,
        is_kept: false,
        stored_bytes: 9,
        found_at: Duration::from_secs(5),
    };
    assert!(catalog.note_stray(&stray(5, Unacknowledged), Some(BlobState::Writing)).await.unwrap());
    assert!(catalog.note_stray(&stray(6, Unknown), None).await.unwrap());
    assert!(!catalog.note_stray(&stray(4, Unknown), None).await.unwrap());
    assert_eq!(catalog.strays(None).await.unwrap(), [stray(5, Unacknowledged), stray(6, Unknown)]);

    assert_eq!((adopt(catalog, &lost).await, adopt(catalog, &lost).await), (Some(1), None));
    let stalled = announced(catalog, "s", 8).await;
    put(catalog, "s", 7).await;
    assert_eq!(adopt(catalog, &stalled).await, Some(0), "an earlier write has displaced a later one");
    catalog.abort(BlobName(8)).await.unwrap();
    let counts = catalog.count_strays().await.unwrap();
    assert_eq!(
        Vec::from_iter(counts.iter().map(|count| (count.reason, count.blobs, count.stored_bytes))),
        [(Unknown, 1, 9)]
    );
    assert_eq!(delete(catalog, "s", Condition::default()).await, Ok(vec![6, 7]));
}

async fn only_an_empty_bucket_is_deleted(catalog: &Catalog) {
    put(catalog, "bucket/", 40).await;
    put(catalog, "bucket/key", 41).await;
    assert_eq!(delete(catalog, "bucket/", Condition::default()).await, Err(Denial::NotEmpty));
    assert_eq!(delete(catalog, "bucket/key", Condition::default()).await, Ok(vec![41]));
    assert_eq!(delete(catalog, "bucket/", Condition::default()).await, Ok(vec![40]));
}

async fn ids_are_text_in_byte_order(catalog: &Catalog) {
    let ids = ["%", "'; DROP TABLE messages; --", "B", "a", "a b", "ä"];
    for (version, id) in (10..).zip(ids.into_iter().rev()) {
        put(catalog, id, version).await;
    }
    let listed = async |after, limit| -> Vec<_> {
        catalog
            .list(Among::Current, (after, u64::MAX), limit)
            .await
            .unwrap()
            .into_iter()
            .map(|entry| entry.head.id)
            .collect()
    };
    assert_eq!(listed("", 100).await, ids.map(id));
    assert_eq!(listed("B\u{1}", 2).await, [id("a"), id("a b")]);

    catalog.note_damage(BlobName(10), &|_| Damage::missing(ShardSet(5))).await.unwrap();
    let unwell = catalog.tallies().await.unwrap().iter().find(|tally| tally.messages == 1).unwrap().profile;
    let (mut walk, mut on_device) = (catalog.walk_device(0).await.unwrap(), 0);
    while let Some(page) = catalog.next_on_device(&mut walk).await.unwrap() {
        on_device += page.len();
    }
    assert_eq!(on_device, ids.len() + 1, "the other is a segment");
    assert_eq!(counts(catalog).await, [(1, 50), (5, 250)]);
    assert_eq!(catalog.unclaimed_with(unwell, None).await.unwrap()[0].name, BlobName(10));
    let claims = join_all((0..4).map(|_| catalog.claim(BlobName(10), catalog.now() + 600))).await;
    assert_eq!(claims.into_iter().filter(|claim| *claim.as_ref().unwrap()).count(), 1);
    assert!(
        catalog.unclaimed_with(unwell, None).await.unwrap().is_empty()
            && catalog.next_due(Chore::Scrub, 1).await.unwrap().is_none()
    );
    catalog.note_done(Chore::Scrub, BlobName(10), 1).await.unwrap();
    assert_eq!(catalog.next_due(Chore::Scrub, 1).await.unwrap().unwrap().name, BlobName(10));
    assert!(catalog.next_due(Chore::Audit, 1).await.unwrap().is_none());
}

async fn racing_writers_lose_nothing(catalog: &Catalog) {
    join_all((100..240).map(|version| put(catalog, "race", version))).await;
    let Entry { head: current, extents, .. } = catalog.get(&id("race")).await.unwrap().unwrap();
    let mut accounted = [retired(catalog).await, vec![extents[0].blob.name().0]].concat();
    accounted.retain(|&blob| blob >= 100);
    accounted.sort();
    assert_eq!(accounted, (100..240).collect::<Vec<_>>());

    catalog.sum_up_tallies().await.unwrap();
    assert_eq!(catalog.fetch(sqlx::query("SELECT * FROM tallies")).await.unwrap().len(), 3);

    let inject = async |seed: u64| {
        let (kind, mask, pattern) = Default::default();
        let add = move |faults: &mut Vec<Injection>| {
            faults.push(Injection { kind, mask, pattern, seed, codeword: None, amount: Amount::Rate(0.1) });
            true
        };
        catalog.change_faults(&current, &add).await.unwrap()
    };
    assert_eq!(join_all((0..10).map(inject)).await, [true; 10]);
    assert_eq!(catalog.get(&id("race")).await.unwrap().unwrap().faults.len(), 10);
}

/// Changes come between the pages of the checkpoint, on both sides of where it stands.
async fn a_replay_gives_what_a_checkpoint_and_the_changes_beside_it_say(catalog: &Catalog) {
    let long = |version: u128| Manifest {
        metadata: [("note".into(), "n".repeat(300_000))].into(),
        ..Manifest::example(&format!("long-{}", version % 20), BlobName(version))
    };
    let put_long = async |version: u128| {
        let mut blob = announced(catalog, &format!("long-{}", version % 20), version).await;
        blob.entry.manifest = Manifest { sequence: blob.entry.manifest.sequence, ..long(version) };
        commit(catalog, &blob, Condition::default()).await.unwrap();
    };
    join_all((1000..1020).map(put_long)).await;
    ship(catalog, false).await;
    let mut segments = Vec::new();
    while catalog.log_state().await.unwrap().unwrap().checkpoint.is_none() {
        let round = segments.len() as u128;
        put_long(if round.is_multiple_of(2) { 900 + round } else { 2019 - round }).await;
        let edit: Edit =
            Arc::new(move |attributes| attributes.tags = [("round".into(), round.to_string())].into());
        let amend = Effect::Amend { which: Which::Current, edit, bypasses_governance: false };
        change(catalog, "long-17", Condition::default(), amend).await.unwrap();
        delete(catalog, &format!("long-{}", 8 + round), Condition::default()).await.unwrap();
        segments.push(ship(catalog, true).await);
    }
    assert!(segments.len() >= 3);
    let all = async || {
        let entries =
            join_all((0..20).map(async |name| catalog.get(&id(&format!("long-{name}"))).await.unwrap()))
                .await;
        (entries, catalog.hashes(BlobName(1017), 0..600).await.unwrap())
    };
    let (before, state) = (all().await, catalog.log_state().await.unwrap().unwrap());
    put(catalog, "long-17", 3000).await;
    let mut replay = catalog.begin_replay(&state, true).await.unwrap().unwrap();
    for (segment, contents) in segments {
        replay.apply(&segment, contents).await.unwrap();
    }
    assert!(replay.finish().await.unwrap().is_some());
    assert!(all().await == before);
}

async fn conforms(address: &CatalogAddress) {
    let catalog = open(address).await;
    versions_replace_each_other(&catalog).await;
    only_evidence_retires_a_blob(&catalog).await;
    strays_are_kept_taken_back_and_aged(&catalog).await;
    only_an_empty_bucket_is_deleted(&catalog).await;
    ids_are_text_in_byte_order(&catalog).await;
    racing_writers_lose_nothing(&catalog).await;
    catalog.close().await;
    let reopened = open(address).await;
    assert_eq!(counts(&reopened).await, [(1, 50), (6, 300)]);
    a_replay_gives_what_a_checkpoint_and_the_changes_beside_it_say(&reopened).await;
    reopened.close().await;
}

/// Fills the first schema with the rows of the format-1 fixture, and with a loose version of each kind.
async fn migrates(address: &CatalogAddress, steps: migrations::Migrations) {
    let copy = tempfile::tempdir().unwrap();
    std::fs::copy(
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1/catalog.db"),
        copy.path().join("db"),
    )
    .unwrap();
    let fixture = super::dial::Dialer::new(&CatalogAddress::Sqlite(copy.path().join("db"))).unwrap();
    let mut fixture = fixture.dial().await.unwrap();
    let mut old = super::dial::Dialer::new(address).unwrap().dial().await.unwrap();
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
        let expected = Entry {
            head: Head::of(id(name), &blob.manifest, &[]),
            faults: serde_json::from_str(faults).unwrap(),
            extents: vec![ExtentEntry::whole(blob)],
        };
        assert_eq!(catalog.get(&id(name)).await.unwrap(), Some(expected));
    }
    let states = join_all([1, 2, 3].map(|version| state(&catalog, version))).await;
    assert_eq!(
        states,
        [BlobState::Retired, BlobState::Stray(StrayReason::Superseded), BlobState::Writing].map(Some)
    );
    assert_eq!((rows.len(), catalog.hashes(BlobName(2), 0..1).await.unwrap()), (2, vec![[7; 32]]));
    catalog.close().await;
}

#[tokio::test]
async fn sqlite_conforms_and_migrates() {
    let directory = tempfile::tempdir().unwrap();
    conforms(&CatalogAddress::Sqlite(directory.path().join("odd ?name#%41ä.db"))).await;
    assert!(directory.path().join("odd ?name#%41ä.db").exists());
    migrates(&CatalogAddress::Sqlite(directory.path().join("old.db")), migrations::SQLITE).await;
}

#[tokio::test]
async fn postgres_conforms_and_migrates_whatever_its_defaults() {
    let Some(url) = crate::test_service("TANNERY_TEST_POSTGRES", "the conformance suite on PostgreSQL")
    else {
        return;
    };
    let mut server = sqlx::PgConnection::connect(&url).await.unwrap();
    for is_old in [false, true] {
        let (name, mut url) =
            (format!("tannery_{}", BlobName::for_new_blob()), url.parse::<url::Url>().unwrap());
        server.execute(AssertSqlSafe(format!("CREATE DATABASE {name}"))).await.unwrap();
        for default in ["synchronous_commit = off", "default_transaction_isolation = serializable"] {
            server.execute(AssertSqlSafe(format!("ALTER DATABASE {name} SET {default}"))).await.unwrap();
        }
        url.set_path(&name);
        let address = CatalogAddress::Postgres(url);
        if is_old {
            migrates(&address, migrations::POSTGRES).await
        } else {
            conforms(&address).await
        }

        let catalog = open(&address).await;
        let show = sqlx::query(
            "SELECT current_setting('synchronous_commit') || ', ' || current_setting('transaction_isolation')",
        );
        let pinned = catalog.begin().await.unwrap().fetch(show).await.unwrap();
        assert_eq!(pinned[0].get::<&str, _>(0), "on, read committed");
        server.execute(AssertSqlSafe(format!("DROP DATABASE {name} WITH (FORCE)"))).await.unwrap();
    }
}
