//! A node's lease and its place in the log: a state machine with time passed in.

use std::time::Duration;

use cascache_core::Bytes;

use crate::board::{Change, Position, Renewal};

/// A node gives up this share of its lease, in case its clock is slower than the others.
const DRIFT_MARGIN: u32 = 10;

#[derive(Default)]
pub(super) struct Lease {
    /// The last entry that has been applied.
    position: Option<Position>,
    until: Duration,
}

impl Lease {
    /// When a lease of this `length` ends, if the renewal was `sent` at that time. Redis counts from
    /// when the request arrived, and the reply may have taken any time since.
    pub(super) fn end(sent: Duration, length: Duration) -> Duration {
        sent + length - length / DRIFT_MARGIN
    }

    /// The length of a lease under which a node serves for this long.
    pub(super) fn length_to_serve(time: Duration) -> Duration {
        time * DRIFT_MARGIN / (DRIFT_MARGIN - 1)
    }

    pub(super) fn position(&self) -> Option<Position> {
        self.position
    }

    /// Copies may be served before this time.
    pub(super) fn until(&self) -> Duration {
        self.until
    }

    /// Takes in the reply to a renewal that was `sent` at that time. The lease grows only after
    /// `drop_copies` has run.
    pub(super) fn renewed(
        &mut self,
        sent: Duration,
        length: Duration,
        renewal: Renewal,
        mut drop_copies: impl FnMut(Change<'_>),
    ) {
        let Renewal { last, entries, .. } = renewal;
        let follows_on = |entries: &Vec<Bytes>| {
            self.position.is_some_and(|at| {
                at.epoch == last.epoch && at.seq + entries.len() as u64 == last.seq
            })
        };
        match entries.filter(follows_on) {
            Some(entries) => entries.iter().for_each(|entry| drop_copies(Change::decode(entry))),
            None => drop_copies(Change::Everything),
        }
        // The board that granted a longer lease still honours it. A new board knows only this one.
        let is_same_board = self.position.replace(last).is_some_and(|at| at.epoch == last.epoch);
        let end = Self::end(sent, length);
        self.until = if is_same_board { self.until.max(end) } else { end };
    }

    /// Takes in a pushed entry, which never extends the lease. Tells whether it was news, and so
    /// calls for a renewal: to acknowledge it, or to fetch the entries before it.
    pub(super) fn pushed(
        &mut self,
        position: Position,
        entry: &[u8],
        drop_copies: impl FnOnce(Change<'_>),
    ) -> bool {
        match self.position {
            Some(at) if at.reaches(position) => return false,
            Some(at) if position == (Position { seq: at.seq + 1, ..at }) => {
                drop_copies(Change::decode(entry));
                self.position = Some(position);
            }
            _ => {}
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn at(epoch: u8, seq: u64) -> Position {
        Position::new([epoch; 8], seq)
    }

    fn entry(key: &str) -> Bytes {
        Change::Keys(vec![key]).encode().remove(0)
    }

    fn renewal(last: Position, entries: Option<Vec<Bytes>>) -> Renewal {
        Renewal { last, entries, nodes: 1, board_age: Duration::ZERO, round_trip: Duration::ZERO }
    }

    /// What a renewal makes a node drop, with `*` for everything.
    fn renew(lease: &mut Lease, last: Position, entries: Option<&[&str]>) -> Vec<String> {
        let entries = entries.map(|keys| keys.iter().map(|key| entry(key)).collect());
        let mut dropped = Vec::new();
        lease.renewed(SECOND, SECOND, renewal(last, entries), |change| match change {
            Change::Keys(keys) => dropped.extend(keys.into_iter().map(str::to_owned)),
            Change::Everything => dropped.push("*".into()),
        });
        dropped
    }

    #[test]
    fn only_an_unbroken_log_spares_other_copies() {
        let mut lease = Lease::default();
        assert_eq!(lease.until(), Duration::ZERO);
        assert_eq!(renew(&mut lease, at(1, 5), None), ["*"]);
        assert_eq!(renew(&mut lease, at(1, 7), Some(&["a", "b"])), ["a", "b"]);
        assert_eq!(renew(&mut lease, at(1, 7), Some(&[])), [""; 0]);
        assert_eq!(renew(&mut lease, at(1, 9), Some(&["c"])), ["*"], "an entry is missing");
        assert_eq!(renew(&mut lease, at(2, 9), Some(&[])), ["*"], "a new epoch");
        assert_eq!(renew(&mut lease, at(2, 3), Some(&[])), ["*"], "a log that went back");
    }

    #[test]
    fn a_long_lease_outlasts_a_short_one_only_on_its_own_board() {
        let mut lease = Lease::default();
        for (epoch, length, until) in [(1, 1_000, 900), (1, 100, 900), (2, 100, 90)] {
            let length = Duration::from_millis(length);
            lease.renewed(Duration::ZERO, length, renewal(at(epoch, 0), None), |_| {});
            assert_eq!(lease.until().as_millis(), until);
        }
    }

    #[test]
    fn a_push_is_applied_only_in_turn_and_extends_nothing() {
        let mut lease = Lease::default();
        renew(&mut lease, at(1, 5), None);
        let until = lease.until();
        for (position, news, applied) in [
            (at(1, 5), false, false),
            (at(1, 7), true, false),
            (at(2, 6), true, false),
            (at(1, 6), true, true),
        ] {
            let mut dropped = false;
            assert_eq!(lease.pushed(position, &entry("a"), |_| dropped = true), news);
            assert_eq!(dropped, applied);
        }
        assert_eq!((lease.position(), lease.until()), (Some(at(1, 6)), until));
    }

    /// In true time, for a node that renews once and then falls silent: how long it serves beyond
    /// the moment when a writer, told by Redis how much of the lease is left, stops waiting.
    fn overrun(rates: [f64; 3], request: f64, reply: f64, announced_after: f64) -> f64 {
        let [node_rate, redis_rate, writer_rate] = rates;
        let sent = 100.0;
        let mut lease = Lease::default();
        lease.renewed(
            Duration::from_secs_f64(sent * node_rate),
            SECOND,
            renewal(at(1, 0), None),
            |_| {},
        );
        let serves_until = lease.until().as_secs_f64() / node_rate;
        if serves_until <= sent + request + reply {
            return f64::NEG_INFINITY;
        }
        let left_by_redis = (1.0 - announced_after * redis_rate).max(0.0);
        serves_until - (sent + request + announced_after + left_by_redis / writer_rate)
    }

    #[test]
    fn a_clock_beyond_the_margin_would_overrun() {
        assert!(overrun([0.85, 1.0, 1.0], 0.0, 0.0, 0.0) > 0.0);
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 4_096,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn no_node_outlasts_the_wait_while_clocks_are_within_five_percent(
            rates in [0.95..1.05, 0.95..1.05, 0.95..1.05],
            request in prop_oneof![Just(0.0), 0.0..1.5],
            reply in 0.0..1.5,
            announced_after in 0.0..1.5,
        ) {
            prop_assert!(overrun(rates, request, reply, announced_after) <= 0.0);
        }
    }
}
