use std::fmt;
use std::sync::Arc;

use cascache_core::Error;

use crate::table::{Table, Upkeep};
use crate::{Eviction, Expiry, Options};

/// Typed values by key, in this process alone and never serialized. Clones share them.
///
/// ```
/// use cascache::state::{Options, Values};
///
/// let winners = Values::new(Options::new())?;
/// assert!(winners.set_if_absent("round-1", "ada"));
/// assert!(!winners.set_if_absent("round-1", "grace"));
/// assert_eq!(winners.get("round-1"), Some("ada"));
/// # Ok::<(), cascache::Error>(())
/// ```
pub struct Values<V>(Arc<Table<V>>);

impl<V: Clone + Send + Sync + 'static> Values<V> {
    /// No values yet. Fails if an option is out of range.
    pub fn new(options: Options) -> Result<Self, Error> {
        Table::start(options, Upkeep::default()).map(Self)
    }

    /// [`new`](Self::new), with a callback for each value that expires or is evicted. It runs
    /// outside any lock, on the sweeper's thread or on that of a write.
    pub fn with_eviction_callback(
        options: Options,
        on_evict: impl Fn(&str, &V, Eviction) + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        Table::start(options, Upkeep { on_evict: Some(Box::new(on_evict)), prune: None }).map(Self)
    }

    /// The value of `key`.
    pub fn get(&self, key: &str) -> Option<V> {
        self.0.read(key, |value, _| value.clone())
    }

    /// Sets `key`, with the default expiry.
    pub fn set(&self, key: &str, value: V) {
        self.set_with_expiry(key, value, self.0.options.expiry);
    }

    /// Sets `key`, with an expiry of its own.
    pub fn set_with_expiry(&self, key: &str, value: V, expiry: Expiry) {
        self.0.edit(key, |slot| slot.put(value, expiry.deadline(slot.now)));
    }

    /// Sets `key` unless it has a value, and tells whether it did. Of racing callers one wins.
    pub fn set_if_absent(&self, key: &str, value: V) -> bool {
        self.set_if_absent_with_expiry(key, value, self.0.options.expiry)
    }

    /// [`set_if_absent`](Self::set_if_absent) with an expiry of its own.
    pub fn set_if_absent_with_expiry(&self, key: &str, value: V, expiry: Expiry) -> bool {
        self.0.edit(key, |slot| {
            slot.get().is_none().then(|| slot.put(value, expiry.deadline(slot.now))).is_some()
        })
    }

    /// Deletes `key`.
    pub fn delete(&self, key: &str) {
        self.0.edit(key, |slot| slot.remove());
    }

    /// Deletes every value.
    pub fn flush(&self) {
        self.0.clear();
    }
}

impl<V> Clone for Values<V> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<V> fmt::Debug for Values<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Values").field(&self.0).finish()
    }
}
