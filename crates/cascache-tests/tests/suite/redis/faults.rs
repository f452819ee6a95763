//! Servers that lose data, fill up, or bring deleted data back.

use std::convert::Infallible;

use cascache::WriteOutcome;
use cascache::hooks::{EventKind, Reason};
use cascache_testkit::servers::Server;

use super::{Proxied, store, topologies};
use crate::rig::{Client, Rig, SECOND, Topology, eventually, for_each_client, keys};

for_each_client!(
    flushes_are_harmless,
    eviction_is_harmless,
    a_write_that_outlasts_its_hold_still_invalidates,
    a_full_server_serves_and_invalidates,
    a_restart_from_an_old_snapshot_brings_nothing_back,
    without_stamps_a_restart_does,
    a_demoted_server_is_not_trusted,
    a_primary_that_has_lost_its_replicas_is_not_trusted,
);

/// Behind its proxy, the reader is not known to be in the writer's process.
async fn a_write_that_outlasts_its_hold_still_invalidates(client: Client) {
    for topology in topologies() {
        let rig = Rig::new(topology, client);
        let writer = rig.cache().await;
        let reader = Proxied::new(&rig).await;
        let write = async || {
            rig.advance(11 * SECOND);
            rig.db.read(&reader.cache, "k").await;
            assert!(reader.cache.get("k").await.unwrap().is_some());
            rig.db.commit()
        };
        writer.write_with("k", async || Ok::<_, ()>(write().await)).await.unwrap();
        assert_eq!(rig.db.read(&reader.cache, "k").await, 1);
        writer.write_with("k", async || Err::<(), _>(write().await)).await.unwrap_err();
        assert_eq!(rig.db.read(&reader.cache, "k").await, 2);
    }
}

async fn flushes_are_harmless(client: Client) {
    for topology in topologies() {
        let rig = Rig::new(topology, client);
        let a = rig.cache().await;
        let b = rig.cache().await;
        rig.db.read(&a, "warm-up").await;
        let version = a.snapshot_version("k").await.unwrap();
        rig.server().run(&["SCRIPT", "FLUSH"]);
        assert_eq!(a.set_if_version("k", 0, version).await.unwrap(), WriteOutcome::Stored);
        assert!(rig.events.events().is_empty(), "{:?}", rig.events);

        let late = rig.db.held_read(&a, "late").await;
        let row = rig.db.commit();
        rig.server().run(&["FLUSHALL"]);
        b.invalidate_many(&["k", "late"]).await.unwrap();
        rig.server().run(&["FLUSHALL"]);
        a.snapshot_version("late").await.unwrap();
        late.release().await;
        assert_eq!((rig.db.read(&a, "k").await, rig.db.read(&a, "late").await), (row, row));
    }
}

fn limit_memory(server: &Server, policy: &str, bytes_more: i64) {
    let limit = server.info("used_memory").parse::<i64>().unwrap() + bytes_more;
    server.run(&["CONFIG", "SET", "maxmemory-policy", policy, "maxmemory", &limit.to_string()]);
}

async fn eviction_is_harmless(client: Client) {
    for topology in topologies() {
        let rig = Rig::new(topology, client);
        let a = rig.cache().await;
        let b = rig.cache().await;
        let keys = keys(12_000);
        let late = rig.db.held_read(&a, &keys[0]).await;
        limit_memory(rig.server(), "allkeys-lru", 700_000);
        for keys in keys[1..].chunks(100) {
            a.get_or_load_many(keys, |keys| rig.db.load_many(keys)).await.unwrap();
        }
        assert!(rig.server().info("evicted_keys").parse::<u32>().unwrap() > 1_000);
        let row = rig.db.commit();
        let changed = [&keys[..300], &keys[11_700..]].concat();
        b.invalidate_many(&changed).await.unwrap();
        late.release().await;
        let rows = a.get_or_load_many(&changed, |keys| rig.db.load_many(keys)).await.unwrap();
        assert!(rows.values().all(|read| *read == row));
    }
}

async fn a_full_server_serves_and_invalidates(client: Client) {
    for topology in topologies() {
        let rig = Rig::new(topology, client);
        let a = rig.cache().await;
        let b = rig.cache().await;
        a.get_or_load_many(&["hit", "invalidated", "written"], |keys| rig.db.load_many(keys))
            .await
            .unwrap();
        let version = a.snapshot_version("refused").await.unwrap();
        limit_memory(rig.server(), "noeviction", -500_000);

        let row = rig.db.commit();
        assert_eq!(rig.db.read(&a, "hit").await, 0);
        b.invalidate("invalidated").await.unwrap();
        b.write_with("written", || async { Ok::<_, Infallible>(()) }).await.unwrap();
        for key in ["invalidated", "written", "new"] {
            assert_eq!((rig.db.read(&a, key).await, a.get(key).await.unwrap()), (row, None));
        }
        assert!(rig.events.count(EventKind::FillRejected) >= 3);
        if rig.shares_values() {
            assert_eq!(
                a.set_if_version("refused", 0, version).await.unwrap(),
                WriteOutcome::Rejected
            );
        }
        b.clear().await.unwrap();
        assert_eq!((a.get("hit").await.unwrap(), a.stats().errors), (None, 0));
    }
}

async fn a_restart_from_an_old_snapshot_brings_nothing_back(client: Client) {
    for topology in topologies() {
        let rig = Rig::new(topology, client);
        let reader = rig.cache().await;
        let writer = rig.cache().await;
        rig.db.read(&reader, "cached").await;
        let late = rig.db.held_read(&reader, "loading").await;
        rig.server().run(&["SAVE"]);
        let row = rig.db.commit();
        writer.invalidate_many(&["cached", "loading"]).await.unwrap();
        // The writer must not be there to repeat its invalidations.
        writer.close().await.unwrap();
        drop(writer);
        rig.server().restart();
        assert_eq!(
            rig.server().run(&["EXISTS", &rig.record("cached"), &rig.record("loading")]),
            "2"
        );

        eventually(async || reader.snapshot_version("probe").await.is_ok()).await;
        late.release().await;
        assert_eq!(
            (rig.db.read(&reader, "cached").await, rig.db.read(&reader, "loading").await),
            (row, row)
        );
        assert_eq!(rig.events.count(EventKind::Healed(Reason::Foreign)), 2);
    }
}

/// The control of the test above, and what the option gives up.
async fn without_stamps_a_restart_does(client: Client) {
    let rig = store(client);
    let connect = async || {
        let redis =
            client.to(&rig.server().url()).allow_stale_after_failover().connect().await.unwrap();
        rig.build_on(rig.builder(), &redis).await
    };
    rig.db.read(&connect().await, "k").await;
    rig.server().run(&["SAVE"]);
    connect().await.invalidate("k").await.unwrap();
    rig.server().restart();
    assert_eq!(connect().await.get("k").await.unwrap(), Some(0));
}

async fn a_primary_that_has_lost_its_replicas_is_not_trusted(client: Client) {
    let rig = store(client);
    let cache = rig.cache().await;
    rig.db.read(&cache, "k").await;
    rig.server().run(&["CONFIG", "SET", "min-replicas-to-write", "1"]);
    assert!(cache.get("k").await.unwrap_err().to_string().contains("min-replicas-to-write"));
}

async fn a_demoted_server_is_not_trusted(client: Client) {
    for ignores_stamps in [false, true] {
        let rig = Rig::new(Topology::Store, client);
        let dead_primary = Server::start();
        let connect = async || {
            let builder = client.to(&rig.server().url());
            let builder =
                if ignores_stamps { builder.allow_stale_after_failover() } else { builder };
            rig.build_on(rig.builder(), &builder.connect().await.unwrap()).await
        };
        let reader = connect().await;
        let writer = connect().await;
        rig.db.read(&reader, "k").await;
        // It keeps its data and its replication id, and even takes writes.
        dead_primary.freeze();
        rig.server().run(&["CONFIG", "SET", "replica-read-only", "no"]);
        rig.server().run(&["REPLICAOF", "127.0.0.1", &dead_primary.port().to_string()]);
        assert!(reader.get("k").await.unwrap_err().to_string().contains("is a replica"));
        assert!(writer.invalidate("k").await.is_err());
    }
}
