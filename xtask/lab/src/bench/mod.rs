//! What the promise costs, beside the peers.

mod chart;
mod derived;
mod end_to_end;
mod fixture;
mod fleets;
mod link;
mod local;
mod measure;
mod mix;
mod postgres;
mod remote;
mod scaling;
mod server_cost;

use std::process::Command;

use anyhow::{Result, ensure};

use self::measure::Comparisons;
use crate::Plan;
use crate::report::{Table, doc, hardware, publish};

pub(crate) fn run(plan: &Plan) -> Result<()> {
    let hardware = hardware();
    println!("{hardware}");
    let mut sections = vec![("hardware", format!("Measured on {hardware}."))];
    let chart = tokio::runtime::Runtime::new()?.block_on(async {
        let mut limits = Comparisons::new(plan);
        local::memory_store(&mut limits).await?;
        remote::against_fred(&mut limits).await?;
        let chart = chart::draw(limits.results());
        mix::over_a_slow_link(&mut limits).await?;
        remote::near(&mut limits).await?;
        derived::sources_and_keys(&mut limits).await?;
        local::state(&mut limits).await?;
        sections.push(("limits", limits.into_markdown()));

        sections.push(("mix", mix::throughput(plan).await?));

        let mut others = Comparisons::new(plan);
        local::floors_and_codecs(&mut others).await?;
        remote::other_set_ups(&mut others).await?;
        remote::batch_entries(&mut others).await?;
        derived::against_the_release(&mut others).await?;
        sections.push(("others", others.into_markdown()));

        let mut following = Comparisons::new(plan);
        postgres::costs(&mut following).await?;
        sections.push(("following", following.into_markdown()));
        if plan.includes("lag, following PostgreSQL") {
            sections.push(("lag", postgres::lag_and_fleets(plan).await?));
        }

        let mut growth = Comparisons::new(plan);
        scaling::tenfold(&mut growth).await?;
        sections.push(("scaling", growth.into_markdown()));

        if plan.includes("latency") {
            sections.push(("latency", remote::latency(plan).await?));
        }
        if plan.includes("server CPU") {
            sections.push(("cpu", server_cost::cpu(plan).await?));
        }
        anyhow::Ok(chart)
    })?;
    if plan.includes("fleets") {
        sections.push(("fleets", fleets::measure(plan)?));
    }
    if plan.includes("allocations") {
        sections.push(("allocations", allocations()?));
    }
    if plan.includes("end to end") {
        sections.push(("end-to-end", end_to_end::run(plan)?));
    }

    if plan.is_complete() {
        std::fs::write(doc("performance.svg"), chart)?;
        sections.iter().try_for_each(|(name, text)| publish("performance.md", name, text))?;
    }
    Ok(())
}

/// Counted by a program of its own, since a counting allocator would slow everything else.
fn allocations() -> Result<String> {
    let output = Command::new(std::env::current_exe()?.with_file_name("allocations")).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let mut table = Table::new(&["Hit", "Allocations"]);
    for line in String::from_utf8(output.stdout)?.lines() {
        table.row(&line.split('\t').collect::<Vec<_>>());
    }
    Ok(table.into_markdown())
}
