//! The pipelines in flight on one link: when to send another, and when to give up on them.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::transport::request::MAX_WEIGHT;
use crate::transport::runtime::TICKS;

/// While this many are in flight, requests queue up and so get merged.
const MAX_PIPELINES: usize = 4;
/// On a link that is this fast, a request loses less by waiting for the pipeline in flight than both
/// ends gain by larger pipelines.
const SHORT_ROUND_TRIP: Duration = Duration::from_micros(400);
/// Pipelines of this many requests gain no more by growing.
const MANY_REQUESTS: usize = 32;
/// With this much in flight, heavy requests wait: whatever is sent next queues behind all of it.
const MAX_WEIGHT_FOR_HEAVY: usize = 2 * MAX_WEIGHT;
/// A reply to no more reads than this is not suspected of being too large.
const FEW_READS: usize = 4;

/// What a pipeline asks of the link.
#[derive(Clone, Copy)]
pub(super) struct Load {
    pub(crate) requests: usize,
    pub(crate) weight: usize,
    /// How many of its calls bring back values of unknown size.
    pub(super) reads: usize,
}

/// Which requests may be sent now.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Room {
    None,
    Light,
    Any,
}

/// What a silence has come to mean.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Silence {
    Nothing,
    /// Half the timeout is gone on a reply to many reads, which may be far too large.
    Suspect,
    Down,
}

#[derive(Default)]
pub(super) struct Window {
    in_flight: VecDeque<Load>,
    /// When the oldest was sent, if nothing was ahead of it.
    timed: Option<Instant>,
    is_short_link: bool,
    /// Whether the last pipeline had several callers, or was sent while another was in flight.
    is_crowded: bool,
    silent_ticks: u32,
}

impl Window {
    pub(crate) fn is_empty(&self) -> bool {
        self.in_flight.is_empty()
    }

    pub(super) fn room(&self) -> Room {
        let gathers = self.is_short_link
            && self.is_crowded
            && self.silent_ticks == 0
            && self
                .in_flight
                .back()
                .is_some_and(|load| load.requests < MANY_REQUESTS && load.weight < MAX_WEIGHT / 2);
        if gathers || self.in_flight.len() >= MAX_PIPELINES {
            Room::None
        } else if self.in_flight.iter().map(|load| load.weight).sum::<usize>()
            >= MAX_WEIGHT_FOR_HEAVY
        {
            Room::Light
        } else {
            Room::Any
        }
    }

    /// The most reads in any pipeline in flight. A large reply to a later one can hold up the oldest
    /// too, whose probe may have been sent after it.
    pub(super) fn most_reads(&self) -> usize {
        self.in_flight.iter().map(|load| load.reads).fold(1, usize::max)
    }

    /// Whether more callers are likely to come if they are given a moment. A lone one is not held up.
    pub(super) fn expects_more_callers(&self) -> bool {
        self.is_crowded
    }

    pub(super) fn note_waiting_callers(&mut self) {
        self.is_crowded = true;
    }

    pub(super) fn sent(&mut self, load: Load, now: Instant) {
        self.is_crowded = load.requests > 1 || !self.is_empty();
        if self.is_empty() {
            self.timed = Some(now);
        }
        self.in_flight.push_back(load);
    }

    /// The oldest pipeline has been answered. A server that keeps answering is not down.
    pub(super) fn answered(&mut self, now: Instant) {
        self.is_short_link |= self.timed.take().is_some_and(|sent| now < sent + SHORT_ROUND_TRIP);
        self.in_flight.pop_front();
        self.silent_ticks = 0;
    }

    /// Counts a tick. The first may come at once, so a whole timeout takes one more than `TICKS`.
    pub(super) fn tick(&mut self) -> Silence {
        if self.is_empty() {
            return Silence::Nothing;
        }
        self.silent_ticks += 1;
        if self.silent_ticks > TICKS {
            Silence::Down
        } else if self.silent_ticks == TICKS / 2 + 1 && self.most_reads() > FEW_READS {
            Silence::Suspect
        } else {
            Silence::Nothing
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SMALL: Load = Load { requests: 1, weight: 1, reads: 1 };

    fn ticks_until_news(window: &mut Window) -> (usize, Silence) {
        (1..).map(|tick| (tick, window.tick())).find(|(_, it)| *it != Silence::Nothing).unwrap()
    }

    #[test]
    fn heavy_pipelines_leave_room_for_light_ones() {
        let mut window = Window::default();
        let rooms = [MAX_WEIGHT, MAX_WEIGHT, 1, 1].map(|weight| {
            window.sent(Load { weight, ..SMALL }, Instant::now());
            window.room()
        });
        assert_eq!(rooms, [Room::Any, Room::Light, Room::Light, Room::None]);
    }

    #[test]
    fn requests_gather_only_on_a_short_link_and_not_for_long() {
        for (micros, room) in [(100, Room::None), (1_000, Room::Any)] {
            let mut window = Window::default();
            let start = Instant::now();
            window.sent(SMALL, start);
            window.answered(start + Duration::from_micros(micros));
            window.sent(SMALL, start);
            assert_eq!((window.room(), window.expects_more_callers()), (Room::Any, false));
            window.sent(SMALL, start);
            assert_eq!((window.room(), window.expects_more_callers()), (room, true));
            window.tick();
            assert_eq!(window.room(), Room::Any);
        }
    }

    #[test]
    fn only_unbroken_silence_counts() {
        let mut window = Window::default();
        [SMALL, SMALL].into_iter().for_each(|it| window.sent(it, Instant::now()));
        assert!((0..TICKS).all(|_| window.tick() == Silence::Nothing));
        window.answered(Instant::now());
        assert_eq!(ticks_until_news(&mut window), (9, Silence::Down));
        window.sent(Load { reads: 99, ..SMALL }, Instant::now());
        window.answered(Instant::now());
        assert_eq!(ticks_until_news(&mut window), (5, Silence::Suspect));
    }
}
