//! A service's load: five connections of ten tasks, mostly reading skewed keys, with no database time.

use std::time::{Duration, Instant};

use anyhow::Result;
use cascache::codec::Json;
use cascache::{Cache, Redis};
use cascache_testkit::servers::Server;
use fleet::{Client, skewed};
use futures_util::future::{join_all, try_join_all};

use super::fixture::{KEYS, Plain, Value, key, read};
use super::link;
use super::measure::{Comparisons, Cpu, in_pairs, leak, ratio_cells, work};
use crate::Plan;
use crate::report::{Table, count, quantile, time};

const CONNECTIONS: usize = 5;
const TASKS_EACH: usize = 10;
const RUN: Duration = Duration::from_millis(300);

#[derive(Clone, Copy)]
enum Side {
    Cascache(&'static Cache<Value>),
    CacheAside(&'static Plain),
}

#[derive(Clone, Copy)]
enum Store {
    Redis,
    Near,
}

impl Side {
    async fn ours(store: Store, client: Client, url: &str) -> Result<Vec<Self>> {
        let connect = async |_| {
            let redis: Redis = client.to(url).connect().await?;
            let cache = leak(match store {
                Store::Redis => Cache::builder("mix").build(redis.store(Json))?,
                Store::Near => Cache::builder("mix").build(redis.near(Json, 2 * KEYS))?,
            });
            // Waits out the first 2 s of a new board.
            cache.invalidate(key(0)).await?;
            Ok(Self::Cascache(cache))
        };
        try_join_all((0..CONNECTIONS).map(connect)).await
    }

    async fn plain(client: Client, url: &str) -> Result<Vec<Self>> {
        let connect = async |_| Ok(Self::CacheAside(Plain::warm(client, url).await?));
        try_join_all((0..CONNECTIONS).map(connect)).await
    }

    async fn read(self, key: &str) {
        match self {
            Self::Cascache(cache) => {
                read(cache, key).await;
            }
            Self::CacheAside(plain) if plain.get(key).await.is_none() => plain.set(key).await,
            Self::CacheAside(_) => {}
        }
    }

    async fn write(self, key: &str) {
        match self {
            Self::Cascache(cache) => cache.invalidate(key).await.expect("an invalidation"),
            Self::CacheAside(plain) => plain.delete(key).await,
        }
    }

    async fn warm(sides: &[Self]) {
        let part = async |(task, side): (usize, &Self)| {
            for index in (task / CONNECTIONS..KEYS).step_by(TASKS_EACH) {
                side.read(key(index)).await;
            }
        };
        join_all(sides.iter().cycle().take(CONNECTIONS * TASKS_EACH).enumerate().map(part)).await;
    }
}

/// Runs the load for a while. Returns the number of operations, and the time of one read in sixteen.
async fn run(sides: &[Side], one_write_in: u32) -> (f64, Vec<f64>) {
    let end = Instant::now() + RUN;
    let task = |&side: &Side| {
        tokio::spawn(async move {
            let mut random = fastrand::Rng::new();
            let mut operations = 0;
            let mut times = Vec::new();
            while let start = Instant::now()
                && start < end
            {
                let key = key(skewed(&mut random, KEYS as u64) as usize);
                if random.u32(..one_write_in) == 0 {
                    side.write(key).await;
                } else {
                    side.read(key).await;
                    times.extend((operations % 16 == 0).then(|| start.elapsed().as_nanos() as f64));
                }
                operations += 1;
                // A service has a socket to wait for. Local hits alone would starve the other tasks.
                tokio::task::consume_budget().await;
            }
            (operations, times)
        })
    };
    let tasks = sides.iter().cycle().take(CONNECTIONS * TASKS_EACH).map(task);
    let (operations, times): (Vec<u32>, Vec<_>) =
        try_join_all(tasks).await.expect("no operation fails").into_iter().unzip();
    (operations.into_iter().map(f64::from).sum(), times.concat())
}

/// Operations a second, and the CPU for each in this process and in the server.
async fn measure(server: &Server, sides: &[Side], one_write_in: u32) -> [f64; 3] {
    let cpu = Cpu::now(server);
    let start = Instant::now();
    let (operations, _) = run(sides, one_write_in).await;
    let rate = operations / start.elapsed().as_secs_f64();
    let used = Cpu::now(server).since(cpu);
    [rate, used.client / operations, used.server / operations]
}

pub(super) async fn throughput(plan: &Plan) -> Result<()> {
    let mut table = Table::new(&[
        "Work",
        "Operations a second (plain)",
        "Client CPU for each (plain)",
        "Redis CPU for each (plain)",
        "Throughput as a ratio to plain",
        "Middle half",
    ]);
    for (name, store, client, one_write_in, goal) in [
        ("Mix on `store`, fred", Store::Redis, Client::Fred, 20, 0.9),
        ("Mix on `store`, redis-rs", Store::Redis, Client::RedisRs, 20, 1.0),
        ("Mix on `near`", Store::Near, Client::Fred, 20, 1.0),
        ("Mix on `near`, one write in 200", Store::Near, Client::Fred, 200, 5.0),
    ] {
        if !plan.includes(name) {
            continue;
        }
        let server = Server::start();
        let ours = Side::ours(store, client, &server.url()).await?;
        let plain = Side::plain(client, &server.url()).await?;
        Side::warm(&ours).await;
        let pairs = in_pairs(
            plan,
            async || measure(&server, &ours, one_write_in).await,
            async || measure(&server, &plain, one_write_in).await,
        );
        let (our_runs, plain_runs) = pairs.await;
        let column =
            |runs: &[[f64; 3]], at: usize| runs.iter().map(|run| run[at]).collect::<Vec<_>>();
        let both = |at, unit: fn(f64) -> String| {
            let median = |runs| unit(quantile(&mut column(runs, at), 0.5));
            format!("{} ({})", median(&our_runs), median(&plain_runs))
        };
        let (ratio, [median, spread]) = ratio_cells(&column(&our_runs, 0), &column(&plain_runs, 0));
        table.row(&[
            name.into(),
            both(0, |rate| count((rate / 100.0).round() as u64 * 100)),
            both(1, time),
            both(2, time),
            median,
            spread,
        ]);
        table.goal(&format!("at least {goal}"), ratio >= goal);
        for side in ours {
            if let Side::Cascache(cache) = side {
                cache.close().await?;
            }
        }
    }
    Ok(())
}

pub(super) async fn over_a_slow_link(bench: &mut Comparisons<'_>) -> Result<()> {
    let work = work("Mix over a link of 1 ms, median read", "plain cache-aside").within(1.15);
    if !bench.includes(&work) {
        return Ok(());
    }
    let server = Server::start();
    let url = link::delayed(&server, Duration::from_millis(1))?;
    let ours = Side::ours(Store::Redis, Client::Fred, &url).await?;
    let plain = Side::plain(Client::Fred, &url).await?;
    Side::warm(&ours).await;
    let median = async |sides: &[Side]| quantile(&mut run(sides, 20).await.1, 0.5);
    bench.compare(work, async || median(&ours).await, async || median(&plain).await).await;
    Ok(())
}
