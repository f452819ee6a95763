//! The derived shortcut: how a hit in process memory checks its sources without looking them up.
//!
//! A lookup of each source is slow once the copies outgrow the processor's cache. So:
//!
//! 1. All stores of the process number the versions that they drop, in one sequence. Each remembers
//!    the latest number for each of 2,048 groups of keys: its [`Drops`](crate::drops::Drops).
//! 2. The first hit takes the present number, a [`Moment`], and then looks every source up. If all are
//!    current, the value's [`SourceList`] notes the moment, and when the first source will expire.
//! 3. A later hit asks each source's store only whether the key's group has had a drop since that
//!    moment. A near store must also still have its lease. If so, and none has expired, it is a hit.
//! 4. Otherwise it goes back to step 2. A drop of another key in the group only costs that lookup.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use smallvec::SmallVec;

use crate::clock::nanos;
use crate::drops::{KeyGroup, Moment};
use crate::sync::{AtomicU64, Mutex};

/// The metadata of a derived value, and when its sources were last found current.
// What a hit reads comes first, next to the counts of the `Arc`.
#[derive(Debug)]
#[repr(C)]
pub struct SourceList {
    confirmed_after: AtomicU64,
    /// No source expires before this, in nanoseconds on the clock of the value's cache.
    lasts_until: AtomicU64,
    sources: OnceLock<Resolved>,
    metadata: Box<[u8]>,
    noting: Mutex<()>,
}

/// For each source, the place of its cache among the declared ones, and the group of its key.
pub(super) type Resolved = SmallVec<[(u16, KeyGroup); 4]>;

impl SourceList {
    pub(crate) fn new(metadata: &[u8]) -> Self {
        Self {
            confirmed_after: Default::default(),
            lasts_until: Default::default(),
            sources: Default::default(),
            metadata: metadata.into(),
            noting: Default::default(),
        }
    }

    #[inline]
    pub(crate) fn metadata(&self) -> &[u8] {
        &self.metadata
    }

    /// The sources, and a moment after which each was found current, unless one may have expired by `now`.
    #[inline]
    pub(super) fn confirmed(&self, now: Duration) -> Option<(&Resolved, Moment)> {
        let moment = Moment(self.confirmed_after.load(SeqCst));
        let sources = self.sources.get().filter(|_| nanos(now) < self.lasts_until.load(SeqCst))?;
        Some((sources, moment))
    }

    /// Notes a lookup that began `after` that moment, and found that no source expires before `until`.
    ///
    /// A later lookup can find a shorter life. So a reader must never pair its moment with the `until`
    /// of an earlier one: notes only move forward, and `until` is written first and read last.
    pub(super) fn note_confirmed(&self, sources: Resolved, after: Moment, until: Duration) {
        self.sources.get_or_init(|| sources);
        let _noting = self.noting.lock();
        if after.0 >= self.confirmed_after.load(SeqCst) {
            self.lasts_until.store(nanos(until), SeqCst);
            self.confirmed_after.store(after.0, SeqCst);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use shuttle::thread;

    use super::*;

    #[test]
    fn a_later_lookup_never_gets_the_longer_life_of_an_earlier_one() {
        let race = || {
            let list = Arc::new(SourceList::new(&[]));
            let lookups = [(1, 60), (2, 10)].map(|(moment, seconds)| {
                let list = Arc::clone(&list);
                let until = Duration::from_secs(seconds);
                thread::spawn(move || list.note_confirmed(Resolved::new(), Moment(moment), until))
            });
            let moment_at = |now| list.confirmed(Duration::from_secs(now)).map(|(_, it)| it.0);
            assert_ne!(moment_at(30), Some(2));
            lookups.into_iter().for_each(|lookup| lookup.join().unwrap());
            assert_eq!([5, 30].map(moment_at), [Some(2), None]);
        };
        shuttle::check_dfs(race, None);
    }
}
