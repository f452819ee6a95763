//! What the promise costs and saves, beside the peers.

mod derived;
mod end_to_end;
mod fixture;
mod fleets;
mod link;
mod local;
mod measure;
mod mix;
mod postgres;
mod release;
mod remote;
mod shapes;

use anyhow::Result;

use self::measure::Comparisons;
use crate::Plan;
use crate::report::{hardware, publish};

pub(crate) fn run(plan: &Plan) -> Result<()> {
    let hardware = hardware();
    println!("{hardware}");
    let mut sections = vec![("hardware", format!("Measured on {hardware}."))];
    tokio::runtime::Runtime::new()?.block_on(async {
        let mut costs = Comparisons::new(plan);
        local::memory_store(&mut costs).await?;
        remote::against_fred(&mut costs).await?;
        mix::over_a_slow_link(&mut costs).await?;
        remote::near(&mut costs).await?;
        derived::with_sources(&mut costs).await?;
        sections.push(("costs", costs.into_markdown()));
        sections.push(("shapes", shapes::measure(plan).await?));

        let mut following = Comparisons::new(plan);
        postgres::costs(&mut following).await?;
        sections.push(("following", following.into_markdown()));
        if plan.includes("lag, following PostgreSQL") {
            sections.push(("lag", postgres::lag_and_fleets(plan).await?));
        }

        // These are only printed.
        mix::throughput(plan).await?;
        let mut others = Comparisons::new(plan);
        local::state(&mut others).await?;
        local::codecs(&mut others).await?;
        remote::other_set_ups(&mut others).await?;
        remote::batch_entries(&mut others).await?;
        release::compare(&mut others).await
    })?;
    if plan.includes("fleets") {
        sections.push(("fleets", fleets::measure(plan)?));
    }
    if plan.includes("end to end") {
        sections.push(("end-to-end", end_to_end::run(plan)?));
    }

    if plan.is_complete() {
        sections.iter().try_for_each(|(name, text)| publish("performance.md", name, text))?;
    }
    Ok(())
}
