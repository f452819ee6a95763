//! Versions and holds in a bounded map, with time passed in.

use std::time::Duration;

use foldhash::{HashMap, HashMapExt};
use smol_str::SmolStr;

use crate::backend::{Revocation, Token, VersionState};

/// Below this size a sweep would run too often to be worth its cost.
const MIN_SWEEP_INTERVAL: usize = 16;

/// One shard of local versions. It prunes itself as it is written to.
#[derive(Debug)]
pub struct VersionTable {
    slots: HashMap<SmolStr, KeyState>,
    capacity: usize,
    inserts_until_sweep: usize,
}

#[derive(Debug)]
enum KeyState {
    Version { token: Token, until: Duration },
    Held(Vec<Hold>),
}

#[derive(Debug)]
struct Hold {
    writer: Token,
    until: Duration,
}

impl KeyState {
    fn until(&self) -> Duration {
        match self {
            Self::Version { until, .. } => *until,
            Self::Held(holds) => holds.iter().map(|hold| hold.until).max().unwrap_or_default(),
        }
    }

    fn is_held(&self) -> bool {
        matches!(self, Self::Held(_))
    }

    /// The least goes first: versions before holds, and among them the soonest to expire.
    fn worth(&self) -> (bool, Duration) {
        (self.is_held(), self.until())
    }
}

impl VersionTable {
    /// An empty table that never has more than `capacity` keys.
    pub fn new(capacity: usize) -> Self {
        let inserts_until_sweep = MIN_SWEEP_INTERVAL;
        Self { slots: HashMap::new(), capacity: capacity.max(1), inserts_until_sweep }
    }

    pub(crate) fn len(&self) -> usize {
        self.slots.len()
    }

    /// What is known of `key`.
    pub fn state(&self, key: &str, now: Duration) -> VersionState {
        match self.slots.get(key).filter(|slot| now < slot.until()) {
            Some(KeyState::Version { token, .. }) => VersionState::Current(*token),
            Some(KeyState::Held(_)) => VersionState::Held,
            None => VersionState::Absent,
        }
    }

    /// The state of `key`, after giving it a version from `mint` if it had none.
    pub fn reserve(
        &mut self,
        key: &str,
        now: Duration,
        retention: Duration,
        mint: impl FnOnce() -> Token,
    ) -> VersionState {
        match self.state(key, now) {
            VersionState::Absent => {
                let token = mint();
                self.insert(key, KeyState::Version { token, until: now + retention }, now);
                VersionState::Current(token)
            }
            state => state,
        }
    }

    /// Whether `expected` is the version of `key`, which is then kept for at least `keep`.
    pub fn confirm(&mut self, key: &str, expected: Token, now: Duration, keep: Duration) -> bool {
        match self.slots.get_mut(key) {
            Some(KeyState::Version { token, until }) if *token == expected && now < *until => {
                *until = (now + keep).max(*until);
                true
            }
            _ => false,
        }
    }

    /// Deletes the version of `key` if it is `expected`, and tells whether it was.
    pub fn take(&mut self, key: &str, expected: Token, now: Duration) -> bool {
        self.state(key, now) == VersionState::Current(expected) && self.slots.remove(key).is_some()
    }

    /// Applies `what` to one of its [keys](Revocation::keys). Only holds need the time.
    pub fn revoke(&mut self, key: &str, what: Revocation<'_>, now: impl FnOnce() -> Duration) {
        let mut holds = match (self.slots.remove(key), what) {
            (Some(KeyState::Held(holds)), _) => holds,
            (_, Revocation::Hold { .. }) => Vec::new(),
            _ => return,
        };
        let now = now();
        holds.retain(|hold| now < hold.until);
        match what {
            Revocation::Hold { writer, ttl, .. } => {
                holds.push(Hold { writer, until: now + ttl.as_duration() });
            }
            Revocation::Release { writer, .. } => holds.retain(|hold| hold.writer != writer),
            _ => {}
        }
        if !holds.is_empty() {
            self.insert(key, KeyState::Held(holds), now);
        }
    }

    /// Deletes the version of every key that begins with `prefix`. Holds stay.
    pub fn clear(&mut self, prefix: &str) {
        self.slots.retain(|key, slot| slot.is_held() || !key.starts_with(prefix));
    }

    fn insert(&mut self, key: &str, slot: KeyState, now: Duration) {
        // Sweeps come further apart as the table grows, so an insert pays a constant share.
        if self.inserts_until_sweep == 0 {
            self.slots.retain(|_, slot| now < slot.until());
            self.inserts_until_sweep = (self.slots.capacity() / 2).max(MIN_SWEEP_INTERVAL);
        }
        self.inserts_until_sweep -= 1;
        if self.slots.len() >= self.capacity {
            self.evict_an_eighth(now);
        }
        self.slots.insert(key.into(), slot);
    }

    fn evict_an_eighth(&mut self, now: Duration) {
        let mut excess = self.slots.len().div_ceil(8);
        self.slots.retain(|_, slot| {
            let expired = slot.until() <= now;
            excess = excess.saturating_sub(expired.into());
            !expired
        });
        let Some(last) = excess.checked_sub(1) else { return };
        let mut worths: Vec<_> = self.slots.values().map(KeyState::worth).collect();
        let (below, &mut cutoff, _) = worths.select_nth_unstable(last);
        let ties = 1 + below.iter().filter(|worth| **worth == cutoff).count();
        self.slots.retain(|_, slot| slot.worth() >= cutoff);
        self.slots.extract_if(|_, slot| slot.worth() == cutoff).take(ties).for_each(drop);
    }
}
