//! The soak: three fleets on each deployment work through overlapping faults for a long time.

use std::time::Duration;

use anyhow::{Result, ensure};
use cascache_testkit::servers::{Cluster, Sentinel};
use fastrand::Rng;
use fleet::Client::{Fred, RedisRs};
use fleet::Topology::{Near, Store, Unstamped};
use fleet::{Tally, Totals, Workload};

use super::counts::Counts;
use super::objection;
use super::overlap::Deployment;
use super::stage::{self, Kind, Outcome};
use crate::Plan;
use crate::report::{Table, count, hardware, publish};

const FULL_LENGTH: Duration = Duration::from_mins(60);
const FULL_KEYS: u64 = 100_000_000;
/// The control ends at its first stale read, or fails after this long.
const CONTROL_LENGTH: Duration = Duration::from_mins(3);
/// A worker's memory is judged once it has lived this many periods of ten seconds.
const PERIODS_TO_JUDGE: usize = 24;
const MIB: f64 = (1 << 20) as f64;

struct Stage {
    name: &'static str,
    deploy: fn() -> Deployment,
    fleets: Vec<Kind>,
    length: Duration,
}

fn stages(length: Duration) -> [Stage; 4] {
    let invalidating = |topology, client| Kind { topology, client, workload: Workload::Soak };
    let following = |topology, client| Kind { topology, client, workload: Workload::Followed };
    let stage = |name, deploy, fleets| Stage { name, deploy, fleets, length: length / 3 };
    let control = stage("standalone", Deployment::standalone, vec![invalidating(Unstamped, Fred)]);
    [
        Stage { length: CONTROL_LENGTH, ..control },
        stage(
            "standalone",
            Deployment::standalone,
            vec![invalidating(Near, Fred), invalidating(Store, RedisRs), following(Store, Fred)],
        ),
        stage(
            "Sentinel",
            || Deployment::Sentinel(Sentinel::start()),
            vec![invalidating(Near, RedisRs), invalidating(Store, Fred), following(Near, Fred)],
        ),
        stage(
            "Cluster",
            || Deployment::Cluster(Cluster::start()),
            vec![invalidating(Near, Fred), invalidating(Store, RedisRs), following(Store, RedisRs)],
        ),
    ]
}

pub(super) fn run(plan: &Plan, length: Duration) -> Result<()> {
    let mut random = Rng::with_seed(plan.seed);
    let mut table = Table::new(&[
        "Deployment",
        "Topology",
        "Client",
        "Faults (overlapping)",
        "Calls",
        "Keys read",
        "Hit rate",
        "Cancelled",
        "Audited hits (reported)",
        "Worker that grew most: early and late",
        "Most keys in Redis",
        "Stale reads",
    ]);
    let mut sum = Counts::default();
    for stage in stages(length) {
        let random = random.fork();
        if !plan.includes(stage.name) {
            continue;
        }
        let outcome = stage::run(&(stage.deploy)(), &stage.fleets, stage.length, random)?;
        let mut failures = Vec::new();
        for (kind, totals) in stage.fleets.iter().zip(&outcome.totals) {
            table.row(&row(&stage, *kind, &outcome, totals));
            let objections = objections(&stage, *kind, &outcome, totals);
            failures.extend(objections.map(|why| format!("{}: {why}", name_of(*kind))));
            if !kind.topology.is_control() {
                sum.add(totals);
            }
        }
        ensure!(failures.is_empty(), "the soak failed on {}:\n{}", stage.name, failures.join("\n"));
    }

    let minutes = length.as_secs() / 60;
    let verdict = format!("**{sum},** over {minutes} minutes, with no hang and no growth.");
    println!("\n{verdict}");
    if length >= FULL_LENGTH && plan.is_complete() {
        ensure!(sum.keys_read >= FULL_KEYS, "a full soak must read {} keys", count(FULL_KEYS));
        let rows = format!("Seed {}; {}.\n\n{}", plan.seed, hardware(), table.into_markdown());
        publish("chaos.md", "soak", &rows)?;
        publish("guarantees.md", "soak", &verdict)?;
    }
    Ok(())
}

fn name_of(kind: Kind) -> String {
    let suffix = if kind.workload == Workload::Followed { ", following PostgreSQL" } else { "" };
    [kind.topology.name(), suffix].concat()
}

fn row(stage: &Stage, kind: Kind, outcome: &Outcome, totals: &Totals) -> [String; 12] {
    let growth = |[early, late]: &[f64; 2]| late - early;
    let most_grown = memory_of_long_lived(totals).max_by(|a, b| growth(a).total_cmp(&growth(b)));
    let tally = |tally| count(totals.of(tally));
    [
        stage.name.into(),
        name_of(kind),
        kind.client.name().into(),
        format!("{} ({})", outcome.faults, outcome.overlapping_faults),
        count(totals.calls()),
        count(totals.keys_read),
        format!("{:.0}%", 100.0 * totals.hit_rate()),
        tally(Tally::Cancellations),
        format!("{} ({})", tally(Tally::AuditedHits), tally(Tally::Accusations)),
        most_grown.map_or(String::new(), |[early, late]| format!("{early:.1} and {late:.1} MiB")),
        count(outcome.most_keys),
        count(totals.stale_reads),
    ]
}

/// Why a fleet shows the promise broken, or shows nothing.
fn objections(
    stage: &Stage,
    kind: Kind,
    outcome: &Outcome,
    totals: &Totals,
) -> impl Iterator<Item = &'static str> {
    let has_grown = memory_of_long_lived(totals).any(|[early, late]| late > 1.1 * early + 2.0);
    let key_limit = stage.fleets.iter().map(|it| it.workload.most_redis_keys()).sum();
    let is_control = kind.topology.is_control();
    let is_following = kind.workload == Workload::Followed;
    let lacks = |tally| totals.of(tally) == 0;
    let objections = [
        (has_grown, "a worker's memory has grown"),
        (outcome.most_keys > key_limit, "Redis has more keys than the workloads name"),
        (!is_control && lacks(Tally::Foreign), "no server lost its history"),
        (!is_control && outcome.overlapping_faults == 0, "no faults overlapped"),
        (lacks(Tally::Cancellations), "nothing was cancelled"),
        (lacks(Tally::AuditedHits), "nothing was audited"),
        (!is_following && lacks(Tally::Changes), "no write spanned caches"),
        (is_following && lacks(Tally::Syncs), "no `sync` has succeeded"),
        (is_following && lacks(Tally::Stops), "no cache fell behind its database"),
    ];
    let own = objections.into_iter().filter(|(applies, _)| *applies).map(|(_, why)| why);
    objection(kind.topology, totals).into_iter().chain(own)
}

/// For each worker that has lived long, its most memory in the second quarter of its life and in the
/// last, in MiB.
fn memory_of_long_lived(totals: &Totals) -> impl Iterator<Item = [f64; 2]> {
    let long_lived = totals.memory.values().filter(|samples| samples.len() >= PERIODS_TO_JUDGE);
    long_lived.map(|samples| {
        [1, 3].map(|quarter| {
            let part = &samples[quarter * samples.len() / 4..(quarter + 1) * samples.len() / 4];
            part.iter().max().map_or(0.0, |bytes| *bytes as f64 / MIB)
        })
    })
}
