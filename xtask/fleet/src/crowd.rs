//! Many near nodes in one process, each on a connection of its own, under writes at a fixed rate.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use anyhow::Result;
use cascache::codec::Json;
use cascache::{Cache, Redis};
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep};

/// Long enough for the leases of a quiet fleet to end.
const WARM_UP: Duration = Duration::from_secs(2);
/// Each node reads all of them, every `READ_EVERY`. No write touches them.
const UNCHANGED_KEYS: [&str; 2] = ["first", "second"];
const READ_EVERY: Duration = Duration::from_millis(20);

#[derive(Serialize, Deserialize)]
pub struct Crowd {
    /// One for each node. The first node does not write.
    pub urls: Vec<String>,
    pub writes_a_second: u32,
    pub length: Duration,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Findings {
    /// Of each invalidation, in nanoseconds.
    pub times: Vec<f64>,
    pub local_share: f64,
}

/// Prints an empty line when the measured time begins, and another when it ends; then the findings.
#[tokio::main]
pub async fn run(crowd: &str) -> Result<()> {
    let Crowd { urls, writes_a_second, length } = serde_json::from_str(crowd)?;
    let mut nodes: Vec<Cache<u32>> = Vec::new();
    for url in &urls {
        nodes.push(Cache::builder("crowd").build(Redis::connect(url).await?.near(Json, 1_000))?);
    }
    // Waits out the first 2 s of the board.
    nodes[0].invalidate("-").await?;
    let _readers: JoinSet<_> = nodes.iter().cloned().map(keep_reading).collect();
    let reads = || {
        let stats = nodes.iter().map(Cache::stats);
        stats.fold((0, 0), |(local, all), it| (local + it.local_hits, all + it.hits + it.misses))
    };

    let mut ticks = interval(Duration::from_secs(1) / writes_a_second);
    let mut writers = nodes[1..].iter().cycle().enumerate();
    let mut write_for = async |time: Duration| {
        let end = Instant::now() + time;
        let mut writes = JoinSet::new();
        while Instant::now() < end
            && let Some((count, node)) = writers.next()
        {
            let node = node.clone();
            let due = ticks.tick().await;
            writes.spawn(async move {
                node.invalidate(&count.to_string()).await.map(|()| due.elapsed().as_nanos() as f64)
            });
        }
        writes
    };
    let _early_writes = write_for(WARM_UP).await;
    println!();
    let before = reads();
    let writes = write_for(length).await;
    let after = reads();
    println!();

    let times = writes.join_all().await.into_iter().collect::<Result<_, _>>()?;
    let local_share = (after.0 - before.0) as f64 / (after.1 - before.1).max(1) as f64;
    println!("{}", serde_json::to_string(&Findings { times, local_share })?);
    Ok(())
}

async fn keep_reading(node: Cache<u32>) {
    sleep(READ_EVERY.mul_f64(fastrand::f64())).await;
    let mut ticks = interval(READ_EVERY);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        ticks.tick().await;
        for key in UNCHANGED_KEYS {
            let Ok(_) = node.get_or_load(key, || async { Ok::<_, Infallible>(0) }).await;
        }
    }
}
