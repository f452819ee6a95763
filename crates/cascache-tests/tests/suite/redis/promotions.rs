//! The ways in which a Cluster's replica is promoted by hand.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use cascache::Cache;
use cascache::codec::Json;
use cascache_testkit::EventLog;
use cascache_testkit::servers::{Cluster, Server};
use futures_util::future::{join, join_all};

use super::{cache_on, calls};
use crate::rig::{Client, Db, eventually, for_each_client, keys};

for_each_client!(
    a_planned_failover_fails_no_call,
    the_flag_nofailover_is_no_failure,
    a_replica_that_kept_its_primarys_id_brings_nothing_back,
    a_cluster_has_the_databases_that_its_servers_have,
);

const NODE: &str = "cluster-enabled yes\ncluster-port <free port>\ncluster-node-timeout 2000";

fn url_of(node: &Server) -> String {
    node.url().replace("redis", "redis-cluster")
}

async fn await_slots(node: &Server) {
    eventually(async || node.run(&["CLUSTER", "INFO"]).contains("cluster_state:ok")).await;
}

/// A Cluster of one primary and its replica.
async fn pair(config: &str) -> [Server; 2] {
    let [primary, replica] = [(); 2].map(|()| Server::with_config(&format!("{NODE}\n{config}")));
    primary.run(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
    let bus = primary.run(&["CONFIG", "GET", "cluster-port"]).replace("cluster-port\n", "");
    replica.run(&["CLUSTER", "MEET", "127.0.0.1", &primary.port().to_string(), &bus]);
    let id = primary.run(&["CLUSTER", "MYID"]);
    eventually(async || replica.try_run(&[b"CLUSTER", b"REPLICATE", id.as_bytes()]).is_ok()).await;
    replica.await_sync();
    await_slots(&primary).await;
    eventually(async || primary.run(&["CLUSTER", "NODES"]).contains("slave")).await;
    [primary, replica]
}

async fn a_planned_failover_fails_no_call(client: Client) {
    let cluster = Cluster::start();
    let redis = client.connect(&cluster.url()).await;
    let events = EventLog::default();
    let cache = Cache::builder("user").hooks(events.clone()).build(redis.store(Json)).unwrap();
    let cleared = Cache::<u32>::builder("cleared").build(redis.store(Json)).unwrap();
    let db = Db::default();
    let is_over = AtomicBool::new(false);

    let work = async |key: String| {
        while !is_over.load(SeqCst) {
            db.read(&cache, &key).await;
            cache.get(&key).await.unwrap();
            cache.invalidate(&key).await.unwrap();
        }
    };
    let clear = async {
        while !is_over.load(SeqCst) {
            cleared.clear().await.unwrap();
        }
    };
    let fail_over = async {
        let [old, new] = [&cluster.primaries()[0], cluster.replica()];
        eventually(async || calls(old, "evalsha") > 20).await;
        new.run(&["CLUSTER", "FAILOVER"]);
        eventually(async || old.info("role") == "slave" && calls(new, "evalsha") > 200).await;
        is_over.store(true, SeqCst);
    };
    join(join(join_all(keys(30).into_iter().map(work)), clear), fail_over).await;
    // The search for a near cache's board is not waited for, which is an event and no failure.
    let errors = events.events().into_iter().filter_map(|event| event.error().cloned());
    let failures: Vec<_> = errors.filter(|error| !error.to_string().contains("board")).collect();
    assert!(failures.is_empty(), "{failures:?}");
}

async fn the_flag_nofailover_is_no_failure(client: Client) {
    let [old, new] = pair("cluster-replica-no-failover yes").await;
    let cache = cache_on(&client.connect(&url_of(&new)).await);
    new.run(&["CLUSTER", "FAILOVER"]);
    eventually(async || old.info("role") == "slave").await;
    old.kill();
    eventually(async || cache.invalidate("k").await.is_ok()).await;
}

async fn a_replica_that_kept_its_primarys_id_brings_nothing_back(client: Client) {
    let [primary, replica] = pair("").await;
    let cache = cache_on(&client.connect(&url_of(&primary)).await.owned_by_cache());
    let db = Db::default();
    db.read(&cache, "k").await;
    eventually(async || replica.info("db0").starts_with("keys=1")).await;
    replica.run(&["SAVE"]);
    let id = primary.info("master_replid");
    db.commit();
    cache.invalidate("k").await.unwrap();
    cache.close().await.unwrap();

    // This is what a replica notes when another node answers at its primary's address.
    let nodes = replica.run(&["CONFIG", "GET", "dir"]).replace("dir\n", "") + "/nodes.conf";
    replica.kill();
    primary.kill();
    let without_address =
        fs::read_to_string(&nodes).unwrap().replace(" master ", " master,noaddr ");
    fs::write(&nodes, without_address).unwrap();
    replica.restart();
    replica.run(&["CLUSTER", "FAILOVER", "TAKEOVER"]);
    await_slots(&replica).await;
    assert_eq!(replica.info("master_replid"), id);

    for expected_loads in [2, 2] {
        let cache = cache_on(&client.connect(&url_of(&replica)).await);
        assert_eq!((db.read(&cache, "k").await, db.loads()), (1, expected_loads));
    }
}

async fn a_cluster_has_the_databases_that_its_servers_have(client: Client) {
    // Only Valkey 9 and later know the setting.
    let with_databases = Server::try_with_config(&format!("{NODE}\ncluster-databases 4"));
    let has_databases = with_databases.is_ok();
    let node = with_databases.unwrap_or_else(|_| Server::with_config(NODE));
    node.run(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
    await_slots(&node).await;

    let refused = client.to(&format!("{}/7", url_of(&node))).connect().await;
    crate::rig::assert_says(refused, cascache::ErrorKind::Config, "has no database 7");
    if has_databases {
        let cache = cache_on(&client.connect(&format!("{}/1", url_of(&node))).await);
        Db::default().read(&cache, "k").await;
        assert!(node.info("db1").starts_with("keys=1"));
        super::exercise(&cache).await;
    }
}
