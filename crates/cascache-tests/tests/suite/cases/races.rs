//! The late writer, in all its forms.

use std::convert::Infallible;

use cascache::WriteOutcome;
use cascache::hooks::EventKind;
use tokio::join;

use crate::rig::{Gate, Rig, SECOND, Topology};

pub(super) async fn a_value_is_served_until_it_is_invalidated(rig: Rig) {
    let a = rig.cache().await;
    let b = rig.cache().await;
    assert_eq!(a.get("k").await.unwrap(), None);
    let version = a.snapshot_version("k").await.unwrap();
    assert_eq!(b.snapshot_version("k").await.unwrap(), version);
    assert_eq!(a.set_if_version("k", 7, version.clone()).await.unwrap(), WriteOutcome::Stored);
    assert_eq!(rig.db.read(&a, "k").await, 7);
    let stats = a.stats();
    assert_eq!((stats.hits, stats.misses, stats.loads, stats.errors), (1, 1, 0, 0));

    b.invalidate("k").await.unwrap();
    assert_eq!(a.get("k").await.unwrap(), None);
    assert_ne!(a.snapshot_version("k").await.unwrap(), version);
    assert_eq!(a.set_if_version("k", 7, version).await.unwrap(), WriteOutcome::VersionMismatch);
}

pub(super) async fn a_late_fill_is_refused(rig: Rig) {
    let a = rig.cache().await;
    let b = rig.cache().await;
    let late = rig.db.held_read(&a, "k").await;
    rig.db.commit();
    b.invalidate("k").await.unwrap();
    assert_eq!(late.release().await, 0);
    assert_eq!((a.get("k").await.unwrap(), b.get("k").await.unwrap()), (None, None));
    assert_eq!((rig.events.count(EventKind::FillLost), a.stats().refused_fills), (1, 1));
}

pub(super) async fn a_late_not_found_is_refused(rig: Rig) {
    let cache = rig.build::<Option<u32>>(rig.builder()).await;
    let gate = Gate::default();
    let read = cache.get_or_load("k", || gate.hold(async { Ok::<_, Infallible>(None) }));
    let insert = async {
        gate.reached().await;
        cache.invalidate("k").await.unwrap();
        gate.open();
    };
    assert_eq!(join!(read, insert).0, Ok(None));
    assert_eq!(cache.get("k").await.unwrap(), None);
}

pub(super) async fn a_late_batch_fill_is_refused(rig: Rig) {
    let a = rig.cache().await;
    let b = rig.cache().await;
    let gate = Gate::default();
    let read = a.get_or_load_many(&["x", "y"], |keys| gate.hold(rig.db.load_many(keys)));
    let write = async {
        gate.reached().await;
        b.invalidate("y").await.unwrap();
        gate.open();
    };
    assert_eq!(join!(read, write).0.unwrap().len(), 2);
    assert_eq!(a.get_many(&["x", "y"]).await.unwrap().missing, ["y"]);
}

pub(super) async fn a_late_fill_is_refused_after_clear(rig: Rig) {
    let a = rig.cache().await;
    let b = rig.cache().await;
    rig.db.read(&a, "cached").await;
    let late = rig.db.held_read(&a, "loading").await;
    b.clear().await.unwrap();
    late.release().await;
    assert_eq!(a.get_many(&["cached", "loading"]).await.unwrap().missing.len(), 2);
}

pub(super) async fn a_caller_after_an_invalidation_gets_the_new_row(rig: Rig) {
    let a = rig.cache().await;
    let b = rig.cache().await;
    for (key, old_finishes_first) in [("x", true), ("y", false)] {
        let old = rig.db.held_read(&a, key).await;
        let row = rig.db.commit();
        b.invalidate(key).await.unwrap();
        let new = rig.db.held_read(&a, key).await;
        let rows = if old_finishes_first {
            (old.release().await, new.release().await)
        } else {
            let new = new.release().await;
            (old.release().await, new)
        };
        assert_eq!(rows, (row - 1, row));
        assert_eq!(a.get(key).await.unwrap(), Some(row));
    }
}

pub(super) async fn a_lost_version_matches_nothing(rig: Rig) {
    let cache = rig.cache().await;
    let before = cache.snapshot_version("k").await.unwrap();
    cache.invalidate("k").await.unwrap();
    assert_eq!(cache.set_if_version("k", 0, before).await.unwrap(), WriteOutcome::VersionMismatch);
    let after = cache.snapshot_version("k").await.unwrap();
    rig.advance(61 * SECOND);
    assert_eq!(cache.set_if_version("k", 0, after).await.unwrap(), WriteOutcome::VersionMismatch);
}

pub(super) async fn a_version_is_good_for_its_own_key_only(rig: Rig) {
    let cache = rig.cache().await;
    let versions = cache.snapshot_versions(&["x", "y"]).await.unwrap();
    let outcome = cache.set_if_version("x", 0, versions["y"].clone()).await.unwrap();
    assert_eq!(outcome, WriteOutcome::VersionMismatch);
}

pub(super) async fn a_disabled_cache_still_invalidates(rig: Rig) {
    let enabled = rig.cache().await;
    let disabled = rig.build(rig.builder().enabled(false)).await;
    assert!(enabled.is_enabled() && !disabled.is_enabled());
    rig.db.read(&enabled, "k").await;
    assert_eq!(disabled.get("k").await.unwrap(), None);
    let version = disabled.snapshot_version("k").await.unwrap();
    assert_eq!(disabled.set_if_version("k", 9, version).await.unwrap(), WriteOutcome::Disabled);
    let row = rig.db.commit();
    assert_eq!(rig.db.read(&disabled, "k").await, row);
    assert_eq!(enabled.get("k").await.unwrap(), Some(0));

    disabled.invalidate("k").await.unwrap();
    if !matches!(rig.topology, Topology::Memory) {
        assert_eq!(enabled.get("k").await.unwrap(), None);
    }
}
