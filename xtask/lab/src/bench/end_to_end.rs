//! Five processes on SQLite and Redis, with 95% reads on skewed keys.

use std::time::{Duration, Instant};

use anyhow::Result;
use cascache_testkit::servers::Server;

use crate::report::{Table, count, quantile, time};
use crate::{Depth, Plan};
use fleet::{Client, Fleet, Job, Tally, Topology, Workload};

pub(super) fn run(plan: &Plan) -> Result<String> {
    let mut table = Table::new(&[
        "Cache",
        "Operations a second",
        "Median read",
        "99% of reads within",
        "Database loads per 1,000 reads",
        "Stale reads",
    ]);
    for topology in [Topology::CacheAside, Topology::Store, Topology::Near] {
        let server = Server::start();
        let job = Job::new(topology, Client::Fred, Workload::Throughput, server.url(), plan.seed);
        let start = Instant::now();
        let fleet = Fleet::start(job, 5)?;
        std::thread::sleep(Duration::from_secs(if plan.depth == Depth::Quick { 6 } else { 30 }));
        let seconds = start.elapsed().as_secs_f64();
        let mut totals = fleet.finish()?;
        table.row(&[
            topology.name().to_owned(),
            count((totals.calls() as f64 / seconds / 100.0).round() as u64 * 100),
            time(quantile(&mut totals.latencies, 0.5)),
            time(quantile(&mut totals.latencies, 0.99)),
            format!("{:.0}", 1e3 * totals.of(Tally::Loads) as f64 / totals.latencies.len() as f64),
            count(totals.stale_reads),
        ]);
    }
    Ok(table.into_markdown())
}
