//! The keys that change faster than they load, for which it is no use to wait for another's load.
//!
//! After a wait in vain, reads of that key stop waiting for a moment. If the first that waits again does
//! so in vain too, the pause doubles. So a key that only met a write by chance soon shares loads again.

use std::fmt;
use std::time::Duration;

use cascache_core::internal::Sharded;

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(128);
/// Keys share a pause by their hash. A clash only costs a load.
const PAUSES: usize = 256;

pub(super) struct Churn(Sharded<Pause>);

/// Its times are on the cache's clock.
#[derive(Default)]
struct Pause {
    until: Duration,
    length: Duration,
}

impl Churn {
    /// Notes that `key` was invalidated before the load that a read waited for had ended.
    pub(super) fn note(&self, key: &str, now: Duration) {
        let mut pause = self.0.write(key);
        if now >= pause.until {
            let is_soon_after = now < pause.until + 2 * pause.length;
            pause.length =
                if is_soon_after { LONGEST_PAUSE.min(2 * pause.length) } else { FIRST_PAUSE };
            pause.until = now + pause.length;
        }
    }

    pub(super) fn includes(&self, key: &str, now: Duration) -> bool {
        now < self.0.read(key).until
    }
}

impl Default for Churn {
    fn default() -> Self {
        Self(Sharded::new(PAUSES, Pause::default))
    }
}

impl fmt::Debug for Churn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Churn").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_doubles_while_waits_stay_in_vain_and_starts_short_after_a_quiet_time() {
        let churn = Churn::default();
        let pause_after_a_wait_at = |millis| {
            churn.note("k", Duration::from_millis(millis));
            (millis..).take_while(|now| churn.includes("k", Duration::from_millis(*now))).count()
        };
        assert_eq!([100, 101, 103, 108, 1_000].map(pause_after_a_wait_at), [2, 1, 4, 8, 2]);
    }
}
