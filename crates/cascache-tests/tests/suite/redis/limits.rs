//! The limits that the manual states. If one of these fails, a limit may have gone.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use cascache::hooks::{EventKind, Reason};
use cascache_testkit::servers::Server;

use super::near::{keep_copy, local_copy, near};
use super::store;
use crate::rig::{Client, Deployment, Rig, Topology, eventually, for_each_client};

for_each_client!(
    a_record_that_is_put_back_by_hand_is_served_until_a_clear,
    a_first_download_of_a_snapshot_makes_the_cache_cold,
    near_caches_in_two_databases_share_a_channel_and_nothing_else,
    near_hits_do_not_touch_the_record_of_a_tag,
    two_schemas_that_take_turns_never_hit,
);

fn rig_with(config: &str, topology: Topology, client: Client) -> Rig {
    Rig::on(Arc::new(Deployment::Standalone(Server::with_config(config))), topology, client)
}

async fn a_record_that_is_put_back_by_hand_is_served_until_a_clear(client: Client) {
    let rig = rig_with("enable-debug-command yes", Topology::Store, client);
    let cache = rig.cache().await;
    let record = rig.record("k");
    let restore = "redis.call('RESTORE', KEYS[1], 0, redis.call('DUMP', 'copy'))";
    let ways: [[&[&str]; 2]; 3] = [
        [&["COPY", &record, &record, "DB", "1"], &["SWAPDB", "0", "1"]],
        [&["COPY", &record, "copy"], &["EVAL", restore, "1", &record]],
        [&["SAVE"], &["DEBUG", "RELOAD", "NOSAVE"]],
    ];
    for [keep, put_back] in ways {
        let old = rig.db.read(&cache, "k").await;
        rig.server().run(keep);
        rig.db.commit();
        cache.invalidate("k").await.unwrap();
        rig.server().run(put_back);
        assert_eq!(cache.get("k").await.unwrap(), Some(old), "{put_back:?}");
        cache.clear().await.unwrap();
        assert_eq!(cache.get("k").await.unwrap(), None);
    }
}

async fn a_first_download_of_a_snapshot_makes_the_cache_cold(client: Client) {
    let rig = rig_with("repl-diskless-sync no", Topology::Store, client);
    let cache = rig.cache().await;
    rig.db.read(&cache, "k").await;
    // As `redis-cli --rdb` asks for it.
    let mut download = TcpStream::connect(("127.0.0.1", rig.server().port())).unwrap();
    download.write_all(b"REPLCONF rdb-only 1\r\n").unwrap();
    download.read_exact(&mut [0; b"+OK\r\n".len()]).unwrap();
    download.write_all(b"SYNC\r\n").unwrap();
    eventually(async || matches!(cache.get("k").await, Ok(None))).await;
    assert_eq!(rig.events.count(EventKind::Healed(Reason::Foreign)), 1);
}

async fn near_caches_in_two_databases_share_a_channel_and_nothing_else(client: Client) {
    let rig = near(client);
    let cache = rig.cache().await;
    let redis = client.connect(&format!("{}/1", rig.server().url())).await;
    let other = rig.build_on::<u32>(rig.builder(), &redis).await;
    keep_copy(&rig, &cache, "k").await;
    keep_copy(&rig, &other, "k").await;
    let subscribers = || rig.server().run(&["PUBSUB", "NUMSUB", &rig.board()]);
    eventually(async || subscribers().ends_with("\n2")).await;

    other.invalidate("k").await.unwrap();
    assert_eq!(other.get("k").await.unwrap(), None);
    assert_eq!(cache.get("k").await.unwrap(), Some(0));
}

async fn near_hits_do_not_touch_the_record_of_a_tag(client: Client) {
    // With this, Redis counts every use of a key.
    let counting = "maxmemory-policy allkeys-lfu\nlfu-log-factor 0\nlfu-decay-time 0";
    let rig = rig_with(counting, Topology::Near, client);
    let tags = rig.build::<()>(rig.builder()).await;
    let pages = rig.build(rig.named("page").source(&tags)).await;
    let uses = || rig.server().run(&["OBJECT", "FREQ", &rig.record("tag")]);
    eventually(async || {
        let page = pages.get_or_derive("home", async |sources| {
            sources.depend_on(&tags, "tag").await;
            rig.db.load().await
        });
        page.await.unwrap();
        let before = uses();
        (0..100).all(|_| local_copy(&pages, "home").is_some()) && uses() == before
    })
    .await;
}

async fn two_schemas_that_take_turns_never_hit(client: Client) {
    let rig = store(client);
    let deploys = [rig.cache().await, rig.build(rig.builder().schema(1)).await];
    for cache in deploys.iter().cycle().take(6) {
        rig.db.read(cache, "k").await;
    }
    assert_eq!(rig.db.loads(), 6);
}
