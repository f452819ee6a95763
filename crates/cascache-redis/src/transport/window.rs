//! The pipelines in flight on one link: when to send another, and when to give up on them.

use std::collections::VecDeque;

use super::runtime::TICKS;
use super::size::MAX_WEIGHT;

/// While this many are in flight, requests queue up and so get merged.
const MAX_PIPELINES: usize = 4;
/// With this much in flight, heavy requests wait: whatever is sent next queues behind all of it.
const MAX_WEIGHT_FOR_HEAVY: usize = 2 * MAX_WEIGHT;
/// A reply to no more reads than this is not suspected of being too large.
const FEW_READS: usize = 4;

/// What a pipeline asks of the link.
#[derive(Clone, Copy)]
pub(super) struct Load {
    pub(super) weight: usize,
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
    silent_ticks: u32,
}

impl Window {
    pub(super) fn is_empty(&self) -> bool {
        self.in_flight.is_empty()
    }

    pub(super) fn room(&self) -> Room {
        if self.in_flight.len() >= MAX_PIPELINES {
            Room::None
        } else if self.in_flight.iter().map(|load| load.weight).sum::<usize>()
            >= MAX_WEIGHT_FOR_HEAVY
        {
            Room::Light
        } else {
            Room::Any
        }
    }

    pub(super) fn oldest_reads(&self) -> usize {
        self.in_flight.front().map_or(1, |load| load.reads)
    }

    pub(super) fn sent(&mut self, load: Load) {
        self.in_flight.push_back(load);
    }

    /// The oldest pipeline has been answered. A server that keeps answering is not down.
    pub(super) fn answered(&mut self) {
        self.in_flight.pop_front();
        self.silent_ticks = 0;
    }

    /// Counts a tick. The first may come at once, so a whole timeout takes one more than `TICKS`.
    pub(super) fn tick(&mut self) -> Silence {
        let Some(oldest) = self.in_flight.front() else { return Silence::Nothing };
        self.silent_ticks += 1;
        if self.silent_ticks > TICKS {
            Silence::Down
        } else if self.silent_ticks == TICKS / 2 + 1 && oldest.reads > FEW_READS {
            Silence::Suspect
        } else {
            Silence::Nothing
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SMALL: Load = Load { weight: 1, reads: 1 };

    fn ticks_until_news(window: &mut Window) -> (usize, Silence) {
        (1..).map(|tick| (tick, window.tick())).find(|(_, it)| *it != Silence::Nothing).unwrap()
    }

    #[test]
    fn heavy_pipelines_leave_room_for_light_ones() {
        let mut window = Window::default();
        let rooms = [MAX_WEIGHT, MAX_WEIGHT, 1, 1].map(|weight| {
            window.sent(Load { weight, reads: 0 });
            window.room()
        });
        assert_eq!(rooms, [Room::Any, Room::Light, Room::Light, Room::None]);
    }

    #[test]
    fn only_unbroken_silence_counts() {
        let mut window = Window::default();
        [SMALL, SMALL, Load { weight: 99, reads: 99 }].into_iter().for_each(|it| window.sent(it));
        assert!((0..TICKS).all(|_| window.tick() == Silence::Nothing));
        window.answered();
        assert_eq!(ticks_until_news(&mut window), (9, Silence::Down));
        window.answered();
        assert_eq!(ticks_until_news(&mut window), (5, Silence::Suspect));
    }
}
