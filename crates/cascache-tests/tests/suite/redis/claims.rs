//! Waiting for the loads of other processes.

use std::convert::Infallible;
use std::time::Duration;

use cascache::Cache;
use cascache_testkit::servers::Traffic;
use futures_util::future::join_all;

use super::{Proxied, calls, store};
use crate::rig::{
    Client, Gate, PATIENCE, Rig, SECOND, Topology, eventually, for_each_client, missed,
};

for_each_client!(
    five_processes_make_one_load,
    a_dead_loader_is_waited_for_only_so_long,
    the_wait_counts_from_the_age_of_the_claim,
    nobody_waits_for_a_load_that_has_ended,
    a_read_waits_for_one_load_at_most,
    unless_it_is_set_the_wait_follows_the_time_of_loads,
    a_read_that_is_cancelled_on_the_wire_leaves_no_claim,
);

/// Longer than any test waits.
const FOR_EVER: Duration = Duration::from_secs(55);

async fn waiting_up_to(rig: &Rig, load_wait: Duration) -> Cache<u32> {
    let redis = rig.client.to(&rig.server().url()).load_wait(load_wait).connect().await.unwrap();
    rig.build_on(rig.builder(), &redis).await
}

/// How often the server has looked at a record's TTL, which each poll of a claim does.
fn polls(rig: &Rig) -> u32 {
    calls(rig.server(), "pttl")
}

async fn five_processes_make_one_load(client: Client) {
    for topology in [Topology::Store, Topology::Near] {
        let rig = Rig::new(topology, client);
        let gate = Gate::default();
        let caches = join_all((0..5).map(|_| waiting_up_to(&rig, PATIENCE))).await;
        let reads =
            caches.iter().cycle().take(100).map(|cache| rig.db.spawn_read(cache, "k", &gate));
        let reads: Vec<_> = reads.collect();
        gate.reached().await;
        eventually(async || polls(&rig) >= 20).await;
        assert!(reads.iter().all(|read| !read.is_finished()), "they wait");
        gate.open();
        assert!(join_all(reads).await.into_iter().all(|row| row.unwrap() == 0));
        assert_eq!(rig.db.loads(), 1);
    }
}

async fn a_dead_loader_is_waited_for_only_so_long(client: Client) {
    let rig = store(client);
    let dead = rig.cache().await;
    let other = waiting_up_to(&rig, SECOND).await;
    let _never_released = rig.db.held_read(&dead, "k").await;
    assert_eq!(rig.db.read(&other, "k").await, 0);
    assert!(polls(&rig) > 1, "it waited");
    assert_eq!((rig.db.loads(), dead.get("k").await.unwrap()), (2, Some(0)));

    let _never_released = rig.db.held_read(&dead, "no row").await;
    other.get_or_load("no row", || async { Err(()) }).await.unwrap_err();
    rig.db.held_read(&waiting_up_to(&rig, FOR_EVER).await, "no row").await;
}

async fn the_wait_counts_from_the_age_of_the_claim(client: Client) {
    for topology in [Topology::Store, Topology::Near] {
        let rig = Rig::new(topology, client);
        let dead = rig.cache().await;
        let other = waiting_up_to(&rig, 40 * SECOND).await;
        let _never_released = rig.db.held_read(&dead, "k").await;
        // Of the claim's minute, 40 s are gone.
        rig.server().run(&["EXPIRE", &rig.record("k"), "20"]);
        assert_eq!(rig.db.read(&other, "k").await, 0);
        assert!(polls(&rig) <= 2, "it did not wait");
    }
}

async fn a_read_waits_for_one_load_at_most(client: Client) {
    for topology in [Topology::Store, Topology::Near] {
        let rig = Rig::new(topology, client);
        let other = rig.cache().await;
        let patient = waiting_up_to(&rig, FOR_EVER).await;
        let _first = rig.db.held_read(&other, "k").await;
        rig.db.read(&other, "hit").await;
        let so_far = polls(&rig);
        let db = rig.db.clone();
        let read = tokio::spawn(async move {
            patient.get_or_load_many(&["hit", "k"], |keys| db.load_many(keys)).await
        });
        eventually(async || polls(&rig) > so_far + 3).await;
        // In one step, the version goes and the next is claimed.
        let claim_anew = "return redis.call('SETRANGE', KEYS[1], 11, 'new one!')";
        rig.deployment.eval(claim_anew, &rig.record("k"));
        eventually(async || read.is_finished()).await;
        assert_eq!((read.await.unwrap().unwrap().len(), rig.db.loads()), (2, 3));
    }
}

async fn unless_it_is_set_the_wait_follows_the_time_of_loads(client: Client) {
    let rig = store(client);
    let other = rig.cache().await;
    let default = rig.cache().await;
    let fixed = waiting_up_to(&rig, SECOND).await;
    for (cache, key) in [(&default, "default"), (&fixed, "fixed")] {
        let slow = rig.db.held_read(cache, key).await;
        rig.clock.advance(5 * SECOND);
        slow.release().await;
    }
    let _running = rig.db.held_read(&other, "k").await;
    // Of the claim's minute, 2 s are gone.
    rig.server().run(&["EXPIRE", &rig.record("k"), "58"]);
    let _does_not_wait = rig.db.held_read(&fixed, "k").await;

    let so_far = polls(&rig);
    let read = rig.db.spawn_read(&default, "k", &Gate::opened());
    eventually(async || read.is_finished() || polls(&rig) > so_far + 2).await;
    assert!(!read.is_finished());
}

async fn nobody_waits_for_a_load_that_has_ended(client: Client) {
    let rig = store(client);
    let first = rig.cache().await;
    let patient = waiting_up_to(&rig, FOR_EVER).await;
    first.get_or_load("failed", || async { Err(()) }).await.unwrap_err();
    first.get_or_load_many(&["no row"], |_| async { Ok::<_, Infallible>([]) }).await.unwrap();
    first.snapshot_version("by hand").await.unwrap();
    rig.db.held_read(&first, "cancelled").await.task.abort();
    let _still_loading = rig.db.held_read(&first, "running").await;
    let gate = Gate::default();
    for key in ["running", "failed", "no row", "by hand", "cancelled"] {
        rig.db.spawn_read(&patient, key, &gate);
    }
    missed(&patient, 4).await;
    let so_far = polls(&rig);
    eventually(async || polls(&rig) > so_far + 2).await;
    assert_eq!(patient.stats().misses, 4, "only the running load is waited for");
}

async fn a_read_that_is_cancelled_on_the_wire_leaves_no_claim(client: Client) {
    for topology in [Topology::Store, Topology::Near] {
        let rig = Rig::new(topology, client);
        let hasty = Proxied::new(&rig).await;
        let patient = waiting_up_to(&rig, FOR_EVER).await;
        rig.db.read(&hasty.cache, "warm-up").await;
        hasty.proxy.set(Traffic::RepliesHeld);
        let claimed = eventually(async || rig.server().run(&["EXISTS", &rig.record("k")]) == "1");
        tokio::select! {
            _ = rig.db.read(&hasty.cache, "k") => unreachable!("its reply is held"),
            () = claimed => {}
        }
        hasty.proxy.set(Traffic::Flowing);
        rig.db.held_read(&patient, "k").await;
    }
}
