//! The near cache in fleets of 10 and of 100 under steady writes.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use cascache_testkit::servers::{Proxy, Server, Traffic};
use fleet::Build;
use fleet::crowd::{Crowd, Findings};

use super::measure::Cpu;
use crate::report::{Table, count, quantile, time};
use crate::{Depth, Plan};

#[derive(Clone, Copy, PartialEq, Eq)]
enum FirstNode {
    Works,
    Stalls,
}

struct Figures {
    redis_cores: f64,
    median: f64,
    longest: f64,
    local_share: f64,
}

pub(super) fn measure(plan: &Plan) -> Result<String> {
    let mut table = Table::new(&[
        "Nodes",
        "Invalidations a second",
        "Redis CPU, in cores",
        "Median `invalidate`",
        "Longest `invalidate`",
        "Reads served from memory",
    ]);
    let length = Duration::from_secs(if plan.depth == Depth::Quick { 2 } else { 8 });
    for (nodes, rate, first) in [
        (10, 50, FirstNode::Works),
        (100, 50, FirstNode::Works),
        (10, 1_000, FirstNode::Works),
        (100, 1_000, FirstNode::Works),
        (5, 50, FirstNode::Stalls),
        (100, 50, FirstNode::Stalls),
    ] {
        let figures = run(nodes, rate, first, length)?;
        table.row(&[
            format!("{nodes}{}", if first == FirstNode::Stalls { ", one stalls" } else { "" }),
            count(rate.into()),
            format!("{:.2}", figures.redis_cores),
            time(figures.median),
            time(figures.longest),
            format!("{:.0}%", 100.0 * figures.local_share),
        ]);
    }
    Ok(table.into_markdown())
}

fn run(nodes: usize, writes_a_second: u32, first: FirstNode, length: Duration) -> Result<Figures> {
    let server = Server::start();
    let proxy = Proxy::start(&server);
    let mut urls = vec![server.url(); nodes];
    if first == FirstNode::Stalls {
        urls[0] = proxy.url();
    }
    let crowd = serde_json::to_string(&Crowd { urls, writes_a_second, length })?;
    let mut worker =
        Build::Checkout.command()?.args(["crowd", &crowd]).stdout(Stdio::piped()).spawn()?;
    let mut lines = BufReader::new(worker.stdout.take().context("it is piped")?).lines();
    let mut next_line = || anyhow::Ok(lines.next().context("the worker has ended early")??);

    next_line()?;
    let before = Cpu::now(&server);
    let start = Instant::now();
    proxy.set(Traffic::Silent);
    next_line()?;
    let redis_cores = Cpu::now(&server).since(before).server / start.elapsed().as_nanos() as f64;
    let Findings { mut times, local_share } = serde_json::from_str(&next_line()?)?;
    ensure!(worker.wait()?.success(), "a worker failed");
    let [median, longest] = [0.5, 1.0].map(|share| quantile(&mut times, share));
    Ok(Figures { redis_cores, median, longest, local_share })
}
