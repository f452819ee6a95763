//! `write_with` and its holds.

use std::convert::Infallible;

use cascache::{Cache, WriteError, WriteOutcome};
use tokio::task::JoinHandle;

use crate::rig::{Gate, Rig, SECOND};

/// Starts a write, and returns once it has committed and is held before its invalidation.
async fn committed_write(
    rig: &Rig,
    cache: &Cache<u32>,
    keys: &'static [&str],
) -> (Gate, JoinHandle<u32>) {
    let db = rig.db.clone();
    let cache = cache.clone();
    let gate = Gate::default();
    let held = gate.clone();
    let write = async move {
        cache
            .write_many_with(keys, || held.hold(async { Ok::<_, Infallible>(db.commit()) }))
            .await
            .unwrap()
    };
    let task = tokio::spawn(write);
    gate.reached().await;
    (gate, task)
}

async fn is_cacheable(rig: &Rig, cache: &Cache<u32>, key: &str) -> bool {
    rig.db.read(cache, key).await;
    cache.get(key).await.unwrap().is_some()
}

pub(super) async fn a_held_key_is_loaded_and_never_stored(rig: Rig) {
    let a = rig.cache().await;
    let b = rig.cache().await;
    rig.db.read(&a, "x").await;
    let late = rig.db.held_read(&a, "y").await;
    let (gate, write) = committed_write(&rig, &b, &["x", "y"]).await;
    late.release().await;
    for key in ["x", "y"] {
        assert_eq!(rig.db.read(&a, key).await, 1);
        let version = a.snapshot_version(key).await.unwrap();
        assert_eq!(a.set_if_version(key, 1, version).await.unwrap(), WriteOutcome::VersionMismatch);
        assert_eq!(a.get(key).await.unwrap(), None);
    }
    gate.open();
    assert_eq!(write.await.unwrap(), 1);
    assert!(is_cacheable(&rig, &a, "x").await);
}

pub(super) async fn an_unfinished_write_keeps_its_hold_until_it_expires(rig: Rig) {
    let builder = rig.builder().hold_ttl(100 * SECOND);
    let cache = rig.build(builder).await;
    rig.db.read(&cache, "cancelled").await;
    let (_, write) = committed_write(&rig, &cache, &["cancelled"]).await;
    write.abort();
    write.await.unwrap_err();
    let failed = cache.write_with("failed", || async { Err::<(), _>("timed out") }).await;
    assert!(matches!(failed, Err(WriteError::Write("timed out"))));
    assert_eq!(rig.db.read(&cache, "cancelled").await, 1);

    for (seconds, cacheable) in [(60, false), (41, true)] {
        rig.advance(seconds * SECOND);
        for key in ["cancelled", "failed"] {
            assert_eq!(is_cacheable(&rig, &cache, key).await, cacheable);
        }
    }
    let refused = cache.write_with("", || async { Err::<(), _>("ran") }).await;
    assert!(matches!(refused, Err(WriteError::NotStarted(_))));
}

pub(super) async fn holds_are_independent(rig: Rig) {
    let a = rig.cache().await;
    let b = rig.cache().await;
    let (gate, slow) = committed_write(&rig, &a, &["k"]).await;
    b.write_with("k", || async { Ok::<_, Infallible>(()) }).await.unwrap();
    b.invalidate("k").await.unwrap();
    b.clear().await.unwrap();
    assert!(!is_cacheable(&rig, &b, "k").await);
    gate.open();
    slow.await.unwrap();
    assert!(is_cacheable(&rig, &b, "k").await);
}

pub(super) async fn a_write_that_outlasts_its_hold_stores_nothing_in_its_process(rig: Rig) {
    let a = rig.cache().await;
    let b = rig.cache().await;
    let write = || async {
        rig.advance(11 * SECOND);
        assert!(!is_cacheable(&rig, &b, "k").await);
        Ok::<_, Infallible>(rig.db.commit())
    };
    let row = a.write_with("k", write).await.unwrap();
    assert!(is_cacheable(&rig, &b, "k").await);
    assert_eq!(rig.db.read(&b, "k").await, row);
}
