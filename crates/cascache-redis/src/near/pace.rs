//! How long a lease a node asks for and how it acknowledges, from what it sees of the fleet.
//!
//! | Writes are | Lease | Entries are acknowledged |
//! |---|---|---|
//! | rare | as configured | at once |
//! | steady | short, so that a node that stalls holds writers up only briefly | at once |
//! | too many for a large fleet to acknowledge | short, and renewed as it runs out, by all nodes at about the same time | not at all: writers wait out the leases |
//!
//! None of this bears on safety. Writers wait for whatever leases the board shows.

use std::time::Duration;

use cascache_core::backend::Token;

use super::lease::Lease;
use crate::board::{Renewal, Renewing};

const RENEWALS_PER_LONG_LEASE: u32 = 4;
/// From this many entries a second, writes are steady.
const STEADY_RATE: f64 = 2.5;
const STEADY_LEASE: Duration = Duration::from_millis(150);
/// A fleet of this size always acknowledges at once.
const SMALL_FLEET: usize = 8;
/// A larger one does as long as that takes no more acknowledgements a second than this.
const MOST_ACKNOWLEDGEMENTS: f64 = 1_500.0;
/// Paced nodes renew once in a period. It grows with the fleet, so that their renewals together do not.
/// It does not grow with the writes: the log must hold all the entries between two renewals.
const PERIOD_PER_NODE: Duration = Duration::from_micros(600);
const SHORTEST_PERIOD: Duration = Duration::from_millis(32);
/// All nodes renew within this share of the period. A writer waits for the latest lease, so for the rest
/// of the period the wait shrinks. A smaller share would keep Redis from its other clients.
const RENEWAL_WINDOW: f64 = 0.25;
const ROUND_TRIPS_PER_LEASE: u32 = 6;
/// A paced node renews when this much of its lease is left, and a few round trips.
const TIME_TO_RENEW: Duration = Duration::from_millis(12);
const ROUND_TRIP_MEMORY: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Keeps {
    Copies,
    Nothing,
}

pub(super) struct Pace {
    keeps: Keeps,
    longest_lease: Duration,
    /// This node's place in the renewal window, from 0 to 1.
    place: f64,
    /// The clock that all nodes share, as of `observed`.
    board_age: Duration,
    /// Entries a second, as of `observed`.
    rate: f64,
    observed: Duration,
    nodes: usize,
    /// The shortest in the last few seconds and in those before. A busy second must not lengthen
    /// leases: that would bring back the pushes, and keep the fleet busy.
    round_trips: [Option<Duration>; 2],
    round_trips_since: Duration,
}

/// What a node does until its next renewal.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct RenewalPlan {
    pub(super) lease: Duration,
    pub(super) renew_after: Duration,
    pub(super) renewing: Renewing,
    /// How long this process's writers would rather wait than have their entries pushed.
    pub(super) patience: Duration,
    /// Whether every entry should reach this node as a push.
    pub(super) expects_pushes: bool,
}

impl Pace {
    pub(super) fn new(node: Token, keeps: Keeps, longest_lease: Duration) -> Self {
        Self {
            keeps,
            longest_lease,
            place: f64::from(node.to_bits() as u16) / f64::from(u16::MAX),
            board_age: Duration::ZERO,
            rate: 0.0,
            observed: Duration::ZERO,
            nodes: 1,
            round_trips: [None; 2],
            round_trips_since: Duration::ZERO,
        }
    }

    /// Takes in a renewal that was `sent` at that time, and the growth of the log.
    pub(super) fn observe(&mut self, sent: Duration, renewal: &Renewal, entries: u64) {
        let answered = sent + renewal.round_trip;
        // Entries fade with a time constant of a second, which makes their sum a rate.
        let elapsed = answered.saturating_sub(self.observed).as_secs_f64();
        self.rate = self.rate * (-elapsed).exp() + entries as f64;
        (self.observed, self.nodes, self.board_age) = (answered, renewal.nodes, renewal.board_age);
        if answered >= self.round_trips_since + ROUND_TRIP_MEMORY {
            (self.round_trips_since, self.round_trips) = (answered, [self.round_trips[1], None]);
        }
        let sample = renewal.round_trip;
        let shortest = &mut self.round_trips[1];
        *shortest = Some(shortest.map_or(sample, |so_far| so_far.min(sample)));
    }

    /// The plan for a renewal that is sent `now`.
    pub(super) fn plan(&self, now: Duration) -> RenewalPlan {
        let keeps_copies = self.keeps == Keeps::Copies;
        let is_small = self.nodes <= SMALL_FLEET;
        let is_paced = !is_small && self.rate * self.nodes as f64 > MOST_ACKNOWLEDGEMENTS;
        let period = SHORTEST_PERIOD.max(PERIOD_PER_NODE * self.nodes as u32);
        let round_trip = self.round_trips.into_iter().flatten().min().unwrap_or_default();
        let time_to_renew = TIME_TO_RENEW + 3 * round_trip;
        let paced_lease = Lease::length_to_serve(period + time_to_renew);
        let fit = |wanted: Duration| {
            wanted.max(ROUND_TRIPS_PER_LEASE * round_trip).min(self.longest_lease)
        };
        let (lease, renew_after) = if !keeps_copies || self.rate < STEADY_RATE {
            (self.longest_lease, self.longest_lease / RENEWALS_PER_LONG_LEASE)
        } else if is_paced {
            let lease = fit(paced_lease);
            let latest = Lease::end(Duration::ZERO, lease).saturating_sub(time_to_renew);
            (lease, self.until_next_turn(now, period).min(latest.max(lease / 2)))
        } else {
            let lease = fit(STEADY_LEASE.max(paced_lease));
            (lease, lease / 3)
        };
        RenewalPlan {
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

    /// At most a `period`.
    fn until_next_turn(&self, now: Duration, period: Duration) -> Duration {
        let board_age = self.board_age + now.saturating_sub(self.observed);
        let phase = board_age.div_duration_f64(period) - self.place * RENEWAL_WINDOW;
        let late_by = phase.rem_euclid(1.0);
        // A renewal that is a little early counts for its turn.
        if late_by > 1.0 - RENEWAL_WINDOW / 4.0 { period } else { period.mul_f64(1.0 - late_by) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::board::Position;

    const SECOND: Duration = Duration::from_secs(1);
    const MILLISECOND: Duration = Duration::from_millis(1);

    fn pace(node: u64) -> Pace {
        Pace::new(Token::from_bits(node), Keeps::Copies, SECOND)
    }

    fn renewal(nodes: usize, board_age: Duration, round_trip: Duration) -> Renewal {
        Renewal { last: Position::new([1; 8], 0), entries: None, nodes, board_age, round_trip }
    }

    /// The lease in ms after ten seconds of such renewals, and how entries are acknowledged.
    fn settle(pace: &mut Pace, nodes: usize, rate: u64, round_trip: Duration) -> (u128, Renewing) {
        for tick in 1..=200 {
            let now = pace.observed + 50 * MILLISECOND;
            let entries = rate * tick / 20 - rate * (tick - 1) / 20;
            pace.observe(now.saturating_sub(round_trip), &renewal(nodes, now, round_trip), entries);
        }
        let plan = pace.plan(pace.observed);
        assert!(plan.renew_after + round_trip < Lease::end(Duration::ZERO, plan.lease));
        (plan.lease.as_millis(), plan.renewing)
    }

    #[test]
    fn the_lease_follows_the_writes_and_the_size_of_the_fleet() {
        let pace = &mut pace(1);
        for (nodes, rate, expected) in [
            (100, 1, (1_000, Renewing::Prompt)),
            (100, 10, (150, Renewing::Prompt)),
            (100, 50, (83, Renewing::Paced)),
            (100, 5_000, (83, Renewing::Paced)),
            (5, 5_000, (150, Renewing::Prompt)),
            (10, 1_000, (52, Renewing::Paced)),
            (1_000, 50, (683, Renewing::Paced)),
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
    fn only_paced_writers_are_patient_and_a_large_busy_fleet_expects_no_pushes() {
        for (nodes, rate, expected) in [
            (5, 50, (0, true)),
            (100, 1, (0, true)),
            (100, 10, (0, false)),
            (100, 50, (124, false)),
        ] {
            let pace = &mut pace(1);
            settle(pace, nodes, rate, MILLISECOND);
            let plan = pace.plan(pace.observed);
            assert_eq!((plan.patience.as_millis(), plan.expects_pushes), expected);
        }
    }

    #[test]
    fn paced_nodes_fall_into_one_window_and_never_skip_a_period() {
        let period = 100 * PERIOD_PER_NODE;
        let mut phases = Vec::new();
        for node in 0..100 {
            let pace = &mut pace(u64::from(node) * 655);
            settle(pace, 100, 1_000, Duration::ZERO);
            // Each node's own clock stands differently to the board's.
            let board_age = |now: Duration| now + node * 7 * MILLISECOND;
            let mut now = pace.observed;
            for _ in 0..3 {
                pace.observe(now, &renewal(100, board_age(now), Duration::ZERO), 80);
                let pause = pace.plan(now).renew_after;
                assert!(pause <= period);
                now += pause;
            }
            phases.push(board_age(now).div_duration_f64(period));
        }
        let near_zero = |phase: &f64| (phase + 0.5).fract() - 0.5;
        let phases: Vec<_> = phases.iter().map(near_zero).collect();
        assert!(phases.iter().all(|phase| (-0.07..0.26).contains(phase)), "{phases:?}");
        let in_first_half = phases.iter().filter(|phase| **phase < RENEWAL_WINDOW / 2.0).count();
        assert!((40..=60).contains(&in_first_half), "they spread over the window");
    }

    #[test]
    fn a_renewal_that_is_a_little_early_counts_for_its_turn() {
        let pause_at = |millis| pace(0).until_next_turn(millis * MILLISECOND, SECOND).as_millis();
        assert_eq!([250, 875, 990].map(pause_at), [750, 125, 1_000]);
    }

    #[test]
    fn a_lease_lasts_several_round_trips_but_a_few_slow_replies_change_nothing() {
        let pace = &mut pace(1);
        settle(pace, 100, 50, MILLISECOND);
        for _ in 0..3 {
            pace.observe(pace.observed, &renewal(100, SECOND, 200 * MILLISECOND), 10);
        }
        assert_eq!(pace.plan(pace.observed).lease.as_millis(), 83);
        assert_eq!(settle(pace, 100, 50, 40 * MILLISECOND).0, 240);
        pace.keeps = Keeps::Nothing;
        assert_eq!(
            pace.plan(pace.observed).lease,
            SECOND,
            "nobody waits for a node with no copies"
        );
    }
}
