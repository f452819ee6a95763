//! The CPU that Redis spends on each operation.

use anyhow::Result;
use cascache::codec::Json;
use cascache::{Cache, Redis};
use cascache_testkit::servers::Server;
use fleet::Client;
use futures_util::future::join_all;

use super::fixture::{Plain, Value, hits, key, read, warm};
use super::measure::{Cpu, leak, timed};
use crate::report::{Table, time};
use crate::{Depth, Plan};

/// The server's own user and system time while `work` does `operations`, in nanoseconds for each.
async fn cpu_each(server: &Server, operations: usize, work: impl Future) -> f64 {
    let before = Cpu::now(server);
    work.await;
    Cpu::now(server).since(before).server / operations as f64
}

async fn invalidations(cache: &'static Cache<Value>, count: usize) {
    timed(1, count, move |index| async move {
        cache.invalidate(key(index)).await.expect("an invalidation")
    })
    .await;
}

pub(super) async fn cpu(plan: &Plan) -> Result<String> {
    let server = Server::start();
    let few = if plan.depth == Depth::Quick { 3_000 } else { 10_000 };
    let redis = Redis::connect(&server.url()).await?;
    let plain = Plain::warm(Client::Fred, &server.url()).await?;
    let many = 20 * few;
    let store = warm(redis.store(Json)).await?;
    let mut table = Table::new(&["Operation", "Redis CPU"]);
    let mut row = |name: &str, nanos: f64| table.row(&[name, &time(nanos)]);
    row("Plain GET, 1 task", cpu_each(&server, few, plain.hits(1, few)).await);
    row("Plain GET, 256 tasks", cpu_each(&server, many, plain.hits(256, many)).await);
    row("`store` hit, 1 task", cpu_each(&server, few, hits(store, 1, few)).await);

    row("`store` hit, 256 tasks", cpu_each(&server, many, hits(store, 256, many)).await);
    row("`store` `invalidate`, 1 task", cpu_each(&server, few, invalidations(store, few)).await);
    row(
        "`store` miss and fill, 1 task",
        cpu_each(&server, few, timed(1, few, move |index| read(store, key(index)))).await,
    );

    let mut nodes = Vec::new();
    for _ in 0..100 {
        nodes.push(leak(
            Cache::<Value>::builder("near")
                .build(Redis::connect(&server.url()).await?.near(Json, 100))?,
        ));
    }
    nodes[0].clear().await?;
    let idle = tokio::time::sleep(std::time::Duration::from_secs(2));
    row("Near leases of 100 idle nodes, each second", cpu_each(&server, 2, idle).await);
    join_all(nodes.into_iter().map(Cache::close)).await;

    Ok(table.into_markdown())
}
