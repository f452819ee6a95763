//! Servers that answer reads but refuse writes, and those that only seem to.

use std::fs;
use std::sync::Arc;

use cascache::{Cache, ErrorKind};
use cascache_testkit::servers::Server;
use tokio::time::sleep;

use super::{cache_on, calls, topologies};
use crate::rig::{Client, Db, Deployment, Rig, SECOND, assert_says, eventually, for_each_client};

for_each_client!(
    hits_stop_after_a_failed_save_and_return_with_the_writes,
    hits_stop_with_too_few_replicas_and_return_with_the_writes,
    a_full_or_paused_server_goes_on_hitting,
    a_server_that_cannot_serve_yet_says_why,
);

fn fail_a_save(server: &Server) {
    let folder = server.run(&["CONFIG", "GET", "dir"]).replace("dir\n", "");
    fs::create_dir(format!("{folder}/dump.rdb")).unwrap();
    server.run(&["CONFIG", "SET", "save", "3600 1"]);
    server.run(&["BGSAVE"]);
}

async fn await_refusal(server: &Server) {
    eventually(async || server.try_run(&[b"DEL", b"nothing"]).is_err()).await;
}

fn replica_of(primary: &Server) -> Server {
    let replica = Server::with_config(&format!("replicaof 127.0.0.1 {}", primary.port()));
    replica.await_sync();
    replica
}

async fn await_hits(caches: &[Cache<u32>]) {
    for cache in caches {
        eventually(async || {
            Db::default().read(cache, "k").await;
            cache.get("k").await.is_ok_and(|value| value.is_some())
        })
        .await;
    }
}

/// A cache of each topology on `deployment`, and one that ignores stamps. All are hitting.
async fn hitting_caches(deployment: &Arc<Deployment>, client: Client) -> Vec<Cache<u32>> {
    let unstamped = client.to(&deployment.url()).allow_stale_after_failover();
    let mut caches = vec![cache_on(&unstamped.connect().await.unwrap())];
    for topology in topologies() {
        caches.push(Rig::on(Arc::clone(deployment), topology, client).cache().await);
    }
    await_hits(&caches).await;
    caches
}

/// The caches only read, and have been idle: none has had a write refused.
async fn assert_hits_stop(caches: &[Cache<u32>]) {
    sleep(5 * SECOND).await;
    for cache in caches {
        assert!(!cache.get("k").await.is_ok_and(|value| value.is_some()), "{cache:?}");
    }
}

async fn hits_stop_after_a_failed_save_and_return_with_the_writes(client: Client) {
    let deployment = Arc::new(Deployment::Standalone(Server::start()));
    let server = deployment.primaries()[0];
    let caches = hitting_caches(&deployment, client).await;
    fail_a_save(server);
    await_refusal(server).await;
    assert_hits_stop(&caches).await;
    assert_says(caches[1].get("k").await, ErrorKind::Unavailable, "MISCONF");

    server.run(&["CONFIG", "SET", "stop-writes-on-bgsave-error", "no"]);
    await_hits(&caches).await;
}

async fn hits_stop_with_too_few_replicas_and_return_with_the_writes(client: Client) {
    let deployment = Arc::new(Deployment::Standalone(Server::start()));
    let server = deployment.primaries()[0];
    let _replica = replica_of(server);
    eventually(async || server.info("slave0").contains("online")).await;
    let caches = hitting_caches(&deployment, client).await;
    // The first time the setting is new to the caches, and the second time only its number is.
    for _ in 0..2 {
        server.run(&["CONFIG", "SET", "min-replicas-to-write", "2"]);
        assert_hits_stop(&caches).await;
        assert_says(caches[1].get("k").await, ErrorKind::Unavailable, "`min-replicas-to-write`");
        server.run(&["CONFIG", "SET", "min-replicas-to-write", "1"]);
        await_hits(&caches).await;
    }
}

async fn a_full_or_paused_server_goes_on_hitting(client: Client) {
    let server = Server::with_config("min-replicas-to-write 1");
    let _replica = replica_of(&server);
    eventually(async || server.info("min_slaves_good_slaves") == "1").await;
    let cache = [cache_on(&client.connect(&server.url()).await)];
    await_hits(&cache).await;

    for trouble in [["CONFIG", "SET", "maxmemory", "1"], ["CLIENT", "PAUSE", "60000", "WRITE"]] {
        server.run(&trouble);
        let pings = calls(&server, "ping");
        eventually(async || {
            assert_eq!(cache[0].get("k").await.unwrap(), Some(0));
            calls(&server, "ping") >= pings + 3
        })
        .await;
    }
    assert_eq!(server.info("blocked_clients"), "1", "the question about writes waits aside");
}

async fn a_server_that_cannot_serve_yet_says_why(client: Client) {
    let failing = Server::start();
    fail_a_save(&failing);
    await_refusal(&failing).await;

    let loading = Arc::new(Server::with_config(
        "enable-debug-command yes\nkey-load-delay 20000\nloading-process-events-interval-bytes 1024\n\
         rdbcompression no",
    ));
    loading.run(&["DEBUG", "POPULATE", "5000", "key", "1024"]);
    let reloading = Arc::clone(&loading);
    std::thread::spawn(move || reloading.try_run(&[b"DEBUG", b"RELOAD"]));
    eventually(async || loading.info("loading") == "1").await;

    for (server, cause) in [(&failing, "MISCONF"), (&*loading, "LOADING")] {
        for user in ["//", "//testkit:testkit@"] {
            let error = client.to(&server.url().replace("//", user)).connect().await.unwrap_err();
            assert!(!error.to_string().contains("TLS"), "{error}");
            assert_says(Err::<(), _>(error), ErrorKind::Unavailable, cause);
        }
    }
    loading.kill();
}
