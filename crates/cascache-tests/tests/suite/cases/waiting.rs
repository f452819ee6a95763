//! Waiting for another caller's load is never worse than having no cache.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use cascache::{Builder, Cache};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use crate::rig::{Db, Gate, PATIENCE, Rig, SECOND, eventually, missed};

/// Runs `work` while the clock goes a hundred times as fast.
async fn hurried<F: Future>(rig: &Rig, work: F) -> F::Output {
    let hurry = async {
        // The versions of the loads last a minute.
        for _ in 0..50 {
            sleep(SECOND / 100).await;
            rig.clock.advance(SECOND);
        }
        sleep(PATIENCE).await;
    };
    tokio::select! {
        output = work => output,
        () = hurry => panic!("it never ended"),
    }
}

pub(super) async fn the_newest_waiter_takes_over_from_a_cancelled_leader(rig: Rig) {
    let cache = rig.build(rig.builder().clock(cascache_testkit::TestClock::stopped())).await;
    let leader = rig.db.held_read(&cache, "k").await;
    let mut waiters = Vec::new();
    for number in 1..=3 {
        let own = cache.clone();
        waiters.push(tokio::spawn(async move {
            own.get_or_load("k", || async { Ok::<_, Infallible>(number) }).await
        }));
        missed(&cache, u64::from(number) + 1).await;
    }
    leader.task.abort();
    assert!(join_all(waiters).await.into_iter().all(|row| row.unwrap() == Ok(3)));
}

pub(super) async fn waiters_outlive_a_loader_that_never_returns(rig: Rig) {
    let cache = rig.cache().await;
    let stuck = rig.db.held_read(&cache, "k").await;
    let rows = hurried(&rig, join_all((0..20).map(|_| rig.db.read(&cache, "k")))).await;
    assert_eq!((rows, cache.get("k").await.unwrap()), (vec![0; 20], Some(0)));
    assert_eq!(stuck.release().await, 0, "its loader was not cancelled");
}

pub(super) async fn a_load_of_five_seconds_runs_three_times_for_a_thousand_waiters(rig: Rig) {
    let clock = cascache_testkit::TestClock::stopped();
    let gate = Gate::default();
    let cache = rig.build(rig.builder().clock(clock.clone())).await;
    let reads: Vec<_> = (0..1_000).map(|_| rig.db.spawn_read(&cache, "k", &gate)).collect();
    missed(&cache, 1_000).await;
    for loads in [2, 2, 3, 3, 3] {
        clock.advance(SECOND);
        eventually(async || rig.db.loads() >= loads).await;
    }
    gate.open();
    assert!(join_all(reads).await.into_iter().all(|row| row.unwrap() == 0));
    assert_eq!(rig.db.loads(), 3);
}

pub(super) async fn batches_whose_loaders_need_each_other_end(rig: Rig) {
    let cache = rig.cache().await;
    let both_lead = tokio::sync::Barrier::new(2);
    let batch = async |keys: [&str; 2], parent: &str| {
        let load = |keys| async {
            both_lead.wait().await;
            rig.db.read(&cache, parent).await;
            rig.db.load_many(keys).await
        };
        cache.get_or_load_many(&keys, load).await.unwrap().len()
    };
    let both =
        async { tokio::join!(batch(["x", "child of y"], "y"), batch(["y", "child of x"], "x")) };
    assert_eq!(hurried(&rig, both).await, (2, 2));
}

pub(super) async fn a_stream_that_is_not_polled_holds_nobody_up(rig: Rig) {
    let cache = rig.cache().await;
    let gate = Gate::default();
    let reads = stream::iter(0..5).map(|_| cache.get_or_load("k", || gate.hold(rig.db.load())));
    // It has the leader and the longest waiters.
    let mut reads = pin!(reads.buffer_unordered(5));
    while cache.stats().misses < 5 {
        timeout(Duration::from_millis(5), reads.next()).await.unwrap_err();
    }
    assert_eq!(hurried(&rig, rig.db.read(&cache, "k")).await, 0);
}

pub(super) async fn a_waiter_with_the_last_connection_of_a_pool_gets_its_turn(rig: Rig) {
    let cache = rig.cache().await;
    let pool = Arc::new(Semaphore::new(1));
    let connection = pool.acquire().await.unwrap();
    let through_the_pool = |cache: Cache<u32>, pool: Arc<Semaphore>| async move {
        cache.get_or_load("k", async || pool.acquire().await.map(|_| 0)).await.unwrap()
    };
    let others: Vec<_> =
        (0..100).map(|_| tokio::spawn(through_the_pool(cache.clone(), pool.clone()))).collect();
    missed(&cache, 100).await;
    assert_eq!(hurried(&rig, rig.db.read(&cache, "k")).await, 0);
    drop(connection);
    assert!(join_all(others).await.into_iter().all(|row| row.unwrap() == 0));
}

pub(super) async fn unless_it_is_set_the_hedge_follows_the_time_of_loads(rig: Rig) {
    for (key, hedge_after, loads) in [("default", None, 1), ("set", Some(SECOND), 2)] {
        let clock = cascache_testkit::TestClock::stopped();
        let builder = rig.builder().clock(clock.clone());
        let cache = rig.build(hedge_after.into_iter().fold(builder, Builder::hedge_after)).await;
        let db = Db::default();
        let slow = rig.db.held_read(&cache, &format!("slow, {key}")).await;
        clock.advance(2 * SECOND);
        slow.release().await;

        let gate = Gate::default();
        let reads = [(); 2].map(|()| db.spawn_read(&cache, key, &gate));
        missed(&cache, 3).await;
        clock.advance(2 * SECOND);
        // The waiter has been woken, and on this one thread it runs next.
        tokio::task::yield_now().await;
        gate.open();
        join_all(reads).await;
        assert_eq!(db.loads(), loads, "{key}");
    }
}

pub(super) async fn readers_of_a_held_key_share_a_load_that_began_after_they_came(rig: Rig) {
    let cache = rig.build(rig.builder().clock(cascache_testkit::TestClock::stopped())).await;
    cache.write_with("k", async || Err::<(), _>("timed out")).await.unwrap_err();
    let earlier = rig.db.held_read(&cache, "k").await;
    let row = rig.db.commit();
    let reads: Vec<_> = (0..200).map(|_| rig.db.spawn_read(&cache, "k", &Gate::opened())).collect();
    missed(&cache, 201).await;
    assert_eq!(earlier.release().await, 0);
    assert!(join_all(reads).await.into_iter().all(|read| read.unwrap() == row));
    assert_eq!((rig.db.loads(), cache.get("k").await.unwrap()), (2, None));
}
