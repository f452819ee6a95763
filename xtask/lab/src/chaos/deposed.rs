//! The case outside the promise: for how long does a deposed primary, which still believes that it
//! leads, serve a value that has been invalidated on its successor?

use std::convert::Infallible;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cascache::codec::Json;
use cascache::{Cache, Redis};
use cascache_testkit::servers::{Cluster, Proxy, Sentinel, Server, Traffic};
use tokio::time::sleep;

use crate::report::Table;

const WATCH_FOR: Duration = Duration::from_secs(20);
const KEY: &str = "k";

pub(super) fn measure() -> Result<String> {
    let mut table = Table::new(&["How the primary is deposed", "Setting", "Old value served for"]);
    tokio::runtime::Runtime::new()?.block_on(async {
        let sentinel = Sentinel::start();
        let following = reader(&sentinel.url()).await?;
        let pinned = reader(&sentinel.primary().url()).await?;
        sentinel.force_failover();
        let (following, pinned) = tokio::join!(served_for(&following), served_for(&pinned));
        table.row(&["Forced failover; the reader reaches a Sentinel", "defaults", &following]);
        table.row(&[
            "Forced failover; the reader reaches only the old primary",
            "defaults",
            &pinned,
        ]);

        let sentinel = Sentinel::start();
        let cut_off = reader(&sentinel.url()).await?;
        [sentinel.sentinel(), sentinel.replica()].into_iter().for_each(Server::freeze);
        let name = "Partition, with a Sentinel URL and the reader on the old primary's side";
        table.row(&[name, "defaults", &served_for(&cut_off).await]);

        for (setting, name) in
            [("0", "defaults"), ("1", "`min-replicas-to-write 1`, `min-replicas-max-lag 2`")]
        {
            let primary = Server::with_config("min-replicas-max-lag 2");
            let link = Proxy::start(&primary);
            let _replica = Server::with_config(
                &link.url().replace("redis://", "replicaof ").replace(':', " "),
            );
            while !primary.info("slave0").contains("state=online") {
                sleep(Duration::from_millis(20)).await;
            }
            primary.run(&["CONFIG", "SET", "min-replicas-to-write", setting]);
            let reader = reader(&primary.url()).await?;
            // Promoting the replica would close its socket, which a partition does not let through.
            link.set(Traffic::Silent);
            table.row(&["The same with a standalone URL", name, &served_for(&reader).await]);
        }

        let cluster = Cluster::start();
        let reader = reader(&cluster.url()).await?;
        let (_, owner) = cluster.slot_of(&format!("cas:v1:gen:3:row:{KEY}"));
        cluster
            .primaries()
            .iter()
            .enumerate()
            .filter(|(index, _)| *index != owner)
            .for_each(|(_, other)| other.freeze());
        let name = "Cluster partition, with the reader on the minority side";
        table.row(&[name, "`cluster-node-timeout 2000`", &served_for(&reader).await]);
        anyhow::Ok(())
    })?;
    Ok(table.into_markdown())
}

async fn reader(url: &str) -> Result<Cache<u32>> {
    let cache = Cache::builder("row").build(Redis::connect(url).await?.store(Json))?;
    cache.get_or_load(KEY, || async { Ok::<_, Infallible>(0) }).await?;
    ensure!(cache.get(KEY).await?.is_some(), "the old value is not cached");
    Ok(cache)
}

/// An invalidation on the other side cannot reach this reader, so any hit from now on may be stale.
async fn served_for(reader: &Cache<u32>) -> String {
    let deposed = Instant::now();
    while let Ok(Some(_)) = reader.get(KEY).await {
        if deposed.elapsed() > WATCH_FOR {
            return format!("all of the {} s watched", WATCH_FOR.as_secs());
        }
        sleep(Duration::from_millis(5)).await;
    }
    format!("{:.1} s", deposed.elapsed().as_secs_f64())
}
