//! A deque that keeps its last item inline.
//!
//! Most keys have one job queued, and a write touches only the last. This spares the write an
//! allocation, or a visit to memory. With a plain `VecDeque`, the benchmark's write-behind set takes
//! half as long again.

use std::collections::VecDeque;

pub(super) struct Deque<T> {
    earlier: VecDeque<T>,
    /// `None` only if there is no item at all.
    last: Option<T>,
}

impl<T> Deque<T> {
    pub(super) fn new() -> Self {
        Self { earlier: VecDeque::new(), last: None }
    }

    pub(super) fn len(&self) -> usize {
        self.earlier.len() + usize::from(self.last.is_some())
    }

    pub(super) fn back(&self) -> Option<&T> {
        self.last.as_ref()
    }

    pub(super) fn back_mut(&mut self) -> Option<&mut T> {
        self.last.as_mut()
    }

    pub(super) fn get_mut(&mut self, place: usize) -> Option<&mut T> {
        if place == self.earlier.len() { self.last.as_mut() } else { self.earlier.get_mut(place) }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        self.earlier.iter().chain(&self.last)
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.earlier.iter_mut().chain(&mut self.last)
    }

    pub(super) fn push_back(&mut self, item: T) {
        self.earlier.extend(self.last.replace(item));
    }

    pub(super) fn push_front(&mut self, item: T) {
        match self.last {
            Some(_) => self.earlier.push_front(item),
            None => self.last = Some(item),
        }
    }

    pub(super) fn pop_front(&mut self) -> Option<T> {
        self.earlier.pop_front().or_else(|| self.last.take())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_six_steps_leave_what_they_leave_in_a_plain_deque() {
        for steps in 0..3_usize.pow(6) {
            let mut ours = Deque::new();
            let mut plain = VecDeque::new();
            for item in 0..6 {
                match steps / 3_usize.pow(item) % 3 {
                    0 => {
                        ours.push_back(item);
                        plain.push_back(item);
                    }
                    1 => {
                        ours.push_front(item);
                        plain.push_front(item);
                    }
                    _ => assert_eq!(ours.pop_front(), plain.pop_front()),
                }
                assert!(ours.iter().eq(&plain) && ours.iter_mut().eq(&mut plain));
                assert_eq!((ours.len(), ours.back()), (plain.len(), plain.back()));
                (0..7).for_each(|place| assert_eq!(ours.get_mut(place), plain.get_mut(place)));
            }
        }
    }
}
