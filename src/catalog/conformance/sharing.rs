//! Versions that share a blob, and changes that share a transaction.

use futures_util::future::join3;

use super::*;

fn fresh_version() -> VersionId {
    VersionId(crate::name::random_bits())
}

async fn copy(catalog: &Tables, source: &Entry, name: &str) -> Result<Vec<u128>, Denial> {
    let head = Head { id: id(name), version: fresh_version(), ..source.head.clone() };
    let assembly = Assembly { head, blobs: vec![source.extents[0].blob.clone()], ends_upload: false };
    change(catalog, name, Condition::default(), Effect::Assemble(assembly.into())).await
}

pub async fn a_blob_is_live_for_exactly_as_long_as_a_version_uses_it(catalog: &Tables) {
    let end = async |name| delete(catalog, name, Condition::default()).await.unwrap();
    for blob in 5000..5030 {
        put(catalog, "source", blob).await;
        let source = catalog.names.get(&id("source")).await.unwrap().unwrap();
        copy(catalog, &source, "first").await.unwrap();
        let (late, ..) = join3(copy(catalog, &source, "second"), end("source"), end("first")).await;
        assert_eq!(state(catalog, blob).await == Some(BlobState::Live), late.is_ok(), "{late:?}");
        end("second").await;
        assert_eq!(state(catalog, blob).await, Some(BlobState::Retired));
        assert_eq!(copy(catalog, &source, "second").await, Err(Denial::TooLate));
    }
}

pub async fn many_changes_in_one_call_act_as_they_would_in_turn(catalog: &Tables) {
    put(catalog, "one", 6000).await;
    put(catalog, "two", 6001).await;
    let version = catalog.names.get(&id("two")).await.unwrap().unwrap().head.version;
    let hide = || Effect::Delete { marker: fresh_version(), marks_absent: false };
    let remove = || Effect::Remove {
        which: Which::Exactly(version),
        bypasses_governance: false,
        spares_current: false,
    };
    let request = |name, holds: bool, effect| NameChange {
        id: id(name),
        condition: Condition::new(move |_| holds),
        needs_bucket: false,
        effect,
    };
    let requests = [
        request("one", false, hide()),
        request("one", true, remove()),
        request("two", true, remove()),
        request("one", true, hide()),
        request("two", true, remove()),
        request("one", true, hide()),
    ];
    let outcomes = catalog.names.change_names(&requests, Terms::default()).await.unwrap();
    assert_eq!(
        Vec::from_iter(outcomes.into_iter().map(|outcome| outcome.map(|changed| changed.had_version))),
        [Err(Denial::ConditionFailed), Ok(false), Ok(true), Ok(true), Ok(false), Ok(false)]
    );
    assert_eq!([state(catalog, 6000).await, state(catalog, 6001).await], [Some(BlobState::Retired); 2]);
}
