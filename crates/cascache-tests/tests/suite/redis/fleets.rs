//! The near cache with many nodes, many caches and many writes.

use std::collections::HashMap;

use cascache::codec::Json;
use cascache::{Cache, Redis};
use cascache_testkit::servers::Traffic;
use futures_util::future::join_all;

use super::near::{board_head, forge_pushes, keep_copy, local_copy, near, number_at, peer_waits};
use super::{Proxied, calls};
use crate::rig::{Client, Rig, Topology, eventually, for_each_client, keys};

for_each_client!(
    concurrent_invalidations_share_an_entry,
    a_large_invalidation_drops_only_its_copies,
    a_delete_that_is_sent_again_gets_a_new_entry,
    a_guest_does_not_take_a_damaged_board_for_none,
    a_refused_channel_costs_the_others_nothing,
    copies_can_be_bounded_by_weight,
    fifty_caches_get_their_pushes_on_one_socket,
    steady_writes_shorten_leases_but_never_one_on_the_board,
    a_large_busy_fleet_does_without_pushes,
);

fn entries(rig: &Rig) -> u64 {
    number_at(&board_head(rig), 27)
}

fn redis_millis(rig: &Rig) -> u64 {
    let time: Vec<u64> =
        rig.server().run(&["TIME"]).lines().map(|it| it.parse().unwrap()).collect();
    time[0] * 1_000 + time[1] / 1_000
}

async fn concurrent_invalidations_share_an_entry(client: Client) {
    let rig = near(client);
    let keys = keys(50);
    let node = rig.cache().await;
    let writer = rig.cache().await;
    writer.invalidate("loads the scripts").await.unwrap();
    for key in &keys {
        keep_copy(&rig, &node, key).await;
    }
    let before = entries(&rig);
    join_all(keys.iter().map(|key| writer.invalidate(key)))
        .await
        .into_iter()
        .for_each(Result::unwrap);
    assert!(keys.iter().all(|key| local_copy(&node, key).is_none()));
    assert!(entries(&rig) <= before + 2, "the first may go alone, and the others share");
}

async fn a_large_invalidation_drops_only_its_copies(client: Client) {
    let rig = near(client);
    let keys = keys(10_000);
    let node = rig.cache().await;
    let writer = rig.cache().await;
    node.get_or_load_many(&keys, |keys| rig.db.load_many(keys)).await.unwrap();
    keep_copy(&rig, &node, "bystander").await;
    keep_copy(&rig, &node, &keys[9_999]).await;
    writer.invalidate_many(&keys).await.unwrap();
    assert!(node.get_many(&keys).await.unwrap().found.is_empty());
    // With its record gone, only a copy that was never dropped can answer.
    rig.server().run(&["DEL", &rig.record("bystander")]);
    eventually(async || local_copy(&node, "bystander").is_some()).await;
}

async fn a_delete_that_is_sent_again_gets_a_new_entry(client: Client) {
    let rig = near(client);
    let writer = rig.cache().await;
    // Redis now knows the script that appends, but not yet the one that deletes.
    writer.write_with("k", async || Ok::<_, ()>(())).await.unwrap();
    let before = entries(&rig);
    writer.invalidate("k").await.unwrap();
    assert_eq!(entries(&rig), before + 2);
    writer.invalidate("k").await.unwrap();
    assert_eq!(entries(&rig), before + 3);
}

async fn a_guest_does_not_take_a_damaged_board_for_none(client: Client) {
    let mut rig = near(client);
    let silent = Proxied::new(&rig).await;
    rig.topology = Topology::Store;
    let guest = rig.cache().await;
    keep_copy(&rig, &silent.cache, "k").await;
    silent.proxy.set(Traffic::Silent);
    rig.deployment.eval("redis.call('HSET', KEYS[1], 'head', 'x')", &rig.board());
    guest.invalidate("k").await.unwrap();
    assert_eq!(local_copy(&silent.cache, "k"), None);
    assert!(peer_waits(&rig).is_empty(), "it has waited for a young board, not for a node");
}

async fn a_refused_channel_costs_the_others_nothing(client: Client) {
    let rig = near(client);
    rig.server().run(&["ACL", "SETUSER", "default", "resetchannels", "&*allowed*"]);
    let redis = client.connect(&rig.server().url()).await;
    let mut caches = Vec::new();
    for name in ["allowed-1", "refused", "allowed-2"] {
        caches.push(rig.build_on::<u32>(rig.named(name), &redis).await);
    }
    eventually(async || {
        rig.server().run(&["CLIENT", "LIST", "TYPE", "pubsub"]).contains(" sub=2 ")
    })
    .await;
}

async fn copies_can_be_bounded_by_weight(client: Client) {
    let rig = near(client);
    let keys = keys(100);
    let store = client.connect(&rig.server().url()).await.near(Json, 1_000);
    let weigh = |key: &str, _: &u32| if key == "heavy" { 2_000 } else { 100 };
    let node = rig.builder().build(store.weighted(weigh)).unwrap();
    keep_copy(&rig, &node, "leased").await;
    for key in keys.iter().map(String::as_str).chain(["heavy"]) {
        rig.db.read(&node, key).await;
    }
    let copies = || keys.iter().filter(|key| local_copy(&node, key).is_some()).count();
    eventually(async || copies() > 0).await;
    assert!(copies() <= 10 && local_copy(&node, "heavy").is_none());
    assert_eq!(node.get("heavy").await.unwrap(), Some(0));
}

async fn fifty_caches_get_their_pushes_on_one_socket(client: Client) {
    let rig = near(client);
    let redis: Redis = client.connect(&rig.server().url()).await;
    let mut caches = Vec::new();
    for name in keys(50) {
        caches.push(rig.build_on::<u32>(rig.named(&name), &redis).await);
    }
    let subscribers = || rig.server().run(&["CLIENT", "LIST", "TYPE", "pubsub"]);
    let gets_pushes = async |caches: &[Cache<u32>]| {
        eventually(async || subscribers().contains(&format!(" sub={} ", caches.len()))).await;
        eventually(async || subscribers().lines().count() == 1).await;
        for cache in caches {
            // The entry is only pushed. No renewal could fetch it, since it is not in the log.
            let board = format!("cas:v1:board:{}:{}", cache.namespace().len(), cache.namespace());
            keep_copy(&rig, cache, "k").await;
            assert_eq!(forge_pushes(&rig, &board, 1..=1), "1");
            eventually(async || local_copy(cache, "k").is_none()).await;
        }
    };
    gets_pushes(&caches).await;
    // Commands, pushes, and this question. The socket of the last question can linger: a server that
    // another test is starting has a copy of it from the fork until the exec.
    eventually(async || rig.server().info("connected_clients") == "3").await;

    rig.server().run(&["CLIENT", "KILL", "TYPE", "pubsub"]);
    gets_pushes(&caches).await;
    caches.truncate(2);
    gets_pushes(&caches).await;
    caches.clear();
    eventually(async || subscribers().is_empty()).await;
}

async fn steady_writes_shorten_leases_but_never_one_on_the_board(client: Client) {
    let rig = near(client);
    let stalling = Proxied::new(&rig).await;
    let writer = rig.cache().await;
    // The end of each node's lease, by its id.
    let mut ends = HashMap::new();
    eventually(async || {
        writer.invalidate("other").await.unwrap();
        for node in board_head(&rig)[35..].chunks(24) {
            let earlier = ends.insert(number_at(node, 0), number_at(node, 8));
            assert!(earlier.is_none_or(|earlier| earlier <= number_at(node, 8)));
        }
        let now = redis_millis(&rig);
        ends.len() == 2 && ends.values().all(|end| *end <= now + 150)
    })
    .await;

    keep_copy(&rig, &stalling.cache, "k").await;
    stalling.proxy.set(Traffic::Silent);
    writer.invalidate("k").await.unwrap();
    assert_eq!(local_copy(&stalling.cache, "k"), None);
    stalling.proxy.set(Traffic::Flowing);

    let has_long_lease = |node: &[u8]| number_at(node, 8) > redis_millis(&rig) + 500;
    eventually(async || board_head(&rig)[35..].chunks(24).all(has_long_lease)).await;
}

async fn a_large_busy_fleet_does_without_pushes(client: Client) {
    let rig = near(client);
    let nodes = join_all((0..10).map(|_| rig.cache())).await;
    for node in &nodes {
        keep_copy(&rig, node, "k").await;
    }
    // A leap in the log looks like more writes than a slow machine could make, and fades slowly.
    let leap = "local head = redis.call('HGET', KEYS[1], 'head')
        return redis.call('HSET', KEYS[1], 'head', head:sub(1, 27) .. struct.pack('>I8', 2 ^ 50) .. head:sub(36))";
    rig.deployment.eval(leap, &rig.board());
    eventually(async || {
        keep_copy(&rig, &nodes[2], "k").await;
        let pushes = calls(rig.server(), "publish");
        let row = rig.db.commit();
        nodes[1].invalidate("k").await.unwrap();
        let was_not_pushed = calls(rig.server(), "publish") == pushes;
        assert_eq!(rig.db.read(&nodes[2], "k").await, row);
        was_not_pushed
    })
    .await;
}
