//! The soak: two fleets on each deployment work through overlapping faults for a long time.

use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cascache_testkit::servers::{Cluster, Sentinel};
use fastrand::Rng;
use fleet::{Build, Client, Duty, Fleet, Job, Tally, Topology, Totals, Workload};

use super::objection;
use super::overlap::{Deployment, Schedule, pause};
use crate::Plan;
use crate::report::{Table, count, hardware, publish};

const FULL_LENGTH: Duration = Duration::from_mins(30);
const FULL_OPERATIONS: u64 = 100_000_000;
/// The control ends at its first stale read, or fails after this long.
const CONTROL_LENGTH: Duration = Duration::from_mins(3);
/// A worker's memory is judged once it has lived this many periods of ten seconds.
const PERIODS_TO_JUDGE: usize = 24;
const MIB: f64 = (1 << 20) as f64;

/// What one deployment has been through.
struct Stage {
    /// One for each fleet.
    totals: Vec<Totals>,
    schedule: Schedule,
    most_keys: u64,
}

pub(super) fn run(plan: &Plan, length: Duration) -> Result<()> {
    let mut random = Rng::with_seed(plan.seed);
    let mut table = Table::new(&[
        "Deployment",
        "Topology",
        "Client",
        "Faults (overlapping)",
        "Operations",
        "Hit rate",
        "Cancelled",
        "Worker that grew most: early and late",
        "Most keys in Redis",
        "Stale reads",
    ]);
    let both = |near, store| vec![(Topology::Near, near), (Topology::Store, store)];
    let stages: [(_, fn() -> Deployment, _, _); 4] = [
        (
            "standalone",
            Deployment::standalone,
            vec![(Topology::Unstamped, Client::Fred)],
            CONTROL_LENGTH,
        ),
        ("standalone", Deployment::standalone, both(Client::Fred, Client::RedisRs), length / 3),
        (
            "Sentinel",
            || Deployment::Sentinel(Sentinel::start()),
            both(Client::RedisRs, Client::Fred),
            length / 3,
        ),
        (
            "Cluster",
            || Deployment::Cluster(Cluster::start()),
            both(Client::Fred, Client::RedisRs),
            length / 3,
        ),
    ];
    let mut operations = 0;
    let mut failures = Vec::new();
    for (name, start, fleets, length) in stages {
        let random = random.fork();
        if !plan.includes(name) {
            continue;
        }
        let Stage { totals, schedule, most_keys } = run_stage(&start(), &fleets, length, random)?;
        let [faults, overlapping] =
            [schedule.faults, schedule.overlapping].map(|it| it.into_inner());
        let key_limit = fleets.len() as u64 * Workload::Soak.most_redis_keys();
        for ((topology, client), totals) in fleets.into_iter().zip(totals) {
            let memory = memory_of_long_lived(&totals);
            let most =
                memory.iter().copied().max_by(|a, b| (a[1] - a[0]).total_cmp(&(b[1] - b[0])));
            table.row(&[
                name.into(),
                topology.name().into(),
                client.name().into(),
                format!("{faults} ({overlapping})"),
                count(totals.operations()),
                format!("{:.0}%", 100.0 * totals.hit_rate()),
                count(totals.of(Tally::Cancellations)),
                most.map_or(String::new(), |[early, late]| format!("{early:.1} and {late:.1} MiB")),
                count(most_keys),
                count(totals.stale_reads),
            ]);
            let objections = [
                (
                    memory.into_iter().any(|[early, late]| late > 1.1 * early + 2.0),
                    "a worker's memory has grown",
                ),
                (most_keys > key_limit, "Redis has more keys than the workload names"),
                (
                    !topology.is_control() && totals.of(Tally::Foreign) == 0,
                    "no server lost its history",
                ),
                (!topology.is_control() && overlapping == 0, "no faults overlapped"),
                (totals.of(Tally::Cancellations) == 0, "nothing was cancelled"),
                (totals.of(Tally::Changes) == 0, "no write spanned caches"),
            ];
            let own = objections.into_iter().filter(|(applies, _)| *applies).map(|(_, why)| why);
            let all = objection(topology, &totals).into_iter().chain(own);
            failures.extend(all.map(|why| format!("{name}, {}: {why}", topology.name())));
            operations += if topology.is_control() { 0 } else { totals.operations() };
        }
    }
    ensure!(failures.is_empty(), "the soak failed:\n{}", failures.join("\n"));

    let minutes = length.as_secs() / 60;
    let verdict = format!(
        "**No stale read, hang or growth in {} operations over {minutes} minutes.**",
        count(operations)
    );
    println!("\n{verdict}");
    if length >= FULL_LENGTH && plan.is_complete() {
        ensure!(
            operations >= FULL_OPERATIONS,
            "a full soak needs {} operations",
            count(FULL_OPERATIONS)
        );
        publish(
            "chaos.md",
            "soak",
            &format!("Seed {}; {}.\n\n{}", plan.seed, hardware(), table.into_markdown()),
        )?;
        publish("guarantees.md", "soak", &verdict)?;
    }
    Ok(())
}

fn run_stage(
    deployment: &Deployment,
    kinds: &[(Topology, Client)],
    length: Duration,
    mut random: Rng,
) -> Result<Stage> {
    let start = |(index, &(topology, client)): (usize, &(_, _))| {
        let mut job =
            Job::new(topology, client, Workload::Soak, deployment.url(), random.u32(..).into());
        job.prefix = index.to_string();
        Fleet::of(job, &members())
    };
    let mut fleets = kinds.iter().enumerate().map(start).collect::<Result<Vec<_>>>()?;
    let schedule = Schedule::default();
    let victims = &deployment.victims();
    let rows = (0..kinds.len())
        .flat_map(|fleet| (0..10).map(move |key| format!("cas:v1:gen:4:{fleet}row:{key}")));
    let hot_keys: Vec<_> =
        rows.chain(["cas:v1:board:4:0row".into(), "cas:v1:board:4:0tag".into()]).collect();
    let [first, second, third] = [(); 3].map(|()| random.fork());

    let most_keys = thread::scope(|scope| {
        scope.spawn(|| {
            schedule
                .run_lane(first, 2_000..20_000, |random| deployment.harm_primary(victims, random))
        });
        scope.spawn(|| {
            schedule.run_lane(second, 500..10_000, |random| Deployment::harm_data(victims, random))
        });
        scope.spawn(|| {
            schedule.run_lane(third, 500..10_000, |random| {
                deployment.harm_routes(victims, random, &hot_keys)
            })
        });
        let mut harm_and_check = || {
            let end = Instant::now() + length;
            let mut most_keys = 0;
            let mut stale_reads = 0;
            while Instant::now() < end && stale_reads == 0 {
                pause(&mut random, 500..8_000);
                let fleet = random.usize(..fleets.len());
                schedule.strike(|| harm_worker(&mut fleets[fleet], &mut random))?;
                most_keys = deployment.keys(victims).max(most_keys);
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
    let totals = fleets.into_iter().map(Fleet::finish).collect::<Result<_>>()?;
    Ok(Stage { totals, schedule, most_keys })
}

/// Only the last is ever killed, so that the memory of the others can be followed.
fn members() -> Vec<(Build, Duty)> {
    let mut members = vec![(Build::Checkout, Duty::BothAndFork)];
    members.extend(Build::releases().map(|release| (release, Duty::Both)));
    members.push((Build::Checkout, Duty::Both));
    members
}

fn harm_worker(fleet: &mut Fleet, random: &mut Rng) -> Result<()> {
    if random.bool() {
        fleet.replace(fleet.size() - 1)
    } else {
        fleet.freeze(random.usize(..fleet.size()), Duration::from_millis(random.u64(100..2_000)))
    }
}

/// For each worker that has lived long, its most memory in the second quarter of its life and in the
/// last, in MiB.
fn memory_of_long_lived(totals: &Totals) -> Vec<[f64; 2]> {
    let quarters = |samples: &Vec<u64>| {
        let most = |quarter: usize| {
            samples[quarter * samples.len() / 4..(quarter + 1) * samples.len() / 4]
                .iter()
                .max()
                .copied()
        };
        [1, 3].map(|quarter| most(quarter).unwrap_or(0) as f64 / MIB)
    };
    totals
        .memory
        .values()
        .filter(|samples| samples.len() >= PERIODS_TO_JUDGE)
        .map(quarters)
        .collect()
}
