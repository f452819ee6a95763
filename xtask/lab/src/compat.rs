//! Each release and this checkout, as real processes on one Redis.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use cascache_testkit::servers::Server;
use fleet::{Build, Client, Duty, Fleet, Job, Tally, Topology, Workload};

use crate::Plan;
use crate::chaos::objection;
use crate::report::{Table, count};

/// A new board holds up invalidations for its first two seconds.
const LENGTH: Duration = Duration::from_secs(5);

pub(crate) fn run(plan: &Plan) -> Result<()> {
    for (writer, reader) in directions() {
        exchange_samples(writer, reader)?;
    }
    run_mixed_fleets(plan)
}

/// Each release as the writer with this checkout as the reader, and the other way round.
fn directions() -> impl Iterator<Item = (Build, Build)> {
    Build::releases().flat_map(|release| [(release, Build::Checkout), (Build::Checkout, release)])
}

fn exchange_samples(writer: Build, reader: Build) -> Result<()> {
    let server = Server::start();
    for (build, task) in [(writer, "store"), (reader, "open")] {
        let status = build.command()?.args([task, &server.url()]).status()?;
        ensure!(status.success(), "{build} failed to {task} the samples of {writer}");
    }
    println!("What {writer} stores opens in {reader}.");
    Ok(())
}

fn run_mixed_fleets(plan: &Plan) -> Result<()> {
    let mut table =
        Table::new(&["Topology", "Writer", "Readers", "Calls", "Derived hits", "Stale reads"]);
    for topology in [Topology::Store, Topology::Near] {
        for (writer, reader) in directions() {
            let server = Server::start();
            let job = Job::new(topology, Client::Fred, Workload::Mixed, server.url(), plan.seed);
            let members = [(writer, Duty::Both), (reader, Duty::Read), (reader, Duty::Read)];
            let fleet = Fleet::of(job, &members)?;
            sleep(LENGTH);
            let totals = fleet.finish()?;
            table.row(&[
                topology.name().to_owned(),
                writer.to_string(),
                reader.to_string(),
                count(totals.calls()),
                count(totals.of(Tally::DerivedHits)),
                count(totals.stale_reads),
            ]);
            if let Some(why) = objection(topology, &totals) {
                bail!("the run failed: {why}");
            }
        }
    }
    Ok(())
}
