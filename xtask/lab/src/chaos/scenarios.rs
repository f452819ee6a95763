//! The rows of a chaos run.

use std::iter::repeat;
use std::time::Duration;

use anyhow::Result;
use fleet::{Build, Client, Duty, Job, Topology, Totals, Workload};

use super::faults::Fault;
use super::following::FollowedFault;
use crate::Depth;

const CLIENTS: [Client; 2] = [Client::Fred, Client::RedisRs];

#[derive(Clone, Copy)]
pub(super) struct Scenario {
    members: Members,
    pub(super) topology: Topology,
    pub(super) client: Client,
    pub(super) trial: Trial,
}

/// How the caches learn of writes, and what goes wrong.
#[derive(Clone, Copy)]
pub(super) enum Trial {
    Invalidating(Fault),
    Following(FollowedFault),
}

/// The processes of a row.
#[derive(Clone, Copy)]
enum Members {
    One,
    Three,
    Thirty,
    MixedReleases,
}

impl Scenario {
    fn of_three(topology: Topology, client: Client, trial: Trial) -> Self {
        Self { members: Members::Three, topology, client, trial }
    }

    /// The name of its kind of fleet.
    pub(super) fn fleet(&self) -> String {
        let suffix = match (self.members, self.trial) {
            (_, Trial::Following(_)) if !self.topology.is_control() => ", following PostgreSQL",
            (Members::One | Members::Three, _) => "",
            (Members::Thirty, _) => ", 30 nodes",
            (Members::MixedReleases, _) => ", mixed releases",
        };
        [self.topology.name(), suffix].concat()
    }

    /// What the fleet has recorded, and how often the fault was seen to take effect.
    pub(super) fn run(
        &self,
        seed: u64,
        warm_up: Duration,
        length: Duration,
    ) -> Result<(Totals, u64)> {
        let job = |workload| Job::new(self.topology, self.client, workload, String::new(), seed);
        let members = self.members.list();
        match self.trial {
            // The control would have to end all its views before a `clear`.
            Trial::Invalidating(fault) if self.topology == Topology::Nested => {
                fault.inflict(job(Workload::KeyByKey), &members, warm_up, length)
            }
            Trial::Invalidating(fault) => {
                fault.inflict(job(fault.workload()), &members, warm_up, length)
            }
            Trial::Following(fault) => fault.inflict(
                job(Workload::Followed),
                &members,
                warm_up.max(Duration::from_secs(1)),
                length,
            ),
        }
    }
}

impl Trial {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Invalidating(fault) => fault.name(),
            Self::Following(fault) => fault.name(),
        }
    }
}

impl Members {
    fn list(self) -> Vec<(Build, Duty)> {
        let builds = match self {
            Self::One => vec![Build::Checkout],
            Self::Three => vec![Build::Checkout; 3],
            Self::Thirty => vec![Build::Checkout; 30],
            // Enough nodes for the new ones to stop acknowledging each entry.
            Self::MixedReleases => {
                Build::releases().chain(repeat(Build::Checkout)).take(10).collect()
            }
        };
        builds.into_iter().map(|build| (build, Duty::Both)).collect()
    }
}

pub(super) fn all(depth: Depth) -> Vec<Scenario> {
    let mut scenarios = controls();
    scenarios.extend(small_fleets(depth));
    if depth == Depth::Full {
        scenarios.extend(large_fleets());
    }
    scenarios.extend(following(depth));
    scenarios
}

fn controls() -> Vec<Scenario> {
    let invalidating = [Topology::CacheAside, Topology::PubSub, Topology::Nested]
        .map(|topology| (topology, Trial::Invalidating(Fault::None)));
    let unfollowed = (Topology::Unfollowed, Trial::Following(FollowedFault::Other(Fault::None)));
    let controls = invalidating.into_iter().chain([unfollowed]);
    controls.map(|(topology, trial)| Scenario::of_three(topology, Client::Fred, trial)).collect()
}

fn small_fleets(depth: Depth) -> Vec<Scenario> {
    let mut scenarios = Vec::new();
    for (row, topology) in
        [Topology::Store, Topology::Near, Topology::Composed].into_iter().enumerate()
    {
        for (column, client) in CLIENTS.into_iter().enumerate() {
            for (index, fault) in Fault::ALL.into_iter().enumerate() {
                // A quick run meets every fault once on `store` and once on `near`, with clients in turn.
                let is_quick = (row + column + index).is_multiple_of(2)
                    && (topology != Topology::Composed || index < 2);
                if (depth == Depth::Full || is_quick)
                    && (fault != Fault::FrozenNode || topology == Topology::Near)
                {
                    scenarios.push(Scenario::of_three(
                        topology,
                        client,
                        Trial::Invalidating(fault),
                    ));
                }
            }
        }
    }
    scenarios
}

fn large_fleets() -> Vec<Scenario> {
    let faults =
        [Fault::None, Fault::LostReplies, Fault::Rollback, Fault::KilledClients, Fault::FrozenNode];
    let mut scenarios = Vec::new();
    for members in [Members::Thirty, Members::MixedReleases] {
        for (client, fault) in CLIENTS.into_iter().cycle().zip(faults) {
            let trial = Trial::Invalidating(fault);
            scenarios.push(Scenario { members, topology: Topology::Near, client, trial });
        }
    }
    scenarios
}

fn following(depth: Depth) -> Vec<Scenario> {
    let mut scenarios = Vec::new();
    for (row, topology) in
        [Topology::Memory, Topology::Store, Topology::Near].into_iter().enumerate()
    {
        for (index, fault) in FollowedFault::all().enumerate() {
            let (members, is_quick) = match (topology, fault) {
                // A quick run meets each fault of the database once, and a frozen drainer.
                (Topology::Memory, FollowedFault::OfDatabase(_)) => {
                    (Members::One, index % 3 == row)
                }
                (Topology::Memory, FollowedFault::Other(_)) => continue,
                (_, FollowedFault::OfDatabase(_)) => (Members::Three, index % 3 == row),
                (_, FollowedFault::Other(fault)) => {
                    (Members::Three, fault == Fault::FrozenNode && topology == Topology::Store)
                }
            };
            if depth == Depth::Full || is_quick {
                let client = CLIENTS[(row + index) % 2];
                scenarios.push(Scenario {
                    members,
                    topology,
                    client,
                    trial: Trial::Following(fault),
                });
            }
        }
    }
    scenarios
}
