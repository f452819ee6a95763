//! The order in which the stores of this process drop versions. `derived/list.rs` explains its use.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::backend::Token;

/// One count for all stores, so that one moment serves for all the sources of a value.
static COUNT: AtomicU64 = AtomicU64::new(0);

/// Keys share the note of their last drop, which keeps those bounded. A clash only costs a copy, or a
/// lookup.
const GROUPS: usize = 2_048;

/// Random, so that nobody can pick keys that share a group.
static SEED: LazyLock<u64> = LazyLock::new(|| Token::mint().to_bits());

/// A place in the order of drops.
#[derive(Debug, Clone, Copy)]
pub struct Moment(pub(crate) u64);

impl Moment {
    /// After all drops so far.
    pub fn now() -> Self {
        Self(COUNT.load(SeqCst))
    }
}

/// The keys whose drops are not told apart.
#[derive(Debug, Clone, Copy)]
pub struct KeyGroup(u16);

impl KeyGroup {
    /// The group of `key`, which is the same in every store of this process.
    pub fn of(key: &str) -> Self {
        Self(xxh3_64_with_seed(key.as_bytes(), *SEED) as u16 % GROUPS as u16)
    }
}

/// When one store last dropped versions. It records each drop under the lock that guards the version.
#[derive(Debug)]
pub struct Drops {
    of_groups: Box<[AtomicU64]>,
    of_any_keys: AtomicU64,
}

impl Drops {
    /// Notes a drop of `key`.
    pub fn record(&self, key: &str) {
        advance(&self.of_groups[usize::from(KeyGroup::of(key).0)]);
    }

    /// Notes a drop that may be of any keys.
    pub fn record_any(&self) {
        advance(&self.of_any_keys);
    }

    /// Whether a key of `group` may have been dropped since `moment`.
    #[inline]
    pub fn has_any_since(&self, group: KeyGroup, moment: Moment) -> bool {
        let of_group = &self.of_groups[usize::from(group.0)];
        of_group.load(SeqCst).max(self.of_any_keys.load(SeqCst)) > moment.0
    }
}

impl Default for Drops {
    fn default() -> Self {
        let of_groups = (0..GROUPS).map(|_| AtomicU64::new(0)).collect();
        Self { of_groups, of_any_keys: AtomicU64::new(0) }
    }
}

/// The keys of a group are under different locks, so the later drop may be noted first.
fn advance(last_drop: &AtomicU64) {
    last_drop.fetch_max(COUNT.fetch_add(1, SeqCst) + 1, SeqCst);
}
