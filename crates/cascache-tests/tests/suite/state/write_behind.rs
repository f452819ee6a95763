//! The queue, when Redis is slow, full or away.

use std::pin::pin;
use std::time::Duration;

use cascache::ErrorKind;
use cascache::state::{Backing, Mode, Options};
use cascache_testkit::servers::{Proxy, Server, Traffic};

use super::{MODES, Process, backing};
use crate::rig::{Client, PATIENCE, assert_says, eventually, for_each_client, keys, poll_once};

for_each_client!(
    a_deleted_or_evicted_key_does_not_come_back_old,
    a_resent_batch_counts_once,
    sync_loses_no_pending_change,
    an_outage_writes_or_counts_every_write,
    a_write_can_wait_for_room,
    close_reports_what_it_could_not_write,
    a_full_redis_counts_writes_and_still_deletes,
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
    let (counters, other) = (
        &scene.process.counters,
        Process::start(client, &scene.server.url(), Mode::ReadThrough).await,
    );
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
    let (counters, keys) = (&scene.process.counters, keys(1_000));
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
