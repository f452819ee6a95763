//! Keeps an outage, in which every call fails, from filling the log.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use cascache_core::ErrorKind;
use cascache_core::hooks::EventKind;

/// A streak ends after this long with no event. One that goes on is logged this often.
const INTERVAL: Duration = Duration::from_secs(60);

/// The namespace, and what has failed how.
type Fault = (String, EventKind, ErrorKind);

/// Runs of events that all tell of one fault.
#[derive(Debug, Default)]
pub(crate) struct Streaks(Mutex<HashMap<Fault, Streak>>);

#[derive(Debug)]
struct Streak {
    count: u64,
    latest: Instant,
    logged: Instant,
}

impl Streaks {
    /// Counts an event. If it is to be logged, returns how many its streak has had.
    pub(crate) fn count(&self, fault: Fault, now: Instant) -> Option<u64> {
        let mut streaks = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let goes_on = |streak: &Streak| now.duration_since(streak.latest) < INTERVAL;
        if !streaks.get(&fault).is_some_and(goes_on) {
            streaks.retain(|_, streak| goes_on(streak));
        }
        let streak = streaks.entry(fault).or_insert(Streak { count: 0, latest: now, logged: now });
        streak.count += 1;
        streak.latest = now;
        let is_power_of_ten = streak.count == 10_u64.pow(streak.count.ilog10());
        if !is_power_of_ten && now.duration_since(streak.logged) < INTERVAL {
            return None;
        }
        streak.logged = now;
        Some(streak.count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_streak_is_logged_at_each_power_of_ten_and_each_minute_and_ends_in_quiet() {
        let streaks = Streaks::default();
        let start = Instant::now();
        let count = |millis| {
            let fault = ("n".to_owned(), EventKind::StoreError, ErrorKind::Unavailable);
            streaks.count(fault, start + Duration::from_millis(millis))
        };
        let logged: Vec<_> = (0..9_000).filter_map(|event| count(event * 10)).collect();
        assert_eq!(logged, [1, 10, 100, 1_000, 7_000]);
        assert_eq!(count(200_000), Some(1));
    }
}
