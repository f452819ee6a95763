//! Servers that are silent, slow or out of reach.

use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use cascache::hooks::EventKind;
use cascache::{Cache, ErrorKind, WriteError, WriteOutcome};
use cascache_testkit::TestClock;
use cascache_testkit::servers::{Proxy, Traffic};
use futures_util::FutureExt;
use futures_util::future::join_all;

use super::{Proxied, SHORT, store, topologies};
use crate::rig::{
    Client, Gate, Rig, Topology, assert_says, eventually, for_each_client, keys, missed, poll_once,
};

for_each_client!(
    a_silent_server_trips_the_breaker_until_it_answers,
    a_late_reply_reaches_nobody,
    a_caller_that_queued_too_long_does_not_cost_the_connection,
    a_resent_reservation_brings_no_token_back,
    a_service_starts_while_redis_is_down,
    an_outage_shares_loads_but_none_from_before_the_call,
    a_failed_gen_store_is_a_miss_with_an_event,
    a_failed_invalidation_is_a_miss_here_and_is_retried,
    a_dropped_invalidation_goes_through,
    an_overflowing_queue_clears_the_namespace,
    close_drains_the_queue_or_reports_it,
    write_with_tells_how_far_it_got,
    a_full_queue_holds_callers_back,
);

/// Cuts the process off, and waits until its breaker has opened.
async fn cut(process: &Proxied) {
    process.proxy.set(Traffic::Refused);
    process.cache.snapshot_version("probe").await.unwrap_err();
    eventually(async || {
        matches!(process.cache.snapshot_version("probe").now_or_never(), Some(Err(_)))
    })
    .await;
}

async fn recovered(cache: &Cache<u32>) {
    eventually(async || cache.snapshot_version("probe").await.is_ok()).await;
}

async fn a_silent_server_trips_the_breaker_until_it_answers(client: Client) {
    let rig = store(client);
    let Proxied { cache, proxy, .. } = Proxied::with(&rig, |redis| redis.timeout(SHORT)).await;
    proxy.set(Traffic::Silent);
    let (invalidated, row) = tokio::join!(cache.invalidate("k"), rig.db.read(&cache, "k"));
    assert_says(invalidated, ErrorKind::Timeout, "`timeout` of 700ms");
    assert_eq!(row, 0);

    eventually(async || cache.get("other").now_or_never().is_some()).await;
    assert_says(cache.get("other").now_or_never().unwrap(), ErrorKind::Timeout, "no answer");
    assert_eq!(
        rig.db.read(&cache, "other").now_or_never(),
        Some(0),
        "an open breaker costs no wait"
    );
    proxy.set(Traffic::Flowing);
    recovered(&cache).await;
}

async fn a_late_reply_reaches_nobody(client: Client) {
    let rig = store(client);
    let Proxied { cache, proxy, .. } = Proxied::with(&rig, |redis| redis.timeout(SHORT)).await;
    let direct = rig.cache().await;
    rig.db.read(&direct, "zero").await;
    rig.db.commit();
    rig.db.read(&direct, "one").await;
    proxy.set(Traffic::RepliesHeld);
    assert!(cache.get("zero").await.is_err());
    proxy.set(Traffic::Flowing);
    eventually(async || {
        cache.get("one").await.is_ok_and(|row| row.map(|row| assert_eq!(row, 1)).is_some())
    })
    .await;
}

async fn a_caller_that_queued_too_long_does_not_cost_the_connection(client: Client) {
    let rig = store(client);
    let process = Proxied::with(&rig, |redis| redis.timeout(4 * SHORT)).await;
    let connections = || rig.server().info("total_connections_received").parse::<u32>().unwrap();
    let before = connections();
    process.proxy.set(Traffic::RepliesHeld);
    let mut read = pin!(process.cache.get("k"));
    assert!(poll_once(read.as_mut()).await.is_pending());
    // Blocking the only thread keeps the request in the queue for most of its time.
    std::thread::sleep(3 * SHORT);
    assert_says(read.await, ErrorKind::Timeout, "`timeout`");
    process.proxy.set(Traffic::Flowing);
    assert_eq!(process.cache.get("k").await.unwrap(), None);
    assert_eq!(connections(), before + 1, "only the one that asks is new");
}

async fn a_resent_reservation_brings_no_token_back(client: Client) {
    let rig = store(client);
    let process = Proxied::new(&rig).await;
    let other = rig.cache().await;
    other.snapshot_version("warm-up").await.unwrap();
    // One key is reserved by the script, and one by the read itself.
    for key in ["snapshot", "load"] {
        process.proxy.set(Traffic::RepliesHeld);
        let gate = Gate::default();
        let reserve = async {
            match key {
                "snapshot" => {
                    process.cache.snapshot_version(key).await.unwrap();
                }
                _ => {
                    rig.db.spawn_read(&process.cache, key, &gate);
                    gate.reached().await;
                }
            }
        };
        let lose_the_reply = async {
            eventually(async || rig.server().run(&["EXISTS", &rig.record(key)]) == "1").await;
            let version = other.snapshot_version(key).await.unwrap();
            other.invalidate(key).await.unwrap();
            process.proxy.set(Traffic::NextReplyLost);
            version
        };
        let ((), deleted) = tokio::join!(reserve, lose_the_reply);
        assert_eq!(
            rig.server().run(&["EXISTS", &rig.record(key)]),
            "1",
            "the command was sent again"
        );
        assert_eq!(
            other.set_if_version(key, 0, deleted).await.unwrap(),
            WriteOutcome::VersionMismatch
        );
    }
}

async fn a_service_starts_while_redis_is_down(client: Client) {
    let rig = store(client);
    let proxy = Proxy::start(rig.server());
    proxy.set(Traffic::Refused);
    assert_says(
        client.to(&proxy.url()).connect().await,
        ErrorKind::Unavailable,
        "Redis at 127.0.0.1",
    );
    let cache = rig.build_on(rig.builder(), &client.to(&proxy.url()).connect_lazy().unwrap()).await;
    assert_eq!(rig.db.read(&cache, "k").await, 0);
    proxy.set(Traffic::Flowing);
    recovered(&cache).await;
}

async fn an_outage_shares_loads_but_none_from_before_the_call(client: Client) {
    for topology in topologies() {
        let rig = Rig::new(topology, client);
        let mut process = Proxied::new(&rig).await;
        let clock = TestClock::stopped();
        let gate = Gate::default();
        process.cache = rig.build_on(rig.builder().clock(clock.clone()), &process.redis).await;
        cut(&process).await;
        let stuck = rig.db.held_read(&process.cache, "k").await;
        let row = rig.db.commit();
        let later: Vec<_> =
            (0..50).map(|_| rig.db.spawn_read(&process.cache, "k", &gate)).collect();
        missed(&process.cache, 51).await;
        assert_eq!(rig.db.loads(), 1);
        clock.advance(Duration::from_millis(25));
        gate.reached().await;
        assert_eq!(stuck.release().await, 0, "it ends first, and is not taken for the second load");
        gate.open();
        assert!(join_all(later).await.into_iter().all(|read| read.unwrap() == row));
        assert_eq!(rig.db.loads(), 2);
    }
}

async fn a_failed_gen_store_is_a_miss_with_an_event(client: Client) {
    let rig = Rig::new(Topology::LocalBytes, client);
    let process = Proxied::new(&rig).await;
    rig.db.read(&process.cache, "k").await;
    cut(&process).await;
    let errors = rig.events.count(EventKind::VersionStoreError);
    assert_eq!(process.cache.get("k").await.unwrap(), None);
    assert_eq!(rig.events.count(EventKind::VersionStoreError), errors + 1);
}

async fn a_failed_invalidation_is_a_miss_here_and_is_retried(client: Client) {
    for topology in topologies() {
        let rig = Rig::new(topology, client);
        let cache = rig.cache().await;
        let other = rig.cache().await;
        rig.db.read(&cache, "k").await;
        rig.db.read(&other, "k").await;
        // Reads go on working, so only the queue can make them miss.
        rig.server().run(&["ACL", "SETUSER", "default", "-del"]);
        let row = rig.db.commit();
        assert_eq!(cache.invalidate("k").await.unwrap_err().unconfirmed_keys(), ["k"]);
        assert_eq!(rig.events.count(EventKind::InvalidationFailed), 1);
        assert_eq!((rig.db.read(&cache, "k").await, cache.get("k").await.unwrap()), (row, None));
        assert_eq!(other.get("k").await.unwrap(), Some(0));

        rig.server().run(&["ACL", "SETUSER", "default", "+del"]);
        eventually(async || other.get("k").await.unwrap().is_none()).await;
        eventually(async || {
            rig.db.read(&cache, "k").await == row && cache.get("k").await.unwrap() == Some(row)
        })
        .await;
    }
}

async fn a_dropped_invalidation_goes_through(client: Client) {
    for topology in topologies() {
        let rig = Rig::new(topology, client);
        let cache = rig.cache().await;
        let other = rig.cache().await;
        rig.db.read(&other, "k").await;
        assert_eq!(other.get("k").await.unwrap(), Some(0));
        assert!(poll_once(pin!(cache.invalidate("k"))).await.is_pending());
        drop(cache);
        eventually(async || other.get("k").await.unwrap().is_none()).await;
    }
}

async fn an_overflowing_queue_clears_the_namespace(client: Client) {
    let rig = store(client);
    let process = Proxied::with(&rig, |redis| redis.retry_capacity(3)).await;
    let other = rig.cache().await;
    rig.db.read(&other, "bystander").await;
    rig.server().run(&["ACL", "SETUSER", "default", "-del"]);
    for (key, trusted) in keys(4).iter().zip([true, true, true, false]) {
        process.cache.invalidate(key).await.unwrap_err();
        assert_eq!(process.cache.get("bystander").await.unwrap().is_some(), trusted);
    }
    assert_eq!(rig.events.count(EventKind::NamespaceDistrusted), 1);
    rig.server().run(&["ACL", "SETUSER", "default", "+del"]);
    process.cache.close().await.unwrap();
    assert_eq!(other.get("bystander").await.unwrap(), None);
}

async fn close_drains_the_queue_or_reports_it(client: Client) {
    let rig = store(client);
    let patient = Proxied::new(&rig).await;
    let hasty = Proxied::with(&rig, |redis| redis.close_timeout(SHORT)).await;
    rig.db.read(&patient.cache, "k").await;
    for process in [&patient, &hasty] {
        cut(process).await;
        process.cache.invalidate("k").await.unwrap_err();
    }
    assert!(poll_once(pin!(hasty.cache.close())).await.is_pending(), "this one is cancelled");
    assert!(poll_once(pin!(hasty.redis.close())).await.is_pending());
    assert_eq!(hasty.cache.close().await.unwrap_err().unconfirmed_keys(), ["k"]);
    assert_eq!(hasty.redis.close().await.unwrap_err().unconfirmed_keys(), ["k"]);
    patient.proxy.set(Traffic::Flowing);
    patient.cache.close().await.unwrap();
    assert_eq!(rig.server().run(&["EXISTS", &rig.record("k")]), "0");
}

async fn write_with_tells_how_far_it_got(client: Client) {
    let rig = store(client);
    let process = Proxied::new(&rig).await;
    let other = rig.cache().await;
    rig.db.read(&other, "k").await;
    let write = || async {
        cut(&process).await;
        Ok::<_, Infallible>(rig.db.commit())
    };
    assert!(matches!(
        process.cache.write_with("k", write).await,
        Err(WriteError::Unconfirmed { output: 1, .. })
    ));
    assert!(matches!(process.cache.write_with("k", write).await, Err(WriteError::NotStarted(_))));
    assert_eq!(rig.db.read(&other, "k").await, 1);
}

async fn a_full_queue_holds_callers_back(client: Client) {
    let rig = store(client);
    let process = Proxied::with(&rig, |redis| redis.max_queued_requests(2)).await;
    let keys = keys(200);
    process.cache.snapshot_version("warm-up").await.unwrap();
    process.proxy.set(Traffic::RepliesHeld);
    let records = || rig.server().run(&["DBSIZE"]).parse::<usize>().unwrap() - 1;
    let release = async {
        eventually(async || records() >= 4).await;
        assert!(records() <= 12, "only four pipelines may be in flight");
        process.proxy.set(Traffic::Flowing);
    };
    let (versions, ()) =
        tokio::join!(join_all(keys.iter().map(|key| process.cache.snapshot_version(key))), release);
    assert!(versions.iter().all(Result::is_ok) && records() == 200);
}
