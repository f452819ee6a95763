//! The keys that this process has been told are being written.
//!
//! A loader that runs meanwhile may read through the writer's open transaction, and so return a row
//! that is never committed. Its result is for its own caller alone.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex, PoisonError, Weak};

use smol_str::SmolStr;

use crate::sync::Sharded;

const SHARDS: usize = if cfg!(test) { 1 } else { 16 };
/// A table that has grown past this for one large write gives the memory back.
const SPARE_CAPACITY: usize = 256;

/// Tells one place where versions are kept from all others.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct StoreId(pub u64);

type Activities = HashMap<SmolStr, Activity, foldhash::fast::RandomState>;

/// The open writes of one namespace, and the loads that they may overlap.
pub(crate) struct OpenWrites(Sharded<Activities>);

#[derive(Default)]
struct Activity {
    writes_begun: u64,
    writes_ended: u64,
    loads: usize,
}

/// A write of one key, which ends when this is dropped.
pub(crate) struct OpenWrite {
    writes: Arc<OpenWrites>,
    key: SmolStr,
}

/// Looks out for writes of one key, for as long as it lives.
pub(crate) struct Lookout {
    writes: Arc<OpenWrites>,
    key: SmolStr,
    writes_ended_before: u64,
}

impl OpenWrites {
    /// Caches of one namespace on one `store` get the same.
    pub(crate) fn of(store: Option<StoreId>, namespace: &str) -> Arc<Self> {
        type Registry = HashMap<(StoreId, String), Weak<OpenWrites>>;
        static SHARED: LazyLock<Mutex<Registry>> = LazyLock::new(Mutex::default);

        let new = Arc::new(Self(Sharded::new(SHARDS, Activities::default)));
        let Some(store) = store else { return new };
        let mut shared = SHARED.lock().unwrap_or_else(PoisonError::into_inner);
        if shared.len() == shared.capacity() {
            shared.retain(|_, writes| writes.strong_count() > 0);
        }
        let known = shared.entry((store, namespace.to_owned())).or_default();
        known.upgrade().unwrap_or_else(|| {
            *known = Arc::downgrade(&new);
            new
        })
    }

    pub(crate) fn open(self: &Arc<Self>, key: &str) -> OpenWrite {
        let key = SmolStr::new(key);
        self.0.write(&key).entry(key.clone()).or_default().writes_begun += 1;
        OpenWrite { writes: Arc::clone(self), key }
    }

    pub(crate) fn is_open(&self, key: &str) -> bool {
        self.0.read(key).get(key).is_some_and(Activity::has_open_write)
    }

    pub(crate) fn look_out(self: &Arc<Self>, key: &str) -> Lookout {
        let key = SmolStr::new(key);
        let mut table = self.0.write(&key);
        let activity = table.entry(key.clone()).or_default();
        activity.loads += 1;
        Lookout { writes: Arc::clone(self), key, writes_ended_before: activity.writes_ended }
    }

    fn end(&self, key: &str, change: impl FnOnce(&mut Activity)) {
        let mut table = self.0.write(key);
        let Some(activity) = table.get_mut(key) else { return };
        change(activity);
        if activity.loads == 0 && !activity.has_open_write() {
            table.remove(key);
        }
        if table.is_empty() {
            table.shrink_to(SPARE_CAPACITY);
        }
    }
}

impl Activity {
    fn has_open_write(&self) -> bool {
        self.writes_begun > self.writes_ended
    }
}

impl Lookout {
    /// Whether a write of the key has been open at any moment since this was made.
    pub(crate) fn has_seen_write(&self) -> bool {
        let table = self.writes.0.read(&self.key);
        table.get(&self.key).is_some_and(|it| it.writes_begun > self.writes_ended_before)
    }
}

impl Drop for OpenWrite {
    fn drop(&mut self) {
        self.writes.end(&self.key, |activity| activity.writes_ended += 1);
    }
}

impl Drop for Lookout {
    fn drop(&mut self) {
        self.writes.end(&self.key, |activity| activity.loads -= 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lookout_sees_every_write_that_it_overlaps_and_nothing_is_left() {
        let play = || {
            let writes = OpenWrites::of(None, "n");
            let before = writes.look_out("k");
            let other_key = writes.look_out("other");
            let write = writes.open("k");
            let during = writes.look_out("k");
            drop(write);
            let after = writes.look_out("k");

            let seen = [before, during, after, other_key].map(|it| it.has_seen_write());
            assert_eq!(seen, [true, true, false, false]);
            assert!(writes.0.write_each().all(|table| table.is_empty()));
        };
        // The locks are shuttle's here.
        shuttle::check_random(play, 1);
    }
}
