//! Skewed traffic with a database behind it, in the shapes that Twitter published for its caches.
//!
//! The figures are from `stat/2020Mar.md` of <https://github.com/twitter/cache-trace>, but for the
//! share of writes of cluster 24, which is assumed.

mod database;
mod instance;

use std::time::{Duration, Instant};

use anyhow::Result;
use cascache_testkit::servers::Server;
use futures_util::future::try_join_all;

use self::database::Database;
use self::instance::{Design, Instance};
use super::measure::leak;
use crate::report::{Table, quantile};
use crate::{Depth, Plan};

const KEYS: usize = 100_000;
const INSTANCES: usize = 5;
const TASKS_EACH: usize = 10;
const RUN: Duration = Duration::from_millis(700);

#[derive(Clone, Copy)]
struct Shape {
    cluster: u8,
    zipf_alpha: f64,
    value_size: usize,
    write_share: f64,
}

const SHAPES: [Shape; 5] = [
    Shape { cluster: 24, zipf_alpha: 1.37, value_size: 699, write_share: 0.005 },
    Shape { cluster: 18, zipf_alpha: 2.10, value_size: 37, write_share: 0.01 },
    Shape { cluster: 25, zipf_alpha: 0.99, value_size: 28, write_share: 0.02 },
    Shape { cluster: 52, zipf_alpha: 1.21, value_size: 273, write_share: 0.02 },
    Shape { cluster: 14, zipf_alpha: 1.30, value_size: 414, write_share: 0.22 },
];

/// The keys, and the chance that a pick is this one or an earlier one.
struct Popularity(Vec<(String, f64)>);

/// What one run has measured.
#[derive(Clone, Copy)]
struct Figures {
    throughput: f64,
    /// For each operation.
    loads: f64,
    p99_read: f64,
}

pub(super) async fn measure(plan: &Plan) -> Result<String> {
    let mut table = Table::new(&[
        "Traffic",
        "`store`: throughput",
        "database loads",
        "p99 read",
        "`near`: throughput",
        "database loads",
        "p99 read",
    ]);
    let rounds = if plan.depth == Depth::Quick { 3 } else { 9 };
    for shape in SHAPES {
        let Shape { cluster, zipf_alpha, value_size, write_share } = shape;
        let writes = 100.0 * write_share;
        let name =
            format!("Cluster {cluster}: Zipf {zipf_alpha}, {value_size} B, {writes}% writes");
        if plan.includes(&name) {
            let [store, near] = compare(shape, Database::simulated(value_size), rounds).await?;
            add_row(&mut table, name, [store, near]);
            let (throughput, loads) = if write_share > 0.1 { (0.6, 1.0) } else { (0.8, 0.5) };
            table.goal(
                &format!("on `store` at least {throughput}, at most {loads}, at most 2"),
                store.throughput >= throughput && store.loads <= loads && store.p99_read <= 2.0,
            );
            table.goal("on `near` a p99 of at most 2.5", near.p99_read <= 2.5);
        }
    }
    let name = "Cluster 52, on a real PostgreSQL";
    if plan.includes(name) {
        let database = Database::postgres(SHAPES[3].value_size).await?;
        add_row(&mut table, name.into(), compare(SHAPES[3], database, rounds).await?);
    }
    Ok(table.into_markdown())
}

fn add_row(table: &mut Table, name: String, ratios: [Figures; 2]) {
    let ratios = ratios.into_iter().flat_map(|it| [it.throughput, it.loads, it.p99_read]);
    let cells = ratios.map(|ratio| format!("{ratio:.2}"));
    table.row(&Vec::from_iter([name].into_iter().chain(cells)));
}

/// The median ratios of `store` and of `near` to plain cache-aside.
async fn compare(shape: Shape, database: Database, rounds: usize) -> Result<[Figures; 2]> {
    let server = Server::start();
    let database = leak(database);
    let keys = leak(Popularity::zipf(shape.zipf_alpha));
    let mut fleets = Vec::new();
    for design in [Design::CacheAside, Design::Store, Design::Near] {
        let connect = |_| Instance::connect(design, &server, database);
        let fleet = leak(try_join_all((0..INSTANCES).map(connect)).await?);
        Instance::warm(fleet, &keys.names()).await?;
        run(fleet, keys, shape, database).await?;
        fleets.push(fleet);
    }
    let mut runs = [const { Vec::new() }; 3];
    for round in 0..rounds {
        // Each goes first in turn.
        for side in (0..3).map(|side| (side + round) % 3) {
            runs[side].push(run(fleets[side], keys, shape, database).await?);
        }
    }
    try_join_all(fleets.into_iter().flatten().map(Instance::close)).await?;
    database.close();

    let [plain, ours @ ..] = &runs;
    Ok(ours.each_ref().map(|ours| {
        let median = |figure: fn(&Figures) -> f64| {
            let ratios = ours.iter().zip(plain).map(|(ours, plain)| figure(ours) / figure(plain));
            quantile(&mut Vec::from_iter(ratios), 0.5)
        };
        Figures {
            throughput: median(|it| it.throughput),
            loads: median(|it| it.loads),
            p99_read: median(|it| it.p99_read),
        }
    }))
}

async fn run(
    fleet: &'static [Instance],
    keys: &'static Popularity,
    shape: Shape,
    database: &Database,
) -> Result<Figures> {
    let loads_before = database.loads();
    let start = Instant::now();
    let task = async move |instance: &Instance| {
        let mut random = fastrand::Rng::new();
        let mut writes = 0;
        let mut read_times = Vec::new();
        while start.elapsed() < RUN {
            let key = keys.pick(&mut random);
            if random.f64() < shape.write_share {
                instance.write(key).await?;
                writes += 1;
            } else {
                let began = Instant::now();
                instance.read(key).await?;
                read_times.push(began.elapsed().as_nanos() as f64);
            }
            // A service has a socket to wait for. Local hits alone would starve the other tasks.
            tokio::task::consume_budget().await;
        }
        anyhow::Ok((writes, read_times))
    };
    let instances = fleet.iter().cycle().take(INSTANCES * TASKS_EACH);
    let results = try_join_all(instances.map(|it| tokio::spawn(async move { task(it).await })));
    let results = results.await?.into_iter().collect::<Result<(Vec<usize>, Vec<_>)>>();
    let seconds = start.elapsed().as_secs_f64();
    let (writes, read_times) = results?;
    let mut read_times = read_times.concat();
    let operations = (writes.into_iter().sum::<usize>() + read_times.len()) as f64;
    Ok(Figures {
        throughput: operations / seconds,
        loads: (database.loads() - loads_before) as f64 / operations,
        p99_read: quantile(&mut read_times, 0.99),
    })
}

impl Popularity {
    fn zipf(alpha: f64) -> Self {
        let weight = |rank: usize| (rank as f64).powf(-alpha);
        let total: f64 = (1..=KEYS).map(weight).sum();
        let keys = (1..=KEYS).scan(0.0, |so_far, rank| {
            *so_far += weight(rank) / total;
            Some((rank.to_string(), *so_far))
        });
        Self(keys.collect())
    }

    fn pick(&self, random: &mut fastrand::Rng) -> &str {
        let dice = random.f64();
        &self.0[self.0.partition_point(|(_, so_far)| *so_far < dice).min(KEYS - 1)].0
    }

    fn names(&self) -> Vec<&str> {
        self.0.iter().map(|(key, _)| key.as_str()).collect()
    }
}
