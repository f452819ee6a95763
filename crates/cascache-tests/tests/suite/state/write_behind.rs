//! The queue, when Redis is slow, full or away.

use std::pin::pin;
use std::time::Duration;

use cascache::codec::Utf8;
use cascache::state::{Backing, Expiry, Mode, Options, RedisValues};
use cascache::{Bytes, Codec, Error, ErrorKind};
use cascache_testkit::TestClock;
use cascache_testkit::servers::{Proxy, Server, Traffic};
use futures_util::future::try_join_all;

use super::{MODES, Process, backing};
use crate::rig::{
    Client, PATIENCE, SECOND, assert_says, eventually, for_each_client, keys, poll_once,
};

for_each_client!(
    a_deleted_or_evicted_key_does_not_come_back_old,
    a_resent_batch_counts_once,
    sync_loses_no_pending_change,
    an_outage_writes_or_counts_every_write,
    a_write_can_wait_for_room,
    a_value_that_replaces_a_queued_one_needs_no_room,
    close_reports_what_it_could_not_write,
    a_full_redis_counts_writes_and_still_deletes,
    a_late_addition_does_not_end_the_set_of_others,
    a_set_ends_with_the_members_that_a_removal_leaves,
    refreshes_of_many_members_merge,
    large_values_and_a_panicking_codec_hold_nothing_up,
);

struct Scene {
    process: Process,
    proxy: Proxy,
    server: Server,
}

impl Scene {
    async fn new(
        client: Client,
        mode: Mode,
        options: Options,
        tune: impl FnOnce(Backing) -> Backing,
    ) -> Self {
        let server = Server::start();
        let proxy = Proxy::start(&server);
        let process = Process::on(tune(backing(client, &proxy.url()).await.mode(mode)), &options);
        // Loads the script.
        process.counters.sync("warm-up").await.unwrap();
        Self { process, proxy, server }
    }

    fn stored(&self, key: &str) -> String {
        self.server.run(&["GET", &self.server.run(&["KEYS", &format!("*:app:{key}")])])
    }
}

async fn a_deleted_or_evicted_key_does_not_come_back_old(client: Client) {
    let scene =
        Scene::new(client, Mode::ReadThrough, Options::new().capacity(1), |backing| backing).await;
    let values = &scene.process.values;
    for key in ["deleted", "evicted"] {
        values.set_if_absent(key, "old".into()).await.unwrap();
    }
    scene.proxy.set(Traffic::Refused);
    values.delete("deleted").await.unwrap();
    values.set("evicted", "new".into()).await.unwrap();
    values.set("takes its room", "x".into()).await.unwrap();
    assert!(values.get("deleted").await.is_err());
    scene.proxy.set(Traffic::Flowing);
    for (key, expected) in [("deleted", None), ("evicted", Some("new"))] {
        eventually(async || {
            values.get(key).await.inspect(|value| assert_eq!(value.as_deref(), expected)).is_ok()
        })
        .await;
    }
}

async fn a_resent_batch_counts_once(client: Client) {
    for mode in MODES {
        let scene = Scene::new(client, mode, Options::new(), |backing| backing).await;
        let counters = &scene.process.counters;
        for expected in 1..=3 {
            scene.proxy.set(Traffic::NextReplyLost);
            assert_eq!(counters.increment("k", 1).await.unwrap(), expected);
            eventually(async || counters.pending_writes() == 0).await;
            assert_eq!(scene.stored("k"), expected.to_string());
        }
        assert!(
            scene.server.info("cmdstat_evalsha").starts_with("calls=7,"),
            "each was sent twice"
        );
    }
}

async fn sync_loses_no_pending_change(client: Client) {
    let scene =
        Scene::new(client, Mode::MemoryAuthoritative, Options::new(), |backing| backing).await;
    let counters = &scene.process.counters;
    let other = Process::start(client, &scene.server.url(), Mode::ReadThrough).await;
    other.counters.increment("k", 100).await.unwrap();
    scene.proxy.set(Traffic::RepliesHeld);
    counters.increment("k", 10).await.unwrap();
    let meanwhile = async {
        eventually(async || scene.stored("k") == "110").await;
        counters.increment("k", 1).await.unwrap();
        scene.proxy.set(Traffic::Flowing);
    };
    tokio::join!(counters.sync("k"), meanwhile).0.unwrap();
    assert_eq!(counters.get("k").await.unwrap(), Some(111));
}

async fn an_outage_writes_or_counts_every_write(client: Client) {
    let scene = Scene::new(client, Mode::MemoryAuthoritative, Options::new(), |backing| {
        backing.queue_capacity(100)
    })
    .await;
    let counters = &scene.process.counters;
    let keys = keys(1_000);
    scene.proxy.set(Traffic::Refused);
    for _ in 0..20 {
        for key in &keys {
            counters.increment(key, 1).await.unwrap();
        }
        tokio::task::yield_now().await;
    }
    assert_eq!(counters.get("key-999").await.unwrap(), Some(20));
    assert!(
        counters.pending_writes() <= 2_000
            && counters.pending_writes() + counters.dropped_writes() == 20_000
    );
    scene.proxy.set(Traffic::Flowing);
    counters.close().await.unwrap();
    let names = scene.server.run(&["KEYS", "*:app:*"]);
    let written: u64 =
        names.lines().map(|name| scene.server.run(&["GET", name]).parse::<u64>().unwrap()).sum();
    assert_eq!(
        (names.lines().count(), written + counters.dropped_writes(), counters.pending_writes()),
        (100, 20_000, 0)
    );
}

async fn a_write_can_wait_for_room(client: Client) {
    let tune = |backing: Backing| backing.queue_capacity(1).wait_when_full(PATIENCE);
    let scene = Scene::new(client, Mode::MemoryAuthoritative, Options::new(), tune).await;
    let counters = &scene.process.counters;
    counters.set("first", 1).await.unwrap();
    let mut second = pin!(counters.set("second", 2));
    assert!(poll_once(second.as_mut()).await.is_pending());
    assert_eq!(counters.get("second").await.unwrap(), None, "no lock is held while it waits");
    second.await.unwrap();
    counters.close().await.unwrap();
    assert_eq!((scene.stored("second"), counters.dropped_writes()), ("2".into(), 0));
}

async fn a_value_that_replaces_a_queued_one_needs_no_room(client: Client) {
    let tune = |backing: Backing| backing.queue_capacity(1).wait_when_full(PATIENCE);
    let scene = Scene::new(client, Mode::ReadThrough, Options::new(), tune).await;
    let values = &scene.process.values;
    values.set("k", "old".into()).await.unwrap();
    assert!(poll_once(pin!(values.set("k", "new".into()))).await.is_ready());
    values.close().await.unwrap();
    let other = Process::on(backing(client, &scene.server.url()).await, &Options::new());
    assert_eq!(
        (other.values.get("k").await.unwrap().unwrap(), values.dropped_writes()),
        ("new".into(), 0)
    );
}

async fn close_reports_what_it_could_not_write(client: Client) {
    let brief = Duration::from_millis(200);
    let scene = Scene::new(client, Mode::ReadThrough, Options::new(), |backing| {
        backing.close_timeout(brief)
    })
    .await;
    scene.proxy.set(Traffic::Silent);
    let counters = &scene.process.counters;
    for key in ["a", "b", "b"] {
        counters.set(key, 1).await.unwrap();
    }
    assert_eq!(counters.close().await.unwrap_err().unconfirmed_keys(), ["a", "b"]);
    assert_eq!((counters.dropped_writes(), counters.close().await.is_ok()), (3, true));

    let hasty =
        Process::on(backing(client, &scene.server.url()).await.timeout(brief), &Options::new());
    scene.server.freeze();
    assert_says(hasty.counters.increment("k", 1).await, ErrorKind::Timeout, "`timeout` of 200ms");
}

async fn a_full_redis_counts_writes_and_still_deletes(client: Client) {
    let scene = Scene::new(client, Mode::ReadThrough, Options::new(), |backing| backing).await;
    let counters = &scene.process.counters;
    tokio::try_join!(counters.increment("kept", 1), counters.increment("deleted", 1)).unwrap();
    scene.server.run(&["CONFIG", "SET", "maxmemory", "1"]);
    counters.set("new", 1).await.unwrap();
    counters.delete("deleted").await.unwrap();
    assert_says(counters.increment("kept", 1).await, ErrorKind::Backend, "out of memory");
    assert_eq!(
        (counters.get("kept").await.unwrap(), counters.get("deleted").await.unwrap()),
        (Some(1), None)
    );
    assert_eq!((counters.dropped_writes(), scene.stored("new")), (1, String::new()));
}

async fn a_late_addition_does_not_end_the_set_of_others(client: Client) {
    let clock = TestClock::stopped();
    let minute = Expiry::After(60 * SECOND);
    let options = Options::new().expiry(minute).clock(clock.clone());
    let scene =
        Scene::new(client, Mode::MemoryAuthoritative, options.clone(), |backing| backing).await;
    let late = &scene.process;
    let other = Process::on(backing(client, &scene.server.url()).await, &options);
    other.sets.add("k", "other").await.unwrap();
    other.sets.add("k", "removed").await.unwrap();
    // The worker shares this thread, so nothing is sent before the clock has moved.
    late.sets.add("k", "lapsed").await.unwrap();
    late.sets.remove("k", "removed").await.unwrap();
    late.sets.add("k", "removed").await.unwrap();
    late.counters.increment("k", 1).await.unwrap();
    clock.advance(SECOND);
    late.sets.add("k", "late").await.unwrap();
    clock.advance(59 * SECOND);
    assert_eq!(late.sets.close().await.unwrap_err().unconfirmed_keys(), ["k"]);
    eventually(async || late.counters.dropped_writes() == 1).await;
    assert_eq!(other.sets.list("k").await.unwrap(), ["late", "other"]);
    let name = scene.server.run(&["KEYS", "*:m:*"]);
    assert!(scene.server.run(&["TTL", &name]).parse::<u32>().unwrap() > 20);
}

async fn a_set_ends_with_the_members_that_a_removal_leaves(client: Client) {
    let scene = Scene::new(client, Mode::ReadThrough, Options::new(), |backing| backing).await;
    let sets = &scene.process.sets;
    sets.add("k", "lasting").await.unwrap();
    sets.add_with_expiry("k", "brief", Expiry::After(60 * SECOND)).await.unwrap();
    sets.remove("k", "lasting").await.unwrap();
    let name = scene.server.run(&["KEYS", "*:m:*"]);
    assert!((1..=60).contains(&scene.server.run(&["TTL", &name]).parse::<i32>().unwrap()));

    scene.server.run(&["CONFIG", "RESETSTAT"]);
    assert!(
        try_join_all((0..100).map(|_| sets.has("k", "brief")))
            .await
            .unwrap()
            .iter()
            .all(|has| *has)
    );
    assert!(scene.server.info("cmdstat_zrange").starts_with("calls=1,"), "misses share a fetch");
}

async fn refreshes_of_many_members_merge(client: Client) {
    let scene = Scene::new(client, Mode::MemoryAuthoritative, Options::new(), |backing| {
        backing.queue_capacity(51)
    })
    .await;
    let sets = &scene.process.sets;
    sets.delete("k").await.unwrap();
    for member in keys(50).iter().cycle().take(1_000) {
        sets.add("k", member).await.unwrap();
    }
    sets.remove("k", "key-7").await.unwrap();
    sets.sync("k").await.unwrap();
    assert_eq!((sets.count("k").await.unwrap(), sets.dropped_writes()), (49, 0));
}

struct Fragile;

impl Codec<String> for Fragile {
    fn encode(&self, value: &String) -> Result<Vec<u8>, Error> {
        if value.is_empty() { std::panic::resume_unwind(Box::new(())) } else { Utf8.encode(value) }
    }

    fn decode(&self, bytes: Bytes) -> Result<String, Error> {
        Utf8.decode(bytes)
    }
}

async fn large_values_and_a_panicking_codec_hold_nothing_up(client: Client) {
    let server = Server::start();
    let values =
        RedisValues::new(backing(client, &server.url()).await, Fragile, Options::new()).unwrap();
    values.set("panics", String::new()).await.unwrap();
    let claims = ["a", "b", "c"].map(|letter| values.set_if_absent("k", letter.repeat(1 << 20)));
    assert_eq!(try_join_all(claims).await.unwrap(), [true, false, false]);
    assert_eq!(
        (values.dropped_writes(), server.info("cmdstat_append").split(',').next()),
        (1, Some("calls=3"))
    );
}
