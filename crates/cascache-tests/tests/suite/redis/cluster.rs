use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use cascache::codec::Json;
use cascache::hooks::{EventKind, Reason};
use cascache::{Cache, ErrorKind};
use cascache_testkit::servers::{Cluster, Server};
use futures_util::future::join_all;
use tokio::runtime::Handle;

use super::{aside, cache_on, calls};
use crate::rig::{
    Client, Deployment, PATIENCE, Rig, Topology, assert_says, eventually, for_each_client, keys,
};

for_each_client!(
    a_cluster_that_is_down_is_not_dialed_for_every_read,
    a_live_resharding_mixes_up_no_replies,
    an_interrupted_migration_brings_nothing_back,
    a_near_node_drops_its_copies_when_a_primary_changes,
    a_dead_node_fails_only_its_own_keys,
    the_node_of_the_board_is_no_hot_spot_and_its_silence_delays_nobody,
    a_writer_that_has_just_found_no_board_leaves_no_old_copy,
    a_lagging_replica_brings_nothing_back
);

fn rig(client: Client) -> Rig {
    let mut rig = Rig::on(Arc::new(Deployment::Cluster(Cluster::start())), Topology::Store, client);
    // With a random one, a key would now and then fall into the slot that a test moves.
    rig.namespace = "cluster".into();
    rig
}

fn cluster(deployment: &Deployment) -> &Cluster {
    let Deployment::Cluster(cluster) = deployment else { unreachable!() };
    cluster
}

fn keys_by_node(rig: &Rig) -> HashMap<usize, Vec<String>> {
    let mut by_node: HashMap<_, Vec<_>> = HashMap::new();
    for key in keys(60) {
        by_node.entry(cluster(&rig.deployment).slot_of(&rig.record(&key)).1).or_default().push(key);
    }
    by_node
}

/// Reads many keys at once, each of which must give its own number.
async fn read_all(cache: &Cache<u32>) {
    let read = async |number: u32| {
        let key = if number.is_multiple_of(10) {
            format!("{{moving}}{number}")
        } else {
            number.to_string()
        };
        assert_eq!(
            cache.get_or_load(&key, || async { Ok::<_, Infallible>(number) }).await,
            Ok(number)
        );
        assert_eq!(
            cache.get(&key).await.unwrap().or(key.contains('{').then_some(number)),
            Some(number)
        );
    };
    join_all((0..300).map(read)).await;
}

async fn a_live_resharding_mixes_up_no_replies(client: Client) {
    let rig = rig(client);
    let cache = rig.cache().await;
    read_all(&cache).await;
    rig.db.read(&cache, "{moving}changed").await;
    let deployment = Arc::clone(&rig.deployment);
    let runtime = Handle::current();
    let process = cache.clone();
    aside(move || {
        let (slot, home) = cluster(&deployment).slot_of("moving");
        cluster(&deployment).move_slot(slot, home, (home + 1) % 3, || {
            runtime.block_on(async {
                assert_eq!(process.get("{moving}absent").await.unwrap(), None);
                read_all(&process).await;
                process.invalidate("{moving}changed").await.unwrap();
            });
        });
        runtime.block_on(read_all(&process));
        cluster(&deployment).move_slot(slot, (home + 1) % 3, home, || {
            assert_eq!(process.stats().errors, 0);
            assert_eq!(runtime.block_on(process.get("{moving}changed")).unwrap(), None);
            assert_says(
                runtime.block_on(process.clear()),
                ErrorKind::Unavailable,
                "kept moving slots",
            );
        });
    })
    .await;
    // The failed `clear` is retried once the slot has come to rest.
    cache.close().await.unwrap();
    assert!(rig.deployment.primaries().iter().all(|node| node.run(&["DBSIZE"]) == "0"));
}

async fn an_interrupted_migration_brings_nothing_back(client: Client) {
    let rig = rig(client);
    let cache = rig.cache().await;
    let cluster = cluster(&rig.deployment);
    let (slot, home) = cluster.slot_of(&rig.record("k"));
    let [source, target] = [home, (home + 1) % 3].map(|index| &cluster.primaries()[index]);
    let set_slot = |node: &Server, state: &[&str]| {
        node.run(&[&["CLUSTER", "SETSLOT", &slot.to_string()], state].concat())
    };
    set_slot(target, &["IMPORTING", &source.run(&["CLUSTER", "MYID"])]);
    set_slot(source, &["MIGRATING", &target.run(&["CLUSTER", "MYID"])]);
    rig.db.read(&cache, "k").await;
    set_slot(source, &["STABLE"]);

    let row = rig.db.commit();
    cache.invalidate("k").await.unwrap();
    cluster.move_slot(slot, home, (home + 1) % 3, || {});
    assert_eq!(rig.db.read(&cache, "k").await, row);
}

async fn a_near_node_drops_its_copies_when_a_primary_changes(client: Client) {
    let mut rig = rig(client);
    rig.topology = Topology::Near;
    while cluster(&rig.deployment).slot_of(&rig.board()).1 == 0 {
        rig.namespace.push('x');
    }
    let node = rig.cache().await;
    let key = keys_by_node(&rig).remove(&0).unwrap().remove(0);
    eventually(async || rig.db.read(&node, &key).await == 0 && node.stats().local_hits > 0).await;
    let deployment = Arc::clone(&rig.deployment);
    aside(move || cluster(&deployment).fail_over_to_lagging_replica(|| {})).await;
    eventually(async || matches!(node.get(&key).await, Ok(None))).await;
}

async fn the_node_of_the_board_is_no_hot_spot_and_its_silence_delays_nobody(client: Client) {
    let rig = rig(client);
    let redis = client.to(&rig.deployment.url()).timeout(2 * PATIENCE).connect().await.unwrap();
    let cache = rig.build_on::<u32>(rig.builder(), &redis).await;
    let cluster = cluster(&rig.deployment);
    let board_node = cluster.slot_of(&rig.board()).1;
    let keys = &keys_by_node(&rig)[&((board_node + 1) % 3)];
    let start = Instant::now();
    let invalidate_all = async || {
        for key in keys.iter().cycle().take(400) {
            cache.invalidate(key).await.unwrap();
        }
    };
    invalidate_all().await;
    let searches = u128::from(calls(&cluster.primaries()[board_node], "exists"));
    assert!((1..=1 + start.elapsed().as_millis() / 100).contains(&searches), "{searches} searches");

    cluster.primaries().iter().for_each(|it| {
        it.run(&["CONFIG", "SET", "cluster-node-timeout", "600000"]);
    });
    cluster.primaries()[board_node].freeze();
    tokio::time::timeout(PATIENCE, invalidate_all()).await.unwrap();
}

async fn a_writer_that_has_just_found_no_board_leaves_no_old_copy(client: Client) {
    let rig = rig(client);
    let writer = rig.cache().await;
    let redis = client.connect(&rig.deployment.url()).await;
    rig.db.read(&writer, "loads the scripts").await;
    writer.invalidate("k").await.unwrap();
    let node = rig.builder().build(redis.near(Json, 10)).unwrap();
    eventually(async || Some(rig.db.read(&node, "k").await) == super::near::local_copy(&node, "k"))
        .await;
    let row = rig.db.commit();
    writer.invalidate("k").await.unwrap();
    assert_eq!(rig.db.read(&node, "k").await, row);
}

async fn a_dead_node_fails_only_its_own_keys(client: Client) {
    let rig = rig(client);
    let cache = rig.cache().await;
    let by_node = keys_by_node(&rig);
    cache.get_or_load_many(&keys(60), |keys| rig.db.load_many(keys)).await.unwrap();
    rig.deployment.primaries()[2].kill();
    let all = keys(60);
    let rows = cache.get_or_load_many(&all, |keys| {
        assert_eq!(keys, by_node[&2]);
        rig.db.load_many(keys)
    });
    assert_eq!(rows.await.unwrap().len(), 60);
    assert_eq!(cache.invalidate_many(&keys(60)).await.unwrap_err().unconfirmed_keys(), by_node[&2]);
    assert!(cache.get_many(&by_node[&1]).await.unwrap().found.is_empty());
}

async fn a_lagging_replica_brings_nothing_back(client: Client) {
    let rig = rig(client);
    let reader = rig.cache().await;
    let writer = rig.cache().await;
    let keys = keys_by_node(&rig).remove(&0).unwrap();
    reader.get_or_load_many(&keys, |keys| rig.db.load_many(keys)).await.unwrap();
    let deployment = Arc::clone(&rig.deployment);
    let runtime = Handle::current();
    let changed = keys.clone();
    let invalidate = move || runtime.block_on(writer.invalidate_many(&changed)).unwrap();
    aside(move || cluster(&deployment).fail_over_to_lagging_replica(invalidate)).await;
    eventually(async || reader.get_many(&keys).await.is_ok_and(|lookup| lookup.found.is_empty()))
        .await;
    let foreign = EventKind::Healed(Reason::Foreign);
    assert!(rig.events.count(foreign) >= keys.len());
}

/// fred hangs up on `CLUSTERDOWN`.
async fn a_cluster_that_is_down_is_not_dialed_for_every_read(client: Client) {
    let node = Server::with_config("cluster-enabled yes\ncluster-port <free port>");
    let is_up = || node.run(&["CLUSTER", "INFO"]).contains("cluster_state:ok");
    node.run(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
    eventually(async || is_up()).await;
    let cache = cache_on(&client.connect(&node.url().replace("redis", "redis-cluster")).await);
    node.run(&["CLUSTER", "DELSLOTS", "0"]);
    eventually(async || !is_up()).await;

    let connections = || node.info("total_connections_received").parse::<u32>().unwrap();
    let before = connections();
    for _ in 0..400 {
        assert_says(cache.get("k").await, ErrorKind::Unavailable, "CLUSTERDOWN");
        tokio::task::yield_now().await;
    }
    assert!(connections() - before < 40, "{} connections", connections() - before);
    node.run(&["CLUSTER", "ADDSLOTS", "0"]);
    eventually(async || cache.get("k").await.is_ok()).await;
}
