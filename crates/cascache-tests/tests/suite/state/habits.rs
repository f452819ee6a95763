//! What services do to state: bursts, shutdown, and programs that disagree.

use cascache::ErrorKind;
use cascache::codec::Json;
use cascache::state::{Backing, Expiry, Mode, Options, RedisCounters, RedisValues};
use cascache_testkit::TestClock;
use cascache_testkit::servers::{Proxy, Server, Traffic};

use super::{MODES, Process, backing};
use crate::rig::{Client, SECOND, assert_says, for_each_client, keys, poll_once};

for_each_client!(
    a_burst_of_writes_is_slowed_and_not_lost,
    a_full_queue_holds_nobody_up_while_redis_is_down,
    closing_the_connection_writes_out_the_queues,
    a_close_after_a_cancelled_one_names_what_is_lost,
    a_limiter_can_end_a_counter_that_had_no_expiry,
    no_member_is_taken_for_protocol,
    a_copy_is_refreshed_after_its_time,
    a_twin_with_the_same_writer_id_costs_no_write,
);

async fn a_burst_of_writes_is_slowed_and_not_lost(client: Client) {
    for (wait, stored) in [(None, 5_000), (Some(std::time::Duration::ZERO), 100)] {
        let server = Server::start();
        let backing = backing(client, &server.url()).await.queue_capacity(100);
        let backing = wait.into_iter().fold(backing, Backing::wait_when_full);
        let values = RedisValues::new(backing, Json, Options::new()).unwrap();
        for key in keys(5_000) {
            values.set(&key, 1).await.unwrap();
        }
        values.close().await.unwrap();
        assert_eq!(server.run(&["KEYS", "*:app:*"]).lines().count() as u64, stored);
        assert_eq!(values.dropped_writes(), 5_000 - stored);
    }
}

async fn a_full_queue_holds_nobody_up_while_redis_is_down(client: Client) {
    let server = Server::start();
    let backing = backing(client, &server.url()).await.queue_capacity(10);
    let counters = RedisCounters::<i64>::new(backing, Options::new()).unwrap();
    server.kill();
    for key in keys(100) {
        counters.set(&key, 1).await.unwrap();
    }
    assert_eq!((counters.pending_writes(), counters.dropped_writes()), (10, 90));
}

async fn closing_the_connection_writes_out_the_queues(client: Client) {
    for (mode, traffic) in MODES.into_iter().zip([Traffic::Flowing, Traffic::Refused]) {
        let server = Server::start();
        let proxy = Proxy::start(&server);
        let redis = client.to(&proxy.url()).close_timeout(2 * SECOND).connect().await.unwrap();
        let Process { values, counters, .. } =
            Process::on(Backing::new(&redis, "app").mode(mode), &Options::new());
        proxy.set(traffic);
        values.set("kept", "x".into()).await.unwrap();
        counters.set("dropped", 1).await.unwrap();
        drop(counters);
        let closed = redis.close().await;
        let stored = server.run(&["KEYS", "*:app:*"]).lines().count();
        match traffic {
            Traffic::Flowing => assert!(closed.is_ok() && stored == 2),
            _ => assert_eq!(closed.unwrap_err().unconfirmed_keys(), ["kept", "dropped"]),
        }
        assert_says(values.set("late", "x".into()).await, ErrorKind::Closed, "connection");
    }
}

async fn a_close_after_a_cancelled_one_names_what_is_lost(client: Client) {
    let server = Server::start();
    let backing = backing(client, &server.url()).await.close_timeout(SECOND / 5);
    let counters = RedisCounters::<i64>::new(backing, Options::new()).unwrap();
    server.kill();
    counters.set("k", 1).await.unwrap();
    assert!(poll_once(std::pin::pin!(counters.close())).await.is_pending());
    assert_eq!(counters.close().await.unwrap_err().unconfirmed_keys(), ["k"]);
}

async fn a_limiter_can_end_a_counter_that_had_no_expiry(client: Client) {
    for mode in MODES {
        let server = Server::start();
        let clock = TestClock::stopped();
        let maker = Process::start(client, &server.url(), Mode::ReadThrough).await;
        tokio::try_join!(maker.counters.increment("k", 1), maker.floats.increment("k", 1.0))
            .unwrap();
        let minute = Options::new().expiry(Expiry::After(60 * SECOND)).clock(clock.clone());
        for (options, ends) in [(minute.clone(), false), (minute.expire_endless_counters(), true)] {
            let Process { counters, floats, .. } =
                Process::on(backing(client, &server.url()).await.mode(mode), &options);
            tokio::try_join!(counters.sync("k"), floats.sync("k")).unwrap();
            tokio::try_join!(counters.increment("k", 1), floats.increment("k", 1.0)).unwrap();
            tokio::try_join!(counters.close(), floats.close()).unwrap();
            for name in server.run(&["KEYS", "*:app:k"]).lines() {
                assert_eq!(server.run(&["TTL", name]) != "-1", ends);
            }
        }
    }
}

async fn no_member_is_taken_for_protocol(client: Client) {
    let server = Server::start();
    let sets = Process::start(client, &server.url(), Mode::ReadThrough).await.sets;
    for word in ["message", "pmessage", "smessage", "subscribe", "pubsub", "QUEUED"] {
        let members = [word, "x", "y"];
        for count in 1..=3 {
            sets.add(word, members[count - 1]).await.unwrap();
            assert_eq!(sets.list(word).await.unwrap(), members[..count]);
        }
    }
}

async fn a_copy_is_refreshed_after_its_time(client: Client) {
    let server = Server::start();
    let clock = TestClock::stopped();
    let backing = backing(client, &server.url()).await.refresh_after(5 * SECOND);
    let in_memory = backing.clone().mode(Mode::MemoryAuthoritative);
    assert_says(
        RedisCounters::<i64>::new(in_memory, Options::new()),
        ErrorKind::Config,
        "`refresh_after`",
    );

    let counters = Process::on(backing, &Options::new().clock(clock.clone())).counters;
    let other = Process::start(client, &server.url(), Mode::ReadThrough).await.counters;
    counters.set("written", 1).await.unwrap();
    other.increment("fetched", 1).await.unwrap();
    counters.get("fetched").await.unwrap();
    crate::rig::eventually(async || counters.pending_writes() == 0).await;
    tokio::try_join!(other.increment("written", 1), other.increment("fetched", 1)).unwrap();
    for (seconds, expected) in [(4, 1), (1, 2)] {
        clock.advance(seconds * SECOND);
        for key in ["written", "fetched"] {
            assert_eq!(counters.get(key).await.unwrap(), Some(expected));
        }
    }
}

async fn a_twin_with_the_same_writer_id_costs_no_write(client: Client) {
    // The serial of the next batch, and a later one.
    for serial in [2, 99] {
        let server = Server::start();
        let counters =
            Process::start(client, &server.url(), Mode::MemoryAuthoritative).await.counters;
        counters.increment("k", 1).await.unwrap();
        crate::rig::eventually(async || counters.pending_writes() == 0).await;
        let receipt = server.run(&["KEYS", "*:r:*"]);
        let twins = [
            format!("{serial}").as_bytes(),
            &server.try_run(&[b"GET", receipt.as_bytes()]).unwrap()[1..],
        ]
        .concat();
        server.try_run(&[b"SET", receipt.as_bytes(), &twins]).unwrap();
        counters.increment("k", 1).await.unwrap();
        counters.close().await.unwrap();
        assert_eq!(server.run(&["GET", "cas:v1:state:{1d}:i:3:app:k"]), "2");
    }
}
