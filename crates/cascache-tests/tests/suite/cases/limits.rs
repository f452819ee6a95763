//! TTLs, sizes, names and the end of a cache.

use std::convert::Infallible;
use std::time::Duration;

use cascache::hooks::{EventKind, Reason};
use cascache::{ErrorKind, WriteOutcome};

use crate::rig::{Rig, SECOND, Topology, assert_says};

pub(super) async fn values_expire(rig: Rig) {
    let cache = rig.cache().await;
    rig.db.read(&cache, "default").await;
    let version = cache.snapshot_version("long").await.unwrap();
    cache.set_if_version_with_ttl("long", 1, version, 3_600 * SECOND).await.unwrap();
    for (seconds, missing) in
        [(560, vec![]), (41, vec!["default"]), (3_000, vec!["default", "long"])]
    {
        rig.advance(seconds * SECOND);
        assert_eq!(cache.get_many(&["default", "long"]).await.unwrap().missing, missing);
    }
}

pub(super) async fn extreme_ttls_are_harmless(rig: Rig) {
    let cache = rig.cache().await;
    for (key, ttl) in
        [("zero", Duration::ZERO), ("tiny", Duration::from_nanos(1)), ("huge", Duration::MAX)]
    {
        let version = cache.snapshot_version(key).await.unwrap();
        assert_eq!(
            cache.set_if_version_with_ttl(key, 1, version, ttl).await.unwrap(),
            WriteOutcome::Stored
        );
    }
    rig.advance(SECOND);
    assert_eq!(cache.get_many(&["zero", "tiny", "huge"]).await.unwrap().missing, ["zero", "tiny"]);
    rig.advance(3_651 * 86_400 * SECOND);
    assert_eq!(cache.get("huge").await.unwrap(), None);
}

pub(super) async fn the_value_chooses_its_ttl(rig: Rig) {
    let builder = rig.builder().ttl_for(|row: &Option<u32>| row.is_none().then_some(40 * SECOND));
    let cache = rig.build(builder).await;
    let rows = [("found".to_owned(), Some(1)), ("not found".to_owned(), None)];
    let keys = ["found", "not found"];
    cache.get_or_load_many(&keys, |_| async { Ok::<_, Infallible>(rows.clone()) }).await.unwrap();
    assert_eq!(cache.get("not found").await.unwrap(), Some(None));
    rig.advance(41 * SECOND);
    assert_eq!(cache.get_many(&keys).await.unwrap().missing, ["not found"]);
}

pub(super) async fn keys_have_limits(rig: Rig) {
    let cache = rig.cache().await;
    let longest = "k".repeat(65_535);
    for key in [&longest, "{a}*?[\0\r\n'🔑"] {
        rig.db.read(&cache, key).await;
        assert_eq!(cache.get(key).await.unwrap(), Some(0));
        cache.invalidate(key).await.unwrap();
        assert_eq!(cache.get(key).await.unwrap(), None);
    }
    for key in ["", &format!("{longest}k")] {
        assert_eq!(rig.db.read(&cache, key).await, 0);
        let rows =
            cache.get_or_load_many(&[key, "fine"], |keys| rig.db.load_many(keys)).await.unwrap();
        assert_eq!(rows.len(), 2);
        assert_says(cache.get(key).await, ErrorKind::InvalidKey, "1 to 65,535 bytes");
        assert_says(cache.invalidate(key).await, ErrorKind::InvalidKey, "1 to 65,535 bytes");
        assert_eq!(
            cache.invalidate_many(&[key, "fine"]).await.unwrap_err().unconfirmed_keys(),
            [key]
        );
        assert_eq!(cache.get("fine").await.unwrap(), None);
    }
    assert_eq!(rig.events.count(EventKind::Uncacheable), 10);
}

pub(super) async fn an_oversized_value_is_only_loaded(rig: Rig) {
    let cache = rig.build(rig.builder().max_value_size(100)).await;
    let large = "x".repeat(101);
    let loaded = cache.get_or_load("k", || async { Ok::<_, Infallible>(large.clone()) }).await;
    assert_eq!(loaded.as_ref(), Ok(&large));
    if let Topology::Memory = rig.topology {
        return assert_eq!(cache.get("k").await.unwrap(), Some(large), "it is never encoded");
    }
    assert_eq!(
        (cache.get("k").await.unwrap(), rig.events.count(EventKind::Uncacheable)),
        (None, 1)
    );
    let version = cache.snapshot_version("k").await.unwrap();
    assert_says(
        cache.set_if_version("k", large, version).await,
        ErrorKind::ValueTooLarge,
        "`max_value_size` of 100",
    );
}

pub(super) async fn namespaces_stay_apart(rig: Rig) {
    let short = rig.cache().await;
    let long = rig.build(rig.builder_in(&format!("{}:b", rig.namespace))).await;
    rig.db.read(&long, "c").await;
    assert_eq!(short.get("b:c").await.unwrap(), None);
    short.invalidate("b:c").await.unwrap();
    assert_eq!(long.get("c").await.unwrap(), Some(0));
}

pub(super) async fn a_changed_type_is_a_counted_miss(rig: Rig) {
    let old = rig.cache().await;
    let new = rig.build::<String>(rig.builder()).await;
    rig.db.read(&old, "k").await;
    for _ in 0..2 {
        assert_eq!(
            new.get_or_load("k", || async { Ok::<_, Infallible>("new".into()) }).await.unwrap(),
            "new"
        );
    }
    assert_eq!((new.stats().misses, new.stats().hits), (1, 1));
    assert_eq!(
        rig.events.count(EventKind::Healed(Reason::Undecodable)),
        usize::from(rig.shares_values())
    );
}

pub(super) async fn closing_is_final_and_idempotent(rig: Rig) {
    let cache = rig.cache().await;
    rig.db.read(&cache, "k").await;
    cache.clone().close().await.unwrap();
    cache.close().await.unwrap();
    assert_says(cache.get("k").await, ErrorKind::Closed, "closed");
    assert_says(cache.invalidate("k").await, ErrorKind::Closed, "closed");
    let row = rig.db.commit();
    assert_eq!(rig.db.read(&cache, "k").await, row);
}
