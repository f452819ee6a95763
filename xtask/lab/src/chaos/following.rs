//! The rows in which only SQL writes, and the caches follow the database.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use cascache_testkit::servers::Server;
use fastrand::Rng;
use fleet::{Build, Duty, Fleet, Job, Tally, Topology, Totals};

use super::database::{Database, Harm};
use super::faults::Fault;
use super::overlap::pause;

#[derive(Clone, Copy)]
pub(super) enum FollowedFault {
    OfDatabase(Harm),
    /// One that the other rows meet too.
    Other(Fault),
}

impl FollowedFault {
    pub(super) fn all() -> impl Iterator<Item = Self> {
        let others = [
            Fault::None,
            Fault::Cut,
            Fault::FlushAll,
            Fault::Rollback,
            Fault::SentinelFailover,
            Fault::ClusterFailover,
            Fault::KilledClients,
            Fault::FrozenNode,
        ];
        Harm::ALL.into_iter().map(Self::OfDatabase).chain(others.map(Self::Other))
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::OfDatabase(harm) => harm.name(),
            Self::Other(fault) => fault.name(),
        }
    }

    /// As [`Fault::inflict`].
    pub(super) fn inflict(
        self,
        mut job: Job,
        members: &[(Build, Duty)],
        warm_up: Duration,
        length: Duration,
    ) -> Result<(Totals, u64)> {
        let database = Database::start(&mut job)?;
        let harm = match self {
            Self::OfDatabase(harm) => harm,
            Self::Other(fault) => return fault.inflict(job, members, warm_up, length),
        };
        let mut random = Rng::with_seed(job.seed);
        let redis = Server::start();
        let fleet = Fleet::of(job.at(redis.url()), members)?;
        // On a new board, invalidations wait out its first two seconds.
        sleep(if job.topology == Topology::Near { Duration::from_secs(3) } else { warm_up });
        let end = Instant::now() + length;
        while Instant::now() < end {
            if let Some(rewrite) = database.suffer(harm, &mut random) {
                fleet.confirm_all(rewrite.revision, rewrite.due)?;
            }
            pause(&mut random, 1_800..2_400);
        }
        let totals = fleet.finish()?;
        let stops = totals.of(Tally::Stops);
        Ok((totals, stops))
    }
}
