//! Instances that share a store, and so a cursor.

use std::time::Duration;

use cascache::hooks::EventKind;
use cascache::{Cache, ErrorKind, Postgres};
use cascache_testkit::servers::{self, Proxy, Traffic};

use super::{MAX_LAG, Session, fill, patient, shop, through};
use crate::rig::{Client, Db, Rig, Topology, assert_says, eventually, for_each_client};

for_each_client!(
    a_deploy_keeps_the_cache_warm_and_sees_what_was_written_meanwhile,
    one_instance_drains_and_another_takes_over,
    redis_down_flushed_or_rolled_back_is_a_miss_and_heals,
    an_instance_that_cannot_read_the_log_keeps_nobody_from_it,
);

struct Instance {
    postgres: Postgres,
    cache: Cache<u32>,
    to_database: Proxy,
    to_redis: Proxy,
}

impl Instance {
    async fn start(rig: &Rig, server: &servers::Postgres) -> Self {
        let to_database = Proxy::to_port(server.port());
        let to_redis = Proxy::start(rig.server());
        let postgres = patient(&through(&to_database)).connect().await.unwrap();
        let builder = rig.builder().follows(postgres.table("items").key(["id"]));
        let cache = rig.build_on(builder, &rig.client.connect(&to_redis.url()).await).await;
        postgres.install().await.unwrap();
        Self { postgres, cache, to_database, to_redis }
    }

    async fn missing(&self) -> Vec<String> {
        self.cache.get_many(&["1", "2"]).await.unwrap().missing
    }

    async fn fill(&self) {
        fill(&self.cache, "1").await;
        fill(&self.cache, "2").await;
    }
}

fn cursor_name(rig: &Rig) -> String {
    format!("cas:v1:cursor:{}:{}", rig.namespace.len(), rig.namespace)
}

async fn a_deploy_keeps_the_cache_warm_and_sees_what_was_written_meanwhile(client: Client) {
    let server = shop();
    let rig = Rig::new(Topology::Store, client);
    let old = Instance::start(&rig, &server).await;
    old.fill().await;
    old.cache.close().await.unwrap();
    old.postgres.sync().await.unwrap();

    let record = || rig.server().try_run(&[b"GET", cursor_name(&rig).as_bytes()]).unwrap();
    eventually(async || record()[11..27] == [0; 16]).await;
    let record = record();
    let stamp = u64::from_be_bytes(record[3..11].try_into().unwrap());
    assert_eq!(record[..3], *b"\xc1\x01C");
    assert!(rig.server().info("master_replid").starts_with(&format!("{stamp:016x}")));
    assert_eq!(record[27..].iter().position(|byte| *byte == b' '), Some(32));

    server.run("UPDATE items SET price = 1 WHERE id = 2");
    assert_eq!(Instance::start(&rig, &server).await.missing().await, ["2"]);
}

async fn one_instance_drains_and_another_takes_over(client: Client) {
    let server = shop();
    let rig = Rig::new(Topology::Store, client);
    let drainer = Instance::start(&rig, &server).await;
    let watcher = Instance::start(&rig, &server).await;
    let session = Session::open(&server.url()).await;
    let update_and_wait = async || {
        watcher.fill().await;
        session.run("UPDATE items SET price = price + 1 WHERE id = 2").await;
        eventually(async || watcher.missing().await == ["2"]).await;
    };
    update_and_wait().await;
    // The watcher's own catch-ups count, though it drains nothing.
    rig.clock.advance(MAX_LAG / 100);
    eventually(async || watcher.cache.lag() < Some(MAX_LAG / 100)).await;

    drainer.to_redis.set(Traffic::Silent);
    update_and_wait().await;
    drainer.to_redis.set(Traffic::Flowing);
    update_and_wait().await;
}

async fn an_instance_that_cannot_read_the_log_keeps_nobody_from_it(client: Client) {
    let server = shop();
    let rig = Rig::new(Topology::Store, client);
    let drainer = Instance::start(&rig, &server).await;
    let watcher = Instance::start(&rig, &server).await;
    watcher.fill().await;
    drainer.to_database.set(Traffic::Refused);
    server.run("TRUNCATE items");
    watcher.postgres.sync().await.unwrap();
    assert_eq!(watcher.missing().await, ["1", "2"]);

    // A cursor that moves on does not vouch for a database that this instance cannot ask.
    rig.clock.advance(MAX_LAG);
    watcher.postgres.sync().await.unwrap();
    watcher.fill().await;
    assert_eq!(drainer.missing().await, ["1", "2"]);
}

async fn redis_down_flushed_or_rolled_back_is_a_miss_and_heals(client: Client) {
    let server = shop();
    let rig = Rig::new(Topology::Store, client);
    let instance = Instance::start(&rig, &server).await;
    let heal = async || eventually(async || instance.postgres.sync().await.is_ok()).await;
    let update = || server.run("UPDATE items SET price = price + 1 WHERE id = 2");

    instance.fill().await;
    instance.to_redis.set(Traffic::Refused);
    update();
    assert_says(instance.postgres.sync().await, ErrorKind::Unavailable, "Redis");
    instance.to_redis.set(Traffic::Flowing);
    heal().await;
    assert_eq!(instance.missing().await, ["2"]);

    for loss in [&["DEL", &cursor_name(&rig)][..], &["SET", &cursor_name(&rig), "x"], &["FLUSHALL"]]
    {
        instance.fill().await;
        instance.to_database.set(Traffic::Refused);
        instance.postgres.sync().await.unwrap_err();
        rig.server().run(loss);
        instance.to_database.set(Traffic::Flowing);
        heal().await;
        assert_eq!(instance.missing().await, ["1", "2"], "{loss:?}");
    }

    instance.fill().await;
    rig.server().run(&["SAVE"]);
    update();
    heal().await;
    rig.server().restart();
    heal().await;
    assert_eq!(instance.missing().await, ["1", "2"]);
}

#[test]
fn the_cursor_stays_until_the_invalidations_are_confirmed() {
    crate::rig::run(async {
        let server = shop();
        let rig = Rig::new(Topology::Store, Client::Fred);
        let failing = Instance::start(&rig, &server).await;
        failing.fill().await;
        // Only the script that invalidates needs this command.
        rig.server().run(&["ACL", "SETUSER", "default", "-getrange"]);
        server.run("UPDATE items SET price = 1 WHERE id = 2");
        assert_says(failing.postgres.sync().await, ErrorKind::Denied, "has not caught up");
        assert!(rig.events.count(EventKind::InvalidationFailed) > 0);
        // Its own retries die with it.
        failing.to_redis.set(Traffic::Refused);
        failing.postgres.sync().await.unwrap_err();

        rig.server().run(&["ACL", "SETUSER", "default", "+getrange"]);
        assert_eq!(Instance::start(&rig, &server).await.missing().await, ["2"]);
    });
}

#[test]
fn a_watcher_waits_for_the_cursor_of_its_own_database() {
    crate::rig::run(async {
        let [ours, theirs] = [shop(), shop()];
        let rig = Rig::new(Topology::Store, Client::Fred);
        let _drainer = Instance::start(&rig, &theirs).await;
        theirs.run(&"SELECT pg_current_xact_id();".repeat(50));

        let postgres = patient(&ours.url()).sync_timeout(Duration::from_secs(4));
        let postgres = postgres.connect().await.unwrap();
        let cache =
            rig.build::<u32>(rig.builder().follows(postgres.table("items").key(["id"]))).await;
        ours.run(&postgres.migration());
        assert_says(postgres.sync().await, ErrorKind::Timeout, "follows another database");
        Db::default().read(&cache, "1").await;
        assert_eq!(cache.get("1").await.unwrap(), None);
    });
}
