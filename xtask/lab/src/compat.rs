//! The last release and this checkout, as real processes on one Redis.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use cascache_testkit::servers::Server;
use fleet::{Build, Client, Duty, Fleet, Job, Topology, Workload};

use crate::Plan;
use crate::chaos::objection;
use crate::report::{Table, count};

/// A new board holds up invalidations for its first two seconds.
const LENGTH: Duration = Duration::from_secs(5);

pub(crate) fn run(plan: &Plan) -> Result<()> {
    let directions = [(Build::Released, Build::Checkout), (Build::Checkout, Build::Released)];
    for (writer, reader) in directions {
        let server = Server::start();
        for (build, task) in [(writer, "store"), (reader, "open")] {
            let status = build.command()?.args([task, &server.url()]).status()?;
            ensure!(status.success(), "{} failed to {task} the samples", build.name());
        }
        println!("What {} stores opens in {}.", writer.name(), reader.name());
    }

    let mut table = Table::new(&["Topology", "Writer", "Readers", "Operations", "Stale reads"]);
    for topology in [Topology::Store, Topology::Near] {
        for (writer, reader) in directions {
            let server = Server::start();
            let job = Job::new(topology, Client::Fred, Workload::Mixed, server.url(), plan.seed);
            let members = [(writer, Duty::Both), (reader, Duty::Read), (reader, Duty::Read)];
            let fleet = Fleet::of(job, &members)?;
            sleep(LENGTH);
            let totals = fleet.finish()?;
            let [operations, stale] = [totals.operations(), totals.stale_reads].map(count);
            table.row(&[topology.name(), writer.name(), reader.name(), &operations, &stale]);
            if let Some(why) = objection(topology, &totals) {
                anyhow::bail!("the run failed: {why}");
            }
        }
    }
    Ok(())
}
