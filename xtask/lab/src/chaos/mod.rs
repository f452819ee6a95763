//! The proof: a fleet works through each fault, and a checker counts its stale reads.

mod counts;
mod database;
mod deposed;
mod faults;
mod following;
mod overlap;
mod scenarios;
mod soak;
mod stage;

use std::time::Duration;

use anyhow::{Result, ensure};

use self::counts::Counts;
use self::scenarios::{Scenario, Trial};
use crate::report::{Table, count, hardware, publish};
use crate::{Depth, Plan};
use fleet::{Tally, Topology, Totals};

const FULL_RUN_KEYS: u64 = 10_000_000;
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
        "Calls",
        "Keys read",
        "Hit rate",
        "Local hits",
        "Errors",
        "Stale reads",
    ]);
    let mut rows = 0;
    let mut sum = Counts::default();
    let mut failures = Vec::new();
    let mut summaries = Vec::<(String, Counts)>::new();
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
            count(totals.calls()),
            count(totals.keys_read),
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
        let heading =
            if topology.is_control() { format!("Control, no fault: {fleet}") } else { fleet };
        match summaries.last_mut() {
            Some((last, counts)) if *last == heading => counts.add(&totals),
            _ => summaries.push((heading, Counts::of(&totals))),
        }
        if !topology.is_control() {
            if totals.of(Tally::LateInvalidations) == 0 {
                blameless_audits += totals.of(Tally::AuditedHits);
            }
            sum.add(&totals);
        }
    }

    let verdict = format!(
        "cascache: **{sum}.** In the runs with no late invalidation, the audit compared {} hits.",
        count(blameless_audits)
    );
    println!("\n{verdict}");
    ensure!(failures.is_empty(), "the run failed:\n{}", failures.join("\n"));
    if plan.depth == Depth::Full && plan.includes("deposed") {
        let deposed = deposed::measure()?;
        if plan.is_complete() {
            ensure!(
                sum.keys_read >= FULL_RUN_KEYS,
                "a full run must read {} keys",
                count(FULL_RUN_KEYS)
            );
            publish(
                "chaos.md",
                "rows",
                &format!("Seed {}; {}.\n\n{}", plan.seed, hardware(), table.into_markdown()),
            )?;
            publish(
                "guarantees.md",
                "chaos",
                &format!("{verdict}\n\n{}", counts::table(&summaries)),
            )?;
            publish("guarantees.md", "deposed", &deposed)?;
        }
    } else {
        ensure!(rows > 0, "no row matches --only");
    }
    Ok(())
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
