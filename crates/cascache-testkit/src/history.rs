use std::collections::HashMap;
use std::time::Duration;

/// The reads and writes of a run, to be checked against the promise.
///
/// Each key's row has a *revision* that every write raises. Times are from one clock.
///
/// ```
/// use std::time::Duration;
///
/// let at = Duration::from_millis;
/// let mut history = cascache_testkit::History::default();
/// history.write_confirmed(7, 2, at(10));
/// history.read_began(7, 1, at(9)); // it overlapped the write, so the old row is fine
/// history.read_began(7, 1, at(11)); // stale
/// history.read_began(7, 2, at(12));
/// assert_eq!(history.stale_reads(), 1);
/// ```
#[derive(Debug, Clone, Default)]
pub struct History {
    /// For each key, when each revision was confirmed.
    writes: HashMap<u64, Vec<(Duration, u64)>>,
    /// For each key, when each read began and the revision it returned.
    reads: HashMap<u64, Vec<(Duration, u64)>>,
}

impl History {
    /// Notes that the invalidation of the write that made `revision` returned `Ok` by time `at`.
    pub fn write_confirmed(&mut self, key: u64, revision: u64, at: Duration) {
        self.writes.entry(key).or_default().push((at, revision));
    }

    /// Notes that a read which began no earlier than `at` returned `revision`.
    pub fn read_began(&mut self, key: u64, revision: u64, at: Duration) {
        self.reads.entry(key).or_default().push((at, revision));
    }

    /// How many reads returned a row older than a write that was confirmed before they began.
    pub fn stale_reads(&self) -> usize {
        let stale_of = |(key, writes): (&u64, &Vec<(Duration, u64)>)| {
            let mut floors = writes.clone();
            floors.sort_unstable();
            // Writes may be confirmed out of order, and the newest so far is what counts.
            let mut newest = 0;
            for (_, revision) in &mut floors {
                newest = newest.max(*revision);
                *revision = newest;
            }
            let is_stale = |(began, revision): &&(Duration, u64)| {
                let earlier = &floors[..floors.partition_point(|(confirmed, _)| confirmed < began)];
                earlier.last().is_some_and(|(_, floor)| revision < floor)
            };
            self.reads.get(key).into_iter().flatten().filter(is_stale).count()
        };
        self.writes.iter().map(stale_of).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_confirmed_revision_of_the_same_key_counts() {
        let at = Duration::from_secs;
        let mut history = History::default();
        history.write_confirmed(1, 2, at(6));
        history.write_confirmed(1, 3, at(5));
        history.read_began(2, 0, at(9));
        history.read_began(1, 0, at(5));
        assert_eq!(history.stale_reads(), 0);
        history.read_began(1, 2, at(7));
        assert_eq!(history.stale_reads(), 1);
    }
}
