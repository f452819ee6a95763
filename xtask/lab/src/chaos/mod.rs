//! The proof: a fleet works through each fault, and a checker counts its stale reads.

mod database;
mod deposed;
mod faults;
mod following;
mod overlap;
mod scenarios;
mod soak;

use std::time::Duration;

use anyhow::{Result, ensure};

use self::scenarios::{Scenario, Trial};
use crate::report::{Table, count, hardware, publish};
use crate::{Depth, Plan};
use fleet::{Tally, Topology, Totals};

const FULL_RUN_OPERATIONS: u64 = 10_000_000;
/// A cache that hardly ever hits is never stale, and proves nothing. Misses are fast during an
/// outage, so they can far outnumber the hits around it.
const LEAST_HIT_RATE: f64 = 0.05;

/// Below this, a row says little about near copies. One of 30 nodes reads each key only once or twice
/// between writes, so it gets no more than about a third.
const LEAST_LOCAL_SHARE: f64 = 0.25;

pub(crate) fn run(plan: &Plan) -> Result<()> {
    println!("Seed {0}; repeat these faults with --seed {0}", plan.seed);
    if let Some(length) = plan.soak {
        return soak::run(plan, length);
    }
    // A quick run is unoptimized, and needs longer to fill the cache before a fault may empty it.
    let [warm_up, length] = if plan.depth == Depth::Quick { [2_000, 2_000] } else { [300, 4_000] }
        .map(Duration::from_millis);
    let mut table = Table::new(&[
        "Topology",
        "Client",
        "Fault",
        "Operations",
        "Hit rate",
        "Local hits",
        "Errors",
        "Stale reads",
    ]);
    let mut rows = 0;
    let mut operations = 0;
    let mut stale_reads = 0;
    let mut failures = Vec::new();
    let mut summaries = Vec::<Summary>::new();
    let mut blameless_audits = 0;
    for scenario in scenarios::all(plan.depth) {
        let Scenario { topology, client, trial, .. } = scenario;
        let fleet = scenario.fleet();
        let names = [&fleet, client.name(), trial.name()];
        if !plan.includes(&names.join(" ")) {
            continue;
        }
        let (totals, fired) = scenario.run(plan.seed, warm_up, length)?;
        rows += 1;
        let figures = [
            count(totals.operations()),
            format!("{:.0}%", 100.0 * totals.hit_rate()),
            if topology == Topology::Near {
                format!("{:.0}%", 100.0 * local_share(&totals))
            } else {
                String::new()
            },
            count(totals.of(Tally::Errors)),
            count(totals.stale_reads),
        ];
        table.row(&[names.map(String::from).as_slice(), &figures].concat());
        let (required, if_none) = match trial {
            Trial::Invalidating(_) => (Tally::Changes, "no write spanned caches"),
            Trial::Following(_) => (Tally::Syncs, "no `sync` has succeeded"),
        };
        let has_required = topology.is_control() || totals.of(required) > 0;
        let why = objection(topology, &totals)
            .or((fired == 0).then_some("the fault never fired"))
            .or((!has_required).then_some(if_none));
        failures.extend(why.map(|why| format!("{}: {why}", names.join(", "))));
        match summaries.last_mut() {
            Some(summary) if summary.fleet == fleet => summary.add(&totals),
            _ => summaries.push(Summary::of(fleet, topology, &totals)),
        }
        if !topology.is_control() {
            if totals.of(Tally::LateInvalidations) == 0 {
                blameless_audits += totals.of(Tally::AuditedHits);
            }
            operations += totals.operations();
            stale_reads += totals.stale_reads;
        }
    }

    let verdict = format!(
        "cascache: **{} stale reads in {} operations.** In the runs with no late invalidation, the \
         audit compared {} hits.",
        count(stale_reads),
        count(operations),
        count(blameless_audits)
    );
    println!("\n{verdict}");
    ensure!(failures.is_empty(), "the run failed:\n{}", failures.join("\n"));
    if plan.depth == Depth::Full && plan.includes("deposed") {
        let deposed = deposed::measure()?;
        if plan.is_complete() {
            ensure!(
                operations >= FULL_RUN_OPERATIONS,
                "a full run needs {} operations",
                count(FULL_RUN_OPERATIONS)
            );
            publish(
                "chaos.md",
                "rows",
                &format!("Seed {}; {}.\n\n{}", plan.seed, hardware(), table.into_markdown()),
            )?;
            publish(
                "guarantees.md",
                "chaos",
                &format!("{verdict}\n\n{}", Summary::table(&summaries)),
            )?;
            publish("guarantees.md", "deposed", &deposed)?;
        }
    } else {
        ensure!(rows > 0, "no row matches --only");
    }
    Ok(())
}

/// All the rows of one kind of fleet.
struct Summary {
    fleet: String,
    is_control: bool,
    runs: u64,
    operations: u64,
    stale_reads: u64,
}

impl Summary {
    fn of(fleet: String, topology: Topology, totals: &Totals) -> Self {
        let mut summary = Self {
            fleet,
            is_control: topology.is_control(),
            runs: 0,
            operations: 0,
            stale_reads: 0,
        };
        summary.add(totals);
        summary
    }

    fn add(&mut self, totals: &Totals) {
        self.runs += 1;
        self.operations += totals.operations();
        self.stale_reads += totals.stale_reads;
    }

    fn table(summaries: &[Self]) -> String {
        let mut table = Table::new(&["Topology", "Runs", "Operations", "Stale reads"]);
        for it in summaries {
            let name = if it.is_control {
                format!("Control, no fault: {}", it.fleet)
            } else {
                it.fleet.clone()
            };
            table.row(&[name, count(it.runs), count(it.operations), count(it.stale_reads)]);
        }
        table.into_markdown()
    }
}

fn local_share(totals: &Totals) -> f64 {
    totals.of(Tally::LocalHits) as f64 / totals.of(Tally::Hits).max(1) as f64
}

/// Why a run shows the promise broken, or shows nothing.
pub(crate) fn objection(topology: Topology, totals: &Totals) -> Option<&'static str> {
    let is_accused = totals.of(Tally::Accusations) > 0;
    let is_blameless = !topology.is_control() && totals.of(Tally::LateInvalidations) == 0;
    let objections = [
        (is_blameless && is_accused, "the audit has accused it, though no invalidation was late"),
        (topology == Topology::Unfollowed && !is_accused, "the audit has missed the control"),
        (topology.is_control() && totals.stale_reads == 0, "the control shows no stale read"),
        (!topology.is_control() && totals.stale_reads > 0, "STALE READS"),
        (totals.hit_rate() < LEAST_HIT_RATE, "hardly any hits"),
        (totals.of(Tally::Writes) == 0, "no writes"),
        (!topology.is_control() && totals.of(Tally::DerivedHits) == 0, "no derived hits"),
        (
            topology == Topology::Near && local_share(totals) < LEAST_LOCAL_SHARE,
            "few hits were local",
        ),
    ];
    objections.into_iter().find(|(applies, _)| *applies).map(|(_, why)| why)
}
