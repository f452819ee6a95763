//! One stage of the soak: several fleets on one deployment, under faults that overlap.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use fastrand::Rng;
use fleet::{Build, Client, Duty, Fleet, Job, Topology, Totals, Workload};

use super::database::{Database, Harm};
use super::overlap::{Deployment, Schedule, pause};

/// One fleet of a stage.
#[derive(Clone, Copy)]
pub(super) struct Kind {
    pub(super) topology: Topology,
    pub(super) client: Client,
    pub(super) workload: Workload,
}

/// What one deployment has been through.
pub(super) struct Outcome {
    /// One for each fleet.
    pub(super) totals: Vec<Totals>,
    pub(super) faults: u64,
    pub(super) overlapping_faults: u64,
    pub(super) most_keys: u64,
}

/// Ends early at a stale read.
pub(super) fn run(
    deployment: &Deployment,
    kinds: &[Kind],
    length: Duration,
    mut random: Rng,
) -> Result<Outcome> {
    let mut fleets = Vec::new();
    let mut databases = Vec::new();
    for (index, &Kind { topology, client, workload }) in kinds.iter().enumerate() {
        let seed = random.u32(..).into();
        let mut job = Job::new(topology, client, workload, deployment.url(), seed);
        job.prefix = index.to_string();
        if workload == Workload::Followed {
            databases.push((index, Database::start(&mut job)?));
        }
        fleets.push(Fleet::of(job, &members(workload))?);
    }
    let schedule = &Schedule::default();
    let victims = &deployment.victims();
    let hot_keys = &hot_keys(kinds);
    let (report, rewrites) = mpsc::channel();

    let most_keys = thread::scope(|scope| {
        schedule.spawn_lane(scope, random.fork(), 2_000..20_000, |random| {
            deployment.harm_primary(victims, random)
        });
        schedule.spawn_lane(scope, random.fork(), 500..10_000, |random| {
            Deployment::harm_data(victims, random)
        });
        schedule.spawn_lane(scope, random.fork(), 500..10_000, |random| {
            deployment.harm_routes(victims, random, hot_keys)
        });
        for (fleet, database) in &databases {
            let report = &report;
            schedule.spawn_lane(scope, random.fork(), 2_000..20_000, move |random| {
                let harm = Harm::ALL[random.usize(..Harm::ALL.len())];
                if let Some(rewrite) = database.suffer(harm, random) {
                    report.send((*fleet, rewrite)).expect("the receiver outlives the lanes");
                }
            });
        }
        let mut harm_and_check = || {
            let end = Instant::now() + length;
            let mut most_keys = 0;
            let mut stale_reads = 0;
            while Instant::now() < end && stale_reads == 0 && !schedule.is_over.load(SeqCst) {
                pause(&mut random, 500..8_000);
                let fleet = random.usize(..fleets.len());
                schedule.strike(|| harm_worker(&mut fleets[fleet], &mut random))?;
                most_keys = deployment.keys(victims).max(most_keys);
                for (fleet, rewrite) in rewrites.try_iter() {
                    fleets[fleet].confirm_all(rewrite.revision, rewrite.due)?;
                }
                for fleet in &mut fleets {
                    stale_reads += fleet.check_so_far()?.stale_reads;
                }
            }
            anyhow::Ok(most_keys)
        };
        let result = harm_and_check();
        schedule.is_over.store(true, SeqCst);
        result
    })?;
    Ok(Outcome {
        totals: fleets.into_iter().map(Fleet::finish).collect::<Result<_>>()?,
        faults: schedule.faults.load(SeqCst),
        overlapping_faults: schedule.overlapping.load(SeqCst),
        most_keys,
    })
}

/// Only the last is ever killed, so that the memory of the others can be followed.
fn members(workload: Workload) -> Vec<(Build, Duty)> {
    if workload == Workload::Followed {
        return vec![(Build::Checkout, Duty::Both); 3];
    }
    let mut members = vec![(Build::Checkout, Duty::BothAndFork)];
    members.extend(Build::releases().map(|release| (release, Duty::Both)));
    members.push((Build::Checkout, Duty::Both));
    members
}

/// The Redis keys whose slots are worth moving.
fn hot_keys(kinds: &[Kind]) -> Vec<String> {
    let mut keys = Vec::new();
    for (fleet, kind) in kinds.iter().enumerate() {
        let rows = if kind.workload == Workload::Followed { "followed row" } else { "row" };
        let namespace = format!("{fleet}{rows}");
        let name = |kind| format!("cas:v1:{kind}:{}:{namespace}", namespace.len());
        keys.extend((0..10).map(|key| format!("{}:{key}", name("gen"))));
        keys.extend(["board", "cursor"].map(name));
    }
    keys
}

fn harm_worker(fleet: &mut Fleet, random: &mut Rng) -> Result<()> {
    if random.bool() {
        fleet.replace(fleet.size() - 1)
    } else {
        fleet.freeze(random.usize(..fleet.size()), Duration::from_millis(random.u64(100..2_000)))
    }
}
