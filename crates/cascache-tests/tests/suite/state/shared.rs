//! Several processes on one Redis.

use std::time::Duration;

use cascache::ErrorKind;
use cascache::state::{Expiry, Mode, Options};
use cascache_testkit::TestClock;
use cascache_testkit::servers::{Cluster, Server};
use futures_util::future::{join_all, try_join_all};

use super::{MODES, Process, backing};
use crate::rig::{Client, SECOND, assert_says, eventually, for_each_client, keys};

for_each_client!(
    four_processes_count_to_exactly_100_000,
    racing_admissions_and_flags_hold_across_processes,
    state_survives_close_a_restart_and_warm,
    a_fetch_brings_the_remaining_ttl,
    members_behave_in_redis_as_in_memory,
    overflow_and_garbage_are_clear_errors,
    flush_deletes_its_own_keys_everywhere_in_a_cluster,
    golden_bytes_of_state,
);

async fn four_processes_count_to_exactly_100_000(client: Client) {
    for mode in MODES {
        let server = Server::start();
        let count = async |name: String| {
            let process = Process::start(client, &server.url(), mode).await;
            for _ in 0..100 {
                try_join_all((0..250).map(|_| process.counters.increment("k", 1))).await.unwrap();
                tokio::task::yield_now().await;
            }
            process.sets.add("k", &name).await.unwrap();
            process.close().await;
        };
        join_all(keys(4).into_iter().map(count)).await;
        let reader = Process::start(client, &server.url(), Mode::ReadThrough).await;
        assert_eq!(reader.counters.get("k").await.unwrap(), Some(100_000));
        assert_eq!(reader.sets.list("k").await.unwrap(), keys(4));
    }
}

async fn racing_admissions_and_flags_hold_across_processes(client: Client) {
    for (mode, winning_processes) in MODES.into_iter().zip([1, 4]) {
        let server = Server::start();
        let url = server.url();
        let processes = join_all((0..4).map(|_| Process::start(client, &url, mode))).await;
        let race = async |(process, name): (&Process, String)| {
            let admitted = process.sets.admit("k", &name, 3).await.unwrap().admitted;
            (
                usize::from(admitted),
                usize::from(process.values.set_if_absent("k", name).await.unwrap()),
            )
        };
        let results = join_all(processes.iter().cycle().zip(keys(100)).map(race)).await;
        let totals = results.into_iter().fold((0, 0), |sum, one| (sum.0 + one.0, sum.1 + one.1));
        assert_eq!(totals, (3 * winning_processes, winning_processes));
    }
}

async fn state_survives_close_a_restart_and_warm(client: Client) {
    for mode in MODES {
        let server = Server::start();
        let process = Process::start(client, &server.url(), mode).await;
        for key in keys(2_000) {
            process.values.set(&key, key.clone()).await.unwrap();
        }
        process.values.delete("key-0").await.unwrap();
        process.counters.set("k", i64::MAX - 1).await.unwrap();
        assert_eq!(process.counters.increment("k", 1).await.unwrap(), i64::MAX);
        process.floats.increment("k", 0.1).await.unwrap();
        assert_eq!(process.floats.increment("k", 0.2).await.unwrap(), 0.1 + 0.2);
        process.sets.add("k", "phone").await.unwrap();
        let values = process.values.clone();
        process.close().await;
        assert_says(values.set("k", String::new()).await, ErrorKind::Closed, "closed");
        server.run(&["SAVE"]);
        server.restart();

        let process = Process::start(client, &server.url(), Mode::MemoryAuthoritative).await;
        assert_eq!(
            process.values.get("key-1").await.unwrap(),
            None,
            "the hot path never reads Redis"
        );
        assert_eq!(process.values.warm(&keys(2_500)).await.unwrap(), 1_999);
        let counters = &process.counters;
        let floats = &process.floats;
        let sets = &process.sets;
        tokio::try_join!(counters.warm(&["k", "k"]), floats.sync("k"), sets.sync("k")).unwrap();
        server.kill();
        assert_eq!(process.values.get("key-1999").await.unwrap().unwrap(), "key-1999");
        assert_eq!(
            (counters.get("k").await.unwrap(), floats.get("k").await.unwrap()),
            (Some(i64::MAX), Some(0.1 + 0.2))
        );
        assert!(sets.has("k", "phone").await.unwrap());
    }
}

async fn a_fetch_brings_the_remaining_ttl(client: Client) {
    let server = Server::start();
    let clock = TestClock::running();
    let writer = Process::start(client, &server.url(), Mode::ReadThrough).await;
    let reader =
        Process::on(backing(client, &server.url()).await, &Options::new().clock(clock.clone()));
    let tiny = Expiry::After(Duration::from_nanos(1));
    writer.values.set_with_expiry("tiny", "x".into(), tiny).await.unwrap();
    writer.values.set_if_absent_with_expiry("tiny too", "x".into(), tiny).await.unwrap();
    writer.sets.add_with_expiry("tiny", "x", tiny).await.unwrap();
    writer
        .values
        .set_if_absent_with_expiry("k", "old".into(), Expiry::After(100 * SECOND))
        .await
        .unwrap();
    assert_eq!(reader.values.get("k").await.unwrap().unwrap(), "old");
    writer.values.set("k", "new".into()).await.unwrap();
    writer.close().await;
    for (seconds, expected) in [(60, "old"), (41, "new")] {
        clock.advance(seconds * SECOND);
        assert_eq!(reader.values.get("k").await.unwrap().unwrap(), expected);
    }
    eventually(async || server.run(&["KEYS", "*tiny*"]).is_empty()).await;
}

async fn members_behave_in_redis_as_in_memory(client: Client) {
    let server = Server::start();
    let options = Options::new()
        .expiry(Expiry::After(500 * SECOND))
        .member_expiry(Expiry::After(100 * SECOND));
    let sets = Process::on(backing(client, &server.url()).await, &options).sets;
    let mut added = Vec::new();
    for (member, expiry) in [
        ("brief", Expiry::After(100 * SECOND)),
        ("lasting", Expiry::Never),
        ("brief", Expiry::After(SECOND * 100)),
    ] {
        added.push(
            sets.add_with_expiry("k", member, expiry)
                .await
                .map(|added| (added.count, added.is_new))
                .unwrap(),
        );
        assert!(sets.has("k", member).await.unwrap());
    }
    assert_eq!(added, [(1, true), (2, true), (2, false)]);
    let name = server.run(&["KEYS", "*:m:*"]);
    assert!((400..=500).contains(&server.run(&["TTL", &name]).parse::<u32>().unwrap()));
    assert_eq!(
        (
            sets.count_with("k", "third", 2).await.unwrap(),
            sets.count_with("k", "brief", 2).await.unwrap()
        ),
        (3, 2)
    );
    assert!(
        !sets.admit("k", "third", 2).await.unwrap().admitted
            && sets.admit("k", "brief", 2).await.unwrap().admitted
    );

    server.run(&["ZADD", &name, "1", "brief"]);
    assert_eq!(sets.list("k").await.unwrap(), ["lasting"]);
    for (limit, stored) in [(3, "2"), (2, "1")] {
        assert_eq!(
            (sets.count_with("k", "third", limit).await.unwrap(), server.run(&["ZCARD", &name])),
            (2, stored.into())
        );
    }
    assert_eq!(sets.prune_and_count("k").await.unwrap(), 1);
    assert!(
        sets.remove("k", "lasting").await.unwrap() && !sets.remove("k", "lasting").await.unwrap()
    );
    assert_eq!((sets.count("k").await.unwrap(), server.run(&["EXISTS", &name])), (0, "0".into()));
}

async fn overflow_and_garbage_are_clear_errors(client: Client) {
    let server = Server::start();
    let Process { values, counters, floats, sets } =
        Process::start(client, &server.url(), Mode::ReadThrough).await;
    tokio::try_join!(
        counters.increment("k", i64::MAX),
        floats.increment("k", f64::MAX),
        sets.add("k", "m")
    )
    .unwrap();
    values.set_if_absent("k", "x".into()).await.unwrap();
    assert_says(counters.increment("k", 1).await, ErrorKind::Overflow, "unchanged");
    assert_says(floats.increment("k", f64::MAX).await, ErrorKind::Overflow, "unchanged");
    assert_eq!(
        (counters.get("k").await.unwrap(), floats.get("k").await.unwrap()),
        (Some(i64::MAX), Some(f64::MAX))
    );

    for garbage in ["SET", "LPUSH"] {
        for name in server.run(&["KEYS", "*:app:k"]).lines() {
            server.run(&["DEL", name]);
            server.run(&[garbage, name, "garbage"]);
        }
        assert_says(counters.increment("k", 1).await, ErrorKind::Codec, "something else");
        assert_says(floats.increment("k", 1.0).await, ErrorKind::Codec, "something else");
        assert_says(counters.get("k").await, ErrorKind::Codec, "something else");
        assert_says(values.get("k").await, ErrorKind::Codec, "something else");
        assert_says(sets.add("k", "m").await, ErrorKind::Codec, "something else");
        assert_says(sets.list("k").await, ErrorKind::Codec, "something else");
        assert_eq!(values.warm(&["k"]).await.unwrap(), 0);
    }
    counters.delete("k").await.unwrap();
    assert_eq!(counters.increment("k", 1).await.unwrap(), 1);
}

async fn flush_deletes_its_own_keys_everywhere_in_a_cluster(client: Client) {
    let cluster = Cluster::start();
    let process = Process::start(client, &cluster.url(), Mode::ReadThrough).await;
    let keys = keys(500);
    for key in &keys {
        process.values.set(key, "x".into()).await.unwrap();
        process.counters.set(key, 1).await.unwrap();
    }
    assert_eq!(process.values.warm(&keys[..250]).await.unwrap(), 250);
    process.values.set("still queued", "x".into()).await.unwrap();
    process.values.flush().await.unwrap();
    assert_eq!(
        (process.values.warm(&keys).await.unwrap(), process.counters.warm(&keys).await.unwrap()),
        (0, 500)
    );
    assert_eq!(process.values.get("still queued").await.unwrap(), None);
}

async fn golden_bytes_of_state(client: Client) {
    let server = Server::start();
    let process = Process::start(client, &server.url(), Mode::MemoryAuthoritative).await;
    process.values.set("k", "hi".into()).await.unwrap();
    tokio::try_join!(
        process.counters.increment("k", -7),
        process.floats.set("k", 1.5),
        process.sets.add("k", "m")
    )
    .unwrap();
    process.close().await;
    let name = |kind| format!("cas:v1:state:{{1d}}:{kind}:3:app:k");
    assert_eq!(server.try_run(&[b"GET", name('v').as_bytes()]).unwrap(), b"\xc1\x01V\"hi\"");
    assert_eq!(server.run(&["MGET", &name('i'), &name('f')]), "-7\n1.5");
    assert_eq!(server.run(&["ZRANGE", &name('m'), "0", "-1", "WITHSCORES"]), "m\ninf");
    let receipts = server.run(&["KEYS", "cas:v1:state:{1d}:r:????????????????"]);
    assert_eq!(receipts.lines().count(), 4);
    for receipt in receipts.lines() {
        assert!(
            server.try_run(&[b"GET", receipt.as_bytes()]).unwrap().starts_with(b"1 \x91\x92\x01")
        );
        assert!(server.run(&["TTL", receipt]).parse::<i32>().unwrap() > 3_000);
    }
}
