//! The CPU that Redis spends on each operation, and what that comes to for a large fleet.

use anyhow::Result;
use cascache::codec::Json;
use cascache::{Cache, Redis};
use cascache_testkit::servers::Server;
use fleet::Client;
use futures_util::future::join_all;

use super::fixture::{Plain, Value, hits, key, read, warm};
use super::measure::{Cpu, leak, timed};
use crate::report::{Table, count, time};
use crate::{Depth, Plan};

const REPLICAS: usize = 100;
const READS_A_SECOND: f64 = 1e6;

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

/// The table of measurements, and the estimate that follows from it.
pub(super) async fn cpu(plan: &Plan) -> Result<(String, String)> {
    let (server, few) = (Server::start(), if plan.depth == Depth::Quick { 3_000 } else { 10_000 });
    let (redis, plain, many) = (
        Redis::connect(&server.url()).await?,
        Plain::warm(Client::Fred, &server.url()).await?,
        20 * few,
    );
    let store = warm(redis.store(Json)).await?;
    let mut table = Table::new(&["Operation", "Redis CPU"]);
    let mut row = |name: &str, nanos: f64| {
        table.row(&[name, &time(nanos)]);
        nanos
    };
    row("Plain GET, 1 task", cpu_each(&server, few, plain.hits(1, few)).await);
    row("Plain GET, 256 tasks", cpu_each(&server, many, plain.hits(256, many)).await);
    let lone = row("`store` hit, 1 task", cpu_each(&server, few, hits(store, 1, few)).await);
    let merged =
        row("`store` hit, 256 tasks", cpu_each(&server, many, hits(store, 256, many)).await);
    row("`store` `invalidate`, 1 task", cpu_each(&server, few, invalidations(store, few)).await);
    let miss = row(
        "`store` miss and fill, 1 task",
        cpu_each(&server, few, timed(1, few, move |index| read(store, key(index)))).await,
    );

    let mut nodes = Vec::new();
    let mut near = [0.0; 3];
    for (place, size) in [3, REPLICAS].into_iter().enumerate() {
        while nodes.len() < size {
            nodes.push(leak(
                Cache::builder("near")
                    .build(Redis::connect(&server.url()).await?.near(Json, 100))?,
            ));
        }
        nodes[0].clear().await?;
        tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        let operations = few / size;
        near[place] = row(
            &format!("Near `invalidate`, {size} nodes"),
            cpu_each(&server, operations, invalidations(nodes[0], operations)).await,
        );
    }
    let idle = tokio::time::sleep(std::time::Duration::from_secs(2));
    near[2] = row("Near leases of 100 idle nodes, each second", cpu_each(&server, 2, idle).await);
    join_all(nodes.into_iter().map(Cache::close)).await;

    let cores = |nanos: f64| READS_A_SECOND * nanos / 1e9;
    let estimate = format!(
        "- **`store`** is limited by reads. They take {:.0} Redis cores if each travels alone, and {:.1} if they merge as \
         well as under 256 tasks; a replica with 10,000 reads a second is nearer the first. Each 1% of misses adds \
         {:.1}. A primary has one core for this, so it takes a Cluster. `Composed` with Redis versions asks Redis as often.\n\
         - **`near`** is limited by writes. Hits cost Redis nothing, and the leases take {:.0}% of a core. Every node \
         acknowledges every invalidation, on the one primary that has the board: about {} a second in a namespace, one \
         after another. Concurrent ones share acknowledgements. Each is followed by up to 100 reads from Redis.\n\
         - **`MemoryStore`** asks Redis nothing, and keeps no promise between replicas.",
        cores(lone),
        cores(merged),
        cores(miss) / 100.0,
        near[2] / 1e7,
        count(((1e9 - near[2]) / near[1] / 10.0).round() as u64 * 10),
    );
    println!("\n{estimate}");
    Ok((table.into_markdown(), estimate))
}
