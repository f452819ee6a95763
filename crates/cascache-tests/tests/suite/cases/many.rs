//! Many keys at once.

use std::collections::HashMap;
use std::convert::Infallible;

use cascache::hooks::EventKind;
use cascache::{BatchOutcome, WriteOutcome};

use crate::rig::{Rig, Topology, keys};

pub(super) async fn batches_of_any_size_work(rig: Rig) {
    let cache = rig.cache().await;
    for count in [0, 1, 2, 10_000] {
        let distinct = keys(count);
        let keys: Vec<_> = distinct.iter().chain(&distinct[..count.min(5)]).collect();
        assert_eq!(cache.get_many(&keys).await.unwrap().missing, distinct);
        let own_number = |key: String| (key.clone(), key[4..].parse().unwrap());
        let load = |missing: Vec<String>| async move {
            Ok::<_, Infallible>(missing.into_iter().map(own_number))
        };
        let expected: HashMap<_, u32> = distinct.iter().cloned().map(own_number).collect();
        assert!(cache.get_or_load_many(&keys, load).await.unwrap() == expected);
        assert!(cache.get_many(&keys).await.unwrap().found == expected);
        cache.invalidate_many(&keys).await.unwrap();
        assert!(cache.get_many(&keys).await.unwrap().found.is_empty());
    }
}

pub(super) async fn the_loader_gets_only_what_is_missing(rig: Rig) {
    let cache = rig.cache().await;
    rig.db.read(&cache, "cached").await;
    let mut calls = Vec::new();
    let load = |missing| {
        calls.push(missing);
        async { Ok::<_, Infallible>(["new", "unasked", "cached"].map(|key| (key.to_owned(), 5))) }
    };
    let rows = cache.get_or_load_many(&["no row", "cached", "new", "no row"], load).await.unwrap();
    assert_eq!(calls, [["no row", "new"]]);
    assert_eq!(rows, HashMap::from([("cached".into(), 0), ("new".into(), 5)]));
    let lookup = cache.get_many(&["unasked", "new", "no row", "cached"]).await.unwrap();
    assert_eq!((lookup.found, lookup.missing), (rows, vec!["unasked".into(), "no row".into()]));
}

pub(super) async fn a_batch_write_reports_on_each_key(rig: Rig) {
    let cache = rig.cache().await;
    let versions = cache.snapshot_versions(&["fresh", "stale"]).await.unwrap();
    cache.invalidate("stale").await.unwrap();
    let keys = ["fresh", "stale", "unversioned", ""];
    let report =
        cache.set_if_versions(keys.map(|key| (key.to_owned(), 1)), &versions).await.unwrap();
    let stored = Some(WriteOutcome::Stored);
    let mismatch = Some(WriteOutcome::VersionMismatch);
    assert_eq!(
        keys.map(|key| report.outcomes[key].clone().ok()),
        [stored, mismatch, mismatch, None]
    );
    let has_batches =
        matches!(rig.topology, Topology::Local(Some(_)) | Topology::RedisBytes(Some(_)));
    assert_eq!(
        report.batch,
        if has_batches { BatchOutcome::FellBack } else { BatchOutcome::Unused }
    );
    assert_eq!(cache.get_many(&keys[..3]).await.unwrap().missing, ["stale", "unversioned"]);
}

pub(super) async fn similar_sets_stay_apart(rig: Rig) {
    let cache = rig.cache().await;
    cache.get_or_load_many(&["a,b", "c"], |keys| rig.db.load_many(keys)).await.unwrap();
    for set in [&["a", "b"][..], &["a", "b,c"], &["a,", "bc"]] {
        assert_eq!(cache.get_many(set).await.unwrap().missing, set);
    }
}

pub(super) async fn clear_spares_other_namespaces(rig: Rig) {
    let mut caches = Vec::new();
    for suffix in ["***", "[a]", "{a}", "\\aa", "aaa"] {
        let cache = rig.build(rig.builder_in(&format!("{}{suffix}", rig.namespace))).await;
        cache.get_or_load_many(&keys(20), |keys| rig.db.load_many(keys)).await.unwrap();
        caches.push(cache);
    }
    for cache in caches {
        assert_eq!(cache.get_many(&keys(20)).await.unwrap().found.len(), 20);
        cache.clear().await.unwrap();
        assert_eq!(cache.get_many(&keys(20)).await.unwrap().found.len(), 0);
    }
}

pub(super) async fn a_row_under_another_spelling_is_an_event(rig: Rig) {
    let cache = rig.cache().await;
    let db = &rig.db;
    let rows = |keys: &'static [&str]| {
        move |_| db.load_many(keys.iter().map(|key| key.to_string()).collect())
    };
    cache.get_or_load_many(&["a", "no row"], rows(&["a"])).await.unwrap();
    cache.get_or_load_many(&["b"], rows(&["b", "more"])).await.unwrap();
    assert_eq!(rig.events.count(EventKind::Uncacheable), 0);

    let found = cache.get_or_load_many(&["c", "AB-1"], rows(&["c", "ab-1"])).await.unwrap();
    let event = rig.events.events().pop().unwrap();
    assert_eq!((found.len(), event.kind(), event.key()), (1, EventKind::Uncacheable, Some("AB-1")));
}
