//! Shared loads.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures_util::future::join_all;
use tokio::{join, spawn};

use crate::rig::{Gate, Rig, eventually, missed};

pub(super) async fn concurrent_callers_share_one_load(rig: Rig) {
    let cache = rig.cache().await;
    let gate = Gate::default();
    let reads: Vec<_> = (0..50).map(|_| rig.db.spawn_read(&cache, "k", &gate)).collect();
    missed(&cache, 50).await;
    gate.open();
    assert!(join_all(reads).await.into_iter().all(|row| row.unwrap() == 0));
    assert_eq!((rig.db.loads(), cache.stats().loads, cache.stats().shared_loads), (1, 1, 49));
}

pub(super) async fn a_waiter_takes_over_from_a_cancelled_or_panicking_leader(rig: Rig) {
    let cache = rig.cache().await;
    for (round, key) in [(1, "cancelled"), (2, "panicking")] {
        let doomed = Gate::default();
        let open = Gate::default();
        let leader = spawn({
            let cache = cache.clone();
            let doomed = doomed.clone();
            async move {
                let load = async || -> Result<u32, ()> {
                    doomed.hold(async {}).await;
                    std::panic::resume_unwind(Box::new("the loader panics"))
                };
                cache.get_or_load(key, load).await
            }
        });
        doomed.reached().await;
        open.open();
        let waiters: Vec<_> = (0..5).map(|_| rig.db.spawn_read(&cache, key, &open)).collect();
        missed(&cache, round * 6).await;

        if key == "cancelled" {
            leader.abort();
        } else {
            doomed.open();
        }
        assert!(leader.await.is_err());
        assert!(join_all(waiters).await.into_iter().all(|row| row.unwrap() == 0));
        assert_eq!(rig.db.loads() as u64, round);
        assert_eq!(cache.get(key).await.unwrap(), Some(0));
    }
}

pub(super) async fn a_failed_load_runs_again(rig: Rig) {
    let cache = rig.cache().await;
    assert_eq!(cache.get_or_load("k", || async { Err("down") }).await, Err("down"));
    assert_eq!(
        cache.get_or_load_many(&["k"], |_| async { Err::<Vec<_>, _>("down") }).await,
        Err("down")
    );
    assert_eq!(rig.db.read(&cache, "k").await, 0);
    assert_eq!(cache.get("k").await.unwrap(), Some(0));
}

pub(super) async fn two_failures_release_the_waiters(rig: Rig) {
    // On a clock that runs, a busy machine would start hedges.
    let cache = rig.build::<u32>(rig.builder().clock(cascache_testkit::TestClock::stopped())).await;
    let gate = Gate::default();
    let started = Arc::new(AtomicUsize::new(0));
    let read = |_| {
        let cache = cache.clone();
        let gate = gate.clone();
        let started = Arc::clone(&started);
        spawn(async move {
            cache.get_or_load("k", || gate.hold(async { Err(started.fetch_add(1, SeqCst)) })).await
        })
    };
    let reads: Vec<_> = (0..1_000).map(read).collect();
    missed(&cache, 1_000).await;
    for running in [1, 2] {
        gate.reached().await;
        assert_eq!(started.load(SeqCst), running);
        gate.let_one_through();
    }
    eventually(async || started.load(SeqCst) == 1_000).await;
    gate.open();
    assert!(join_all(reads).await.into_iter().all(|read| read.unwrap().is_err()));
}

pub(super) async fn a_batch_shares_running_loads(rig: Rig) {
    let cache = rig.cache().await;
    let single = rig.db.held_read(&cache, "x").await;
    let mut asked = Vec::new();
    let batch = cache.get_or_load_many(&["x", "y"], |keys| {
        asked.push(keys.clone());
        rig.db.load_many(keys)
    });
    let release = async {
        eventually(async || cache.get("y").await.unwrap().is_some()).await;
        single.release().await
    };
    assert_eq!(join!(batch, release).0.unwrap().len(), 2);
    assert_eq!(asked, [["y"]]);
}
