use std::time::Duration;

use cascache::backend::{
    AddOutcome, Entry, Revocation, Scope, SetOutcome, Token, Ttl, VersionState,
};
use cascache::codec::Json;
use cascache::hooks::EventKind;
use cascache::{
    Adder, Builder, Cache, Composed, ErrorKind, GenStore, LocalGenStore, MemoryStore, Provider,
    QuickCacheProvider, WriteError,
};
use cascache_testkit::{EventLog, TestClock, conformance};

use crate::rig::{Db, SECOND, assert_says, keys};

#[tokio::test]
async fn the_local_backends_conform() {
    for provider in [
        QuickCacheProvider::new(8 << 20),
        QuickCacheProvider::new(8 << 20).life_window(60 * SECOND),
    ] {
        conformance::adder(&provider).await;
        conformance::provider(&provider).await;
    }
    conformance::gen_store(&LocalGenStore::default()).await;
}

#[test]
fn a_bad_option_is_named() {
    let builder = || Cache::<u32>::builder("n");
    let cases: [(Builder<u32>, &str); 8] = [
        (Cache::builder(""), "`namespace`"),
        (builder().ttl(Duration::ZERO), "`ttl`"),
        (builder().hold_ttl(Duration::ZERO), "`hold_ttl`"),
        (builder().hedge_after(Duration::ZERO), "`hedge_after`"),
        (builder().ttl_jitter(1.0), "`ttl_jitter`"),
        (builder().ttl_jitter(-0.1), "`ttl_jitter`"),
        (builder().ttl_jitter(f64::NAN), "`ttl_jitter`"),
        (builder().max_value_size(0), "`max_value_size`"),
    ];
    for (builder, option) in cases {
        assert_says(builder.build(MemoryStore::new(1)), ErrorKind::Config, option);
    }
    assert_says(builder().build(MemoryStore::new(0)), ErrorKind::Config, "`capacity`");
}

#[tokio::test]
async fn memory_is_bounded_by_count() {
    for capacity in [1, 2, 100, 5_000] {
        let cache = Cache::builder("n").build(MemoryStore::new(capacity)).unwrap();
        let db = Db::default();
        for key in keys(capacity * 3) {
            db.read(&cache, &key).await;
            assert_eq!(cache.get(&key).await.unwrap(), Some(0), "a new value is kept");
        }
        assert_eq!(cache.get_many(&keys(capacity * 3)).await.unwrap().found.len(), capacity);
    }
}

#[tokio::test]
async fn memory_is_bounded_by_weight_and_reports_what_is_too_heavy() {
    let events = EventLog::default();
    let store = MemoryStore::weighted(100, |_, weight: &u64| *weight);
    let cache = Cache::builder("n").hooks(events.clone()).build(store).unwrap();
    for (weight, kept) in [(0, 100), (25, 4), (99, 0), (u64::MAX, 0)] {
        cache.clear().await.unwrap();
        let load = |keys: Vec<String>| async move {
            Ok::<_, ()>(keys.into_iter().map(move |key| (key, weight)))
        };
        cache.get_or_load_many(&keys(300), load).await.unwrap();
        assert_eq!(cache.get_many(&keys(300)).await.unwrap().found.len(), kept);
    }
    assert_eq!(events.count(EventKind::FillRejected), 600);
}

#[tokio::test]
async fn jitter_only_shortens_and_spreads() {
    let clock = TestClock::stopped();
    let db = Db::default();
    let builder = Cache::builder("n").clock(clock.clone()).ttl(100 * SECOND).ttl_jitter(0.5);
    let cache = builder.build(MemoryStore::new(1_000)).unwrap();
    cache.get_or_load_many(&keys(400), |keys| db.load_many(keys)).await.unwrap();
    for (seconds, left) in [(49, 400..=400), (26, 100..=300), (25, 0..=0)] {
        clock.advance(seconds * SECOND);
        assert!(left.contains(&cache.get_many(&keys(400)).await.unwrap().found.len()));
    }
}

#[tokio::test]
async fn the_provider_expires_entries_by_their_ttl_or_by_its_window() {
    let clock = TestClock::stopped();
    let provider = || QuickCacheProvider::new(1_000).clock(clock.clone());
    let per_entry = provider();
    let windowed = provider().life_window(20 * SECOND);
    let entry = || Entry::new("x", 1, Some(Ttl::new(10 * SECOND)));
    for provider in [&per_entry, &windowed] {
        provider.set("k", entry()).await.unwrap();
    }
    for alive in [(false, true), (false, false)] {
        clock.advance(10 * SECOND);
        assert_eq!(
            (
                per_entry.get("k").await.unwrap().is_some(),
                windowed.get("k").await.unwrap().is_some()
            ),
            alive
        );
    }
    assert_eq!(
        per_entry.add("k", entry()).await.unwrap(),
        AddOutcome::Stored,
        "an expired entry is absent"
    );
}

#[tokio::test]
async fn the_provider_says_stored_only_of_what_it_keeps() {
    let provider = QuickCacheProvider::new(1_000);
    for cost in 0..1_100 {
        let key = cost.to_string();
        let stored =
            provider.set(&key, Entry::new("x", cost, None)).await.unwrap() == SetOutcome::Stored;
        assert_eq!((stored, provider.get(&key).await.unwrap().is_some()), (cost <= 937, stored));
    }
}

#[tokio::test]
async fn local_versions_are_bounded_and_holds_go_last() {
    let versions = LocalGenStore::new(100);
    let scope = Scope::new("n");
    let hold =
        Revocation::Hold { keys: &["held"], writer: Token::mint(), ttl: Ttl::new(30 * SECOND) };
    versions.revoke(&scope, hold).await.unwrap();
    for key in keys(5_000) {
        versions.reserve(&scope, &[&key]).await.unwrap();
        assert!(versions.len() <= 100);
    }
    assert_eq!(versions.current(&scope, &["held"]).await.unwrap(), [VersionState::Held]);
}

#[tokio::test]
async fn local_versions_are_pruned_after_their_retention() {
    let clock = TestClock::stopped();
    let versions = LocalGenStore::default().retention(SECOND);
    let store = Composed::new(QuickCacheProvider::new(1_000), Json).gen_store(versions.clone());
    let cache = Cache::<u32>::builder("n").clock(clock.clone()).build(store).unwrap();
    for keys in keys(50_000).chunks(1_000) {
        cache.snapshot_versions(keys).await.unwrap();
        clock.advance(2 * SECOND);
    }
    assert!(versions.len() < 5_000, "{}", versions.len());
}

#[test]
fn every_future_is_send() {
    fn is_send(_: impl Send) {}
    let cache = Cache::builder("n").build(MemoryStore::new(1)).unwrap();
    let db = Db::default();
    is_send(async move {
        let keys = keys(2);
        let borrowed = ["a", "b"];
        let versions = cache.snapshot_versions(&borrowed).await?;
        cache.set_if_version("a", 1, cache.snapshot_version("a").await?).await?;
        cache.set_if_versions_with_ttl([("a".to_owned(), 1)], &versions, SECOND).await?;
        cache.get_many(&keys).await?;
        cache.get_or_load_many(&borrowed, |missing| db.load_many(missing)).await.ok();
        cache.write_with("a", || cache.invalidate_many(&keys)).await.ok();
        cache.clear().await.and(cache.close().await)
    });
}

#[tokio::test]
async fn debug_output_shows_no_value() {
    let cache = Cache::builder("n").build(MemoryStore::new(8)).unwrap();
    cache.get_or_load("k", || async { Ok::<_, ()>("hunter2") }).await.unwrap();
    let shown = format!(
        "{cache:?} {:?} {:?}",
        cache.get_many(&["k"]).await,
        Entry::new("hunter2", 1, None)
    );
    assert!(shown.contains("\"k\"") && !shown.contains("hunter2"), "{shown}");
}

#[tokio::test]
async fn the_error_of_a_write_fits_anyhow() {
    let cache = Cache::<u32>::builder("n").build(MemoryStore::new(8)).unwrap();
    let write = async |key| -> anyhow::Result<()> {
        cache
            .write_with(key, async || anyhow::bail!("no such row"))
            .await
            .map_err(WriteError::flatten)
    };
    assert_eq!(write("k").await.unwrap_err().to_string(), "no such row");
    let not_started = write("").await.unwrap_err().downcast::<cascache::Error>().unwrap();
    assert_says(Err::<(), _>(not_started), ErrorKind::InvalidKey, "the write was not started");
}
