//! A queue that gives back what is due, in amortized constant time: a radix heap.
//!
//! Entries are bucketed by the highest bit in which their deadline differs from `base`, the latest
//! deadline reached. An entry only ever moves to a lower bucket, so it moves at most 63 times.

use std::mem;

/// Nanoseconds on a store's clock, in 63 bits.
pub(crate) type Nanos = u64;

pub(crate) const NEVER: Nanos = u64::MAX >> 1;

pub(crate) struct Deadlines<T> {
    base: Nanos,
    buckets: Vec<Bucket<T>>,
    /// One bit for each bucket that has entries.
    occupied: u64,
    len: usize,
}

struct Bucket<T> {
    /// No entry is due before this.
    earliest: Nanos,
    entries: Vec<(Nanos, T)>,
}

impl<T> Deadlines<T> {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Nothing is due before this.
    pub(crate) fn earliest(&self) -> Nanos {
        self.buckets.get(self.first_bucket()).map_or(NEVER, |bucket| bucket.earliest)
    }

    pub(crate) fn push(&mut self, deadline: Nanos, entry: T) {
        let deadline = deadline.max(self.base);
        let index = (u64::BITS - (deadline ^ self.base).leading_zeros()) as usize;
        if self.buckets.len() <= index {
            self.buckets.resize_with(index + 1, Bucket::default);
        }
        let bucket = &mut self.buckets[index];
        bucket.earliest = bucket.earliest.min(deadline);
        bucket.entries.push((deadline, entry));
        self.occupied |= 1 << index;
        self.len += 1;
    }

    /// Any one entry that is due.
    pub(crate) fn pop_due(&mut self, now: Nanos) -> Option<T> {
        while self.earliest() <= now.min(NEVER - 1) {
            let index = self.first_bucket();
            let entries = &mut self.buckets[index].entries;
            if let Some((_, entry)) = entries.pop_if(|(deadline, _)| *deadline <= now) {
                self.len -= 1;
                if entries.is_empty() {
                    self.take_bucket(index);
                }
                return Some(entry);
            }
            let Bucket { earliest, entries } = self.take_bucket(index);
            self.base = earliest;
            entries.into_iter().for_each(|(deadline, entry)| self.push(deadline, entry));
        }
        None
    }

    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&T) -> bool) {
        let kept = Self { base: self.base, ..Self::default() };
        for (deadline, entry) in
            mem::replace(self, kept).buckets.into_iter().flat_map(|it| it.entries)
        {
            if keep(&entry) {
                self.push(deadline, entry);
            }
        }
    }

    fn first_bucket(&self) -> usize {
        self.occupied.trailing_zeros() as usize
    }

    fn take_bucket(&mut self, index: usize) -> Bucket<T> {
        self.occupied &= !(1 << index);
        self.len -= self.buckets[index].entries.len();
        mem::take(&mut self.buckets[index])
    }
}

impl<T> Default for Deadlines<T> {
    fn default() -> Self {
        Self { base: 0, buckets: Vec::new(), occupied: 0, len: 0 }
    }
}

impl<T> Default for Bucket<T> {
    fn default() -> Self {
        Self { earliest: NEVER, entries: Vec::new() }
    }
}

#[cfg(test)]
mod tests {
    use std::iter;

    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn exactly_what_is_due_comes_back(steps in vec((vec(0..5_000_u64, 0..8), 0..700_u64), 60)) {
            let (mut queue, mut model, mut now) = (Deadlines::default(), Vec::new(), 0);
            for (lives, pause) in steps {
                for deadline in lives.into_iter().map(|life| now + life) {
                    queue.push(deadline, deadline);
                    model.push(deadline);
                }
                if pause % 8 == 0 {
                    queue.retain(|deadline| deadline % 3 != 0);
                    model.retain(|deadline| deadline % 3 != 0);
                }
                now += pause;
                let mut due: Vec<_> = iter::from_fn(|| queue.pop_due(now)).collect();
                due.sort_unstable();
                model.sort_unstable();
                prop_assert_eq!(due, model.extract_if(.., |at| *at <= now).collect::<Vec<_>>());
                prop_assert_eq!(queue.len(), model.len());
            }
        }
    }
}
