//! What a catalog must do, on either database.

mod migration;
mod sharing;

use std::result::Result;

use futures_util::future::join_all;
use migration::migrates;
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

struct Tables {
    names: NameTable,
    blobs: BlobTable,
    log: LogTable,
    surveys: SurveyTable,
    faults: FaultTable,
}

impl std::ops::Deref for Tables {
    type Target = BlobTable;

    fn deref(&self) -> &BlobTable {
        &self.blobs
    }
}

async fn open(address: &CatalogAddress) -> Tables {
    let catalog = &Catalog::open(address, Duration::from_secs(120), Arc::new(RealHost)).await.unwrap();
    Tables {
        names: NameTable::of(catalog),
        blobs: BlobTable::of(catalog),
        log: LogTable::of(catalog),
        surveys: SurveyTable::of(catalog),
        faults: FaultTable::of(catalog),
    }
}

async fn announced_if(catalog: &Tables, name: &str, version: u128, condition: &Condition) -> Option<NewBlob> {
    let id = id(name);
    let announcement = Announcement {
        blob: BlobName(version),
        homes: &[],
        owner: &Owner::Message(id.clone()),
        writers: &[Writer { id: &id, condition }],
    };
    let announced = catalog.names.announce(announcement, Terms { floor: 0, keep_until: 100 }).await.unwrap();
    let sequence = Some(announced.holds[0].then_some(announced.sequence)?);
    let manifest = Manifest { sequence, ..Manifest::example(name, BlobName(version)) };
    Some(NewBlob {
        entry: BlobEntry { manifest, stored_bytes: 50, damage: Damage::default() },
        hashes: (0..600u32).map(|chunk| blake3::hash(&chunk.to_le_bytes()).into()).collect(),
        vertex_hashes: Default::default(),
    })
}

async fn announced(catalog: &Tables, name: &str, version: u128) -> NewBlob {
    announced_if(catalog, name, version, &Condition::default()).await.unwrap()
}

/// The blobs that the change retires.
async fn change(
    catalog: &Tables,
    name: &str,
    condition: Condition,
    effect: Effect,
) -> Result<Vec<u128>, Denial> {
    let before = retired(catalog).await;
    let outcome: Outcome = catalog
        .names
        .change_names(
            &[NameChange { id: id(name), condition, needs_bucket: false, effect }],
            Terms { floor: 0, keep_until: 200 },
        )
        .await
        .unwrap()
        .remove(0);
    let after = retired(catalog).await;
    outcome.map(|_| after.into_iter().filter(|blob| !before.contains(blob)).collect())
}

async fn retired(catalog: &Tables) -> Vec<u128> {
    catalog.blobs_in(BlobState::Retired, None).await.unwrap().iter().map(|row| row.name.0).collect()
}

async fn commit(catalog: &Tables, blob: &NewBlob, condition: Condition) -> Result<Vec<u128>, Denial> {
    let effect = Effect::Write(blob.clone().into());
    change(catalog, blob.entry.manifest.owner.message().unwrap().as_str(), condition, effect).await
}

async fn adopt(catalog: &Tables, blob: &NewBlob) -> Option<u64> {
    let manifest = &blob.entry.manifest;
    let head = Head::of(manifest.owner.message().unwrap().clone(), manifest);
    let entry = Entry { head, extents: vec![ExtentEntry::whole(blob.entry.clone())] };
    catalog.surveys.adopt(&[blob], &[entry], (Ground::Plain, Terms::default())).await.unwrap()
}

/// Ships a segment that is on no device, and returns it with its contents.
async fn ship(catalog: &Tables, restates: bool) -> (NewBlob, SegmentContents) {
    let shipment = catalog.log.shipment(restates).await.unwrap().unwrap();
    let name = BlobName::of_segment(shipment.state.attempt + 1, 0);
    let epoch = catalog.log.begin_segment(&shipment, name, &[], false).await.unwrap().unwrap();
    assert_eq!(catalog.log.begin_segment(&shipment, name, &[], false).await.unwrap(), None);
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
    assert!(catalog.log.commit_segment(&shipment, &segment).await.unwrap());
    (segment, serde_json::from_str(&shipment.to_json()).unwrap())
}

async fn put(catalog: &Tables, name: &str, version: u128) -> Vec<u128> {
    commit(catalog, &announced(catalog, name, version).await, Condition::default()).await.unwrap()
}

async fn delete(catalog: &Tables, name: &str, condition: Condition) -> Result<Vec<u128>, Denial> {
    change(
        catalog,
        name,
        condition,
        Effect::Delete { marker: VersionId(crate::name::random_bits()), marks_absent: false },
    )
    .await
}

async fn state(catalog: &Tables, version: u128) -> Option<BlobState> {
    catalog.blob(BlobName(version)).await.unwrap().map(|row| row.state)
}

/// The number of messages with each profile, and the size of their shards.
async fn counts(catalog: &Tables) -> Vec<(u64, u64)> {
    let mut counts: Vec<_> =
        catalog.tallies().await.unwrap().iter().map(|tally| (tally.messages, tally.stored_bytes)).collect();
    counts.retain(|&(messages, _)| messages > 0);
    counts.sort();
    counts
}

async fn versions_replace_each_other(catalog: &Tables) {
    let first = announced(catalog, "m", 1).await;
    assert_eq!(catalog.names.get(&id("m")).await.unwrap(), None);
    assert_eq!(commit(catalog, &first, Condition::unchanged(None)).await, Ok(vec![]));
    assert_eq!(
        catalog.names.get(&id("m")).await.unwrap().unwrap().extents,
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
    assert_eq!(catalog.names.get(&id("m")).await.unwrap().unwrap().head.sequence, 2);
    assert_eq!(catalog.hashes(BlobName(1), 250..520).await.unwrap(), first.hashes[250..520]);
    assert_eq!(delete(catalog, "m", Condition::new(|_| false)).await, Err(Denial::ConditionFailed));
    assert_eq!(delete(catalog, "m", Condition::default()).await, Ok(vec![2]));
    assert_eq!(delete(catalog, "m", Condition::default()).await, Ok(vec![]));
}

async fn only_evidence_retires_a_blob(catalog: &Tables) {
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
    let epoch = catalog.surveys.begin_epoch(false).await.unwrap();
    catalog.surveys.move_horizon(epoch).await.unwrap();
    assert_eq!(state(catalog, 1).await, Some(BlobState::Collected), "the horizon has passed an open write");
    catalog.abort(open.entry.name()).await.unwrap();
    catalog.note_collected(&[open.entry.name()]).await.unwrap();
    catalog.surveys.move_horizon(epoch).await.unwrap();
    assert_eq!((state(catalog, 1).await, state(catalog, 29).await), (None, Some(BlobState::Collected)));
    assert_eq!(adopt(catalog, &upload).await, None, "a blob from before the horizon was taken");
    assert!(catalog.hashes(BlobName(1), 0..1).await.is_err());
}

async fn strays_are_kept_taken_back_and_aged(catalog: &Tables) {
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
    assert!(catalog.surveys.note_stray(&stray(5, Unacknowledged), Some(BlobState::Writing)).await.unwrap());
    assert!(catalog.surveys.note_stray(&stray(6, Unknown), None).await.unwrap());
    assert!(!catalog.surveys.note_stray(&stray(4, Unknown), None).await.unwrap());
    assert_eq!(catalog.surveys.strays(None).await.unwrap(), [stray(5, Unacknowledged), stray(6, Unknown)]);

    assert_eq!((adopt(catalog, &lost).await, adopt(catalog, &lost).await), (Some(1), None));
    let stalled = announced(catalog, "s", 8).await;
    put(catalog, "s", 7).await;
    assert_eq!(adopt(catalog, &stalled).await, Some(0), "an earlier write has displaced a later one");
    catalog.abort(BlobName(8)).await.unwrap();
    let counts = catalog.surveys.count_strays().await.unwrap();
    assert_eq!(
        Vec::from_iter(counts.iter().map(|count| (count.reason, count.blobs, count.stored_bytes))),
        [(Unknown, 1, 9)]
    );
    assert_eq!(delete(catalog, "s", Condition::default()).await, Ok(vec![6, 7]));
}

async fn only_an_empty_bucket_is_deleted(catalog: &Tables) {
    put(catalog, "bucket/", 40).await;
    put(catalog, "bucket/key", 41).await;
    assert_eq!(delete(catalog, "bucket/", Condition::default()).await, Err(Denial::NotEmpty));
    assert_eq!(delete(catalog, "bucket/key", Condition::default()).await, Ok(vec![41]));
    assert_eq!(delete(catalog, "bucket/", Condition::default()).await, Ok(vec![40]));
}

async fn ids_are_text_in_byte_order(catalog: &Tables) {
    let ids = ["%", "'; DROP TABLE messages; --", "B", "a", "a b", "ä"];
    for (version, id) in (10..).zip(ids.into_iter().rev()) {
        put(catalog, id, version).await;
    }
    let listed = async |after, limit| -> Vec<_> {
        catalog
            .names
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

async fn racing_writers_lose_nothing(catalog: &Tables) {
    join_all((100..240).map(|version| put(catalog, "race", version))).await;
    let Entry { head: current, extents, .. } = catalog.names.get(&id("race")).await.unwrap().unwrap();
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
        catalog.faults.change_faults(&current, &add).await.unwrap()
    };
    assert_eq!(join_all((0..10).map(inject)).await, [true; 10]);
    assert_eq!(catalog.faults.faults(current.version).await.unwrap().len(), 10);
}

/// Changes come between the pages of the checkpoint, on both sides of where it stands.
async fn a_replay_gives_what_a_checkpoint_and_the_changes_beside_it_say(catalog: &Tables) {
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
    while catalog.log.log_state().await.unwrap().unwrap().checkpoint.is_none() {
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
        let entries = join_all(
            (0..20).map(async |name| catalog.names.get(&id(&format!("long-{name}"))).await.unwrap()),
        )
        .await;
        (entries, catalog.hashes(BlobName(1017), 0..600).await.unwrap())
    };
    let (before, state) = (all().await, catalog.log.log_state().await.unwrap().unwrap());
    put(catalog, "long-17", 3000).await;
    let mut replay = catalog.log.begin_replay(&state, true).await.unwrap().unwrap();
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
    sharing::a_blob_is_live_for_exactly_as_long_as_a_version_uses_it(&reopened).await;
    sharing::many_changes_in_one_call_act_as_they_would_in_turn(&reopened).await;
    reopened.close().await;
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
        let address = CatalogAddress::Postgres(vec![url]);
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
