//! How long a lease a node asks for and how it acknowledges, from what it sees of the fleet.
//!
//! | Writes are | Lease | Entries are acknowledged |
//! |---|---|---|
//! | rare | as configured | at once |
//! | steady | short, so that a node that stalls holds writers up only briefly | at once |
//! | too many for a large fleet to acknowledge | short, and renewed only as it runs out | not at all: writers wait out the leases |
//!
//! None of this bears on safety. Writers wait for whatever leases the board shows.

use std::time::Duration;

use super::lease::Lease;
use crate::board::Renewing;

const RENEWALS_PER_LONG_LEASE: u32 = 4;
/// From this many entries a second, writes are steady.
const STEADY_RATE: f64 = 2.5;
const STEADY_LEASE: Duration = Duration::from_millis(150);
/// A fleet of this size always acknowledges at once.
const SMALL_FLEET: usize = 8;
/// A larger one does as long as that takes no more acknowledgements a second than this.
const MOST_ACKNOWLEDGEMENTS: f64 = 1_500.0;
/// The lease grows with the fleet, so that its renewals together do not.
const PACED_LEASE_PER_NODE: Duration = Duration::from_micros(800);
/// Renewals also make room for the writers' own scripts: the lease grows with the rate, by up to this
/// share at `BUSY_RATE`. It stops there, since the log must hold all the entries between two renewals.
const BUSY_GROWTH: f64 = 0.4;
const BUSY_RATE: f64 = 1_000.0;
const SHORTEST_PACED_LEASE: Duration = Duration::from_millis(50);
const ROUND_TRIPS_PER_LEASE: u32 = 6;
/// A paced node renews when this much of its lease is left, and a few round trips.
const TIME_TO_RENEW: Duration = Duration::from_millis(12);
const PERIOD: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Keeps {
    Copies,
    Nothing,
}

pub(super) struct Pace {
    keeps: Keeps,
    longest_lease: Duration,
    /// Entries a second, as of `observed`.
    rate: f64,
    observed: Duration,
    nodes: usize,
    /// The shortest in the last period and in this one. A busy second must not lengthen leases: that
    /// would bring back the pushes, and keep the fleet busy.
    round_trips: [Option<Duration>; 2],
    period_began: Duration,
}

/// What a node does until its next renewal.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Plan {
    pub(super) lease: Duration,
    pub(super) renew_after: Duration,
    pub(super) renewing: Renewing,
    /// How long this process's writers would rather wait than have their entries pushed.
    pub(super) patience: Duration,
    /// Whether every entry should reach this node as a push.
    pub(super) expects_pushes: bool,
}

impl Pace {
    pub(super) fn new(keeps: Keeps, longest_lease: Duration) -> Self {
        Self {
            keeps,
            longest_lease,
            rate: 0.0,
            observed: Duration::ZERO,
            nodes: 1,
            round_trips: [None; 2],
            period_began: Duration::ZERO,
        }
    }

    /// Takes in a renewal that was `sent` and `answered` at those times, and the growth of the log.
    pub(super) fn observe(
        &mut self,
        sent: Duration,
        answered: Duration,
        entries: u64,
        nodes: usize,
    ) {
        // Entries fade with a time constant of a second, which makes their sum a rate.
        let elapsed = answered.saturating_sub(self.observed).as_secs_f64();
        self.rate = self.rate * (-elapsed).exp() + entries as f64;
        (self.observed, self.nodes) = (answered, nodes);
        if answered >= self.period_began + PERIOD {
            (self.period_began, self.round_trips) = (answered, [self.round_trips[1], None]);
        }
        let (sample, shortest) = (answered.saturating_sub(sent), &mut self.round_trips[1]);
        *shortest = Some(shortest.map_or(sample, |so_far| so_far.min(sample)));
    }

    pub(super) fn plan(&self) -> Plan {
        let keeps_copies = self.keeps == Keeps::Copies;
        let is_small = self.nodes <= SMALL_FLEET;
        let is_paced = !is_small && self.rate * self.nodes as f64 > MOST_ACKNOWLEDGEMENTS;
        let growth = 1.0 + BUSY_GROWTH * (self.rate / BUSY_RATE).min(1.0);
        let paced_lease =
            SHORTEST_PACED_LEASE.max(PACED_LEASE_PER_NODE.mul_f64(growth) * self.nodes as u32);
        let round_trip = self.round_trips.into_iter().flatten().min().unwrap_or_default();
        let fit = |wanted: Duration| {
            wanted.max(ROUND_TRIPS_PER_LEASE * round_trip).min(self.longest_lease)
        };
        let (lease, renew_after) = if !keeps_copies || self.rate < STEADY_RATE {
            (self.longest_lease, self.longest_lease / RENEWALS_PER_LONG_LEASE)
        } else if is_paced {
            let lease = fit(paced_lease);
            let latest =
                Lease::end(Duration::ZERO, lease).saturating_sub(TIME_TO_RENEW + 3 * round_trip);
            (lease, latest.clamp(lease / 2, lease * 4 / 5))
        } else {
            let lease = fit(STEADY_LEASE.max(paced_lease));
            (lease, lease / 3)
        };
        Plan {
            lease,
            renew_after,
            renewing: match (keeps_copies, is_paced) {
                (false, _) => Renewing::Empty,
                (true, true) => Renewing::Paced,
                (true, false) => Renewing::Prompt,
            },
            patience: if is_paced { paced_lease * 3 / 2 } else { Duration::ZERO },
            expects_pushes: is_small || (keeps_copies && self.rate < STEADY_RATE),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const MILLISECOND: Duration = Duration::from_millis(1);

    /// The lease in ms after ten seconds of such renewals, and how entries are acknowledged.
    fn settle(pace: &mut Pace, nodes: usize, rate: u64, round_trip: Duration) -> (u128, Renewing) {
        for tick in 1..=200 {
            let now = pace.observed + 50 * MILLISECOND;
            let entries = rate * tick / 20 - rate * (tick - 1) / 20;
            pace.observe(now.saturating_sub(round_trip), now, entries, nodes);
        }
        let plan = pace.plan();
        assert!(plan.renew_after + round_trip < Lease::end(Duration::ZERO, plan.lease));
        (plan.lease.as_millis(), plan.renewing)
    }

    #[test]
    fn the_lease_follows_the_writes_and_the_size_of_the_fleet() {
        let pace = &mut Pace::new(Keeps::Copies, SECOND);
        for (nodes, rate, expected) in [
            (100, 1, (1_000, Renewing::Prompt)),
            (100, 10, (150, Renewing::Prompt)),
            (100, 50, (81, Renewing::Paced)),
            (100, 1_000, (112, Renewing::Paced)),
            (100, 5_000, (112, Renewing::Paced)),
            (5, 5_000, (150, Renewing::Prompt)),
            (10, 1_000, (50, Renewing::Paced)),
            (1_000, 50, (816, Renewing::Paced)),
            (5_000, 50, (1_000, Renewing::Paced)),
            (100, 0, (1_000, Renewing::Prompt)),
        ] {
            assert_eq!(
                settle(pace, nodes, rate, MILLISECOND),
                expected,
                "{nodes} nodes, {rate} a second"
            );
        }
    }

    #[test]
    fn a_lease_lasts_several_round_trips_but_one_slow_reply_changes_nothing() {
        let pace = &mut Pace::new(Keeps::Copies, SECOND);
        settle(pace, 100, 50, MILLISECOND);
        pace.observe(pace.observed, pace.observed + 200 * MILLISECOND, 10, 100);
        assert_eq!(pace.plan().lease.as_millis(), 81);
        assert_eq!(settle(pace, 100, 50, 40 * MILLISECOND).0, 240);
        pace.keeps = Keeps::Nothing;
        assert_eq!(pace.plan().lease, SECOND, "nobody waits for a node with no copies");
    }
}
