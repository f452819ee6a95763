//! What has expired makes room before anything live is evicted.

use std::sync::Arc;
use std::time::Duration;

use cascache::backend::{Entry, SetOutcome, Ttl};
use cascache::state::{Counters, Expiry, MemberSets, Options, Values};
use cascache::{Cache, MemoryStore, Provider, QuickCacheProvider};
use cascache_testkit::TestClock;
use futures_util::FutureExt;

use crate::rig::{SECOND, eventually, keys};

const CAPACITY: usize = 5_000;

fn now<F: Future>(future: F) -> F::Output {
    future.now_or_never().expect("local stores never wait")
}

/// Each second, `count` new keys that last a second. All of them must be there until then.
fn churn(clock: &TestClock, count: usize, put: impl Fn(&str), has: impl Fn(&str) -> bool) {
    for second in 0..12 {
        let keys: Vec<_> = (0..count).map(|index| format!("{second}/{index}")).collect();
        keys.iter().for_each(|key| put(key));
        assert_eq!(keys.iter().filter(|key| has(key)).count(), count, "in second {second}");
        clock.advance(SECOND);
    }
}

#[test]
fn no_store_evicts_a_live_entry_while_another_has_expired() {
    // With every place taken, the shards must also pass their room around.
    for count in [1_000, CAPACITY] {
        let clock = TestClock::stopped();
        let builder = Cache::builder("n").clock(clock.clone()).ttl(SECOND);
        let cache = builder.build(MemoryStore::new(CAPACITY)).unwrap();
        let load = |key: &str| now(cache.get_or_load(key, || async { Ok::<_, ()>(()) })).unwrap();
        churn(&clock, count, load, |key| now(cache.get(key)).unwrap().is_some());

        let provider = QuickCacheProvider::new(CAPACITY as u64).clock(clock.clone());
        let set = |key: &str| {
            now(provider.set(key, Entry::new("", 1, Some(Ttl::new(SECOND))))).unwrap();
        };
        churn(&clock, count, set, |key| now(provider.get(key)).unwrap().is_some());

        let options =
            || Options::new().capacity(CAPACITY).clock(clock.clone()).expiry(Expiry::After(SECOND));
        let flags = Values::new(options()).unwrap();
        churn(
            &clock,
            count,
            |key| assert!(flags.set_if_absent(key, ())),
            |key| !flags.set_if_absent(key, ()),
        );
        let counters = Counters::new(options()).unwrap();
        churn(
            &clock,
            count,
            |key| {
                counters.increment(key, 1).unwrap();
            },
            |key| counters.increment(key, 1).unwrap() == 2,
        );
        let sets = MemberSets::new(options()).unwrap();
        churn(&clock, count, |key| assert!(sets.add(key, "m").is_new), |key| sets.has(key, "m"));
    }
}

#[test]
fn an_expiry_that_is_moved_counts_as_it_is_now() {
    let clock = TestClock::stopped();
    let values = Values::new(Options::new().capacity(100).clock(clock.clone())).unwrap();
    let after = |seconds| Expiry::After(seconds * SECOND);
    let all = keys(100);
    let others = keys(150).split_off(100);
    for (index, key) in all.iter().enumerate() {
        let [first, then] =
            if index % 2 == 0 { [after(1), after(99)] } else { [Expiry::Never, after(1)] };
        values.set_with_expiry(key, (), first);
        values.set_with_expiry(key, (), then);
    }
    clock.advance(2 * SECOND);
    others.iter().for_each(|key| values.set(key, ()));
    assert!(all.iter().step_by(2).chain(&others).all(|key| values.get(key).is_some()));
}

#[tokio::test]
async fn what_is_found_expired_is_freed() {
    let clock = TestClock::stopped();
    let value = Arc::new(());
    let cache =
        Cache::builder("n").clock(clock.clone()).ttl(SECOND).build(MemoryStore::new(8)).unwrap();
    cache.get_or_load("k", || async { Ok::<_, ()>(value.clone()) }).await.unwrap();
    let options = Options::new()
        .clock(clock.clone())
        .expiry(Expiry::After(SECOND))
        .sweep_interval(Duration::MAX);
    let state = [
        Values::new(options.clone()).unwrap(),
        Values::with_eviction_callback(options, |_, _, _| {}).unwrap(),
    ];
    state.iter().for_each(|values| values.set("k", value.clone()));
    assert_eq!(Arc::strong_count(&value), 4);

    clock.advance(SECOND);
    assert!(
        cache.get("k").await.unwrap().is_none() && state.iter().all(|it| it.get("k").is_none())
    );
    eventually(async || Arc::strong_count(&value) == 1).await;
}

#[tokio::test]
async fn a_heavy_value_is_stored_in_an_empty_or_a_full_store_and_the_bound_holds() {
    const TOTAL: u64 = 64 << 20;
    let cache =
        Cache::builder("n").build(MemoryStore::weighted(TOTAL, |_, weight: &u64| *weight)).unwrap();
    let provider = QuickCacheProvider::new(TOTAL);
    let put = async |key: &str, weight| {
        cache.get_or_load(key, || async { Ok::<_, ()>(weight) }).await.unwrap();
        assert_eq!(
            provider.set(key, Entry::new("", weight, None)).await.unwrap(),
            SetOutcome::Stored
        );
        assert_eq!(cache.get(key).await.unwrap(), Some(weight));
        assert!(provider.get(key).await.unwrap().is_some());
    };
    let mut all = Vec::new();
    for heavy in [5 << 20, TOTAL / 4, TOTAL * 45 / 100, 5 << 20, TOTAL / 4] {
        for weight in [heavy].into_iter().chain([20_000; 4_000]) {
            all.push(all.len().to_string());
            put(&all[all.len() - 1], weight).await;
        }
        let kept: u64 = cache.get_many(&all).await.unwrap().found.values().sum();
        assert!((TOTAL * 9 / 10..=TOTAL).contains(&kept), "{kept}");
    }
}
