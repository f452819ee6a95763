use std::sync::Arc;
use std::time::Duration;

use cascache_core::Error;

use crate::member_set::{Added, Admission, Expiries, MemberSet};
use crate::table::Table;
use crate::{Expiry, Options};

impl Options {
    pub(crate) fn deadlines(&self, member: Expiry, now: Duration) -> Expiries {
        Expiries { member: member.deadline(now), set: self.expiry.deadline(now) }
    }
}

/// Sets of unique members by key, in this process alone. Clones share them.
///
/// Each member has its own [expiry](Options::member_expiry), and each set [one](Options::expiry)
/// that every addition renews. Expired members are never counted or listed.
///
/// ```
/// use cascache::state::{MemberSets, Options};
///
/// let devices = MemberSets::new(Options::new())?;
/// assert!(devices.add("ada", "phone").is_new);
/// assert_eq!(devices.count_with("ada", "laptop", 5), 2);
/// assert_eq!(devices.list("ada"), ["phone"]);
/// # Ok::<(), cascache::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct MemberSets(Arc<Table<MemberSet>>);

impl MemberSets {
    /// No sets yet. Fails if an option is out of range.
    pub fn new(options: Options) -> Result<Self, Error> {
        Table::start(options, MemberSet::upkeep()).map(Self)
    }

    /// Adds `member` to the set of `key`, or refreshes its expiry.
    pub fn add(&self, key: &str, member: &str) -> Added {
        self.add_with_expiry(key, member, self.0.options.member_expiry)
    }

    /// [`add`](Self::add) with an expiry of the member's own.
    pub fn add_with_expiry(&self, key: &str, member: &str, expiry: Expiry) -> Added {
        self.0.edit(key, |slot| slot.add_member(member, self.0.options.deadlines(expiry, slot.now)))
    }

    /// In one atomic step, [adds](Self::add) `member` if it is in the set already or the set has
    /// fewer than `limit` members.
    pub fn admit(&self, key: &str, member: &str, limit: usize) -> Admission {
        self.admit_with_expiry(key, member, limit, self.0.options.member_expiry)
    }

    /// [`admit`](Self::admit) with an expiry of the member's own.
    pub fn admit_with_expiry(
        &self,
        key: &str,
        member: &str,
        limit: usize,
        expiry: Expiry,
    ) -> Admission {
        self.0.edit(key, |slot| {
            slot.admit_member(member, limit, self.0.options.deadlines(expiry, slot.now))
        })
    }

    /// The count as if `member` were added, which it is not. A set that seems to be over `limit` is
    /// pruned.
    pub fn count_with(&self, key: &str, member: &str, limit: usize) -> usize {
        self.0.edit(key, |slot| slot.count_with_member(member, limit))
    }

    /// Whether `member` is in the set of `key`.
    pub fn has(&self, key: &str, member: &str) -> bool {
        self.0.read(key, |set, now| set.has(member, now)).unwrap_or(false)
    }

    /// The members of the set of `key`, sorted.
    pub fn list(&self, key: &str) -> Vec<String> {
        self.0.read(key, MemberSet::list).unwrap_or_default()
    }

    /// How many members the set of `key` has.
    pub fn count(&self, key: &str) -> usize {
        self.0.read(key, MemberSet::count).unwrap_or(0)
    }

    /// [`count`](Self::count), after freeing the room of expired members.
    pub fn prune_and_count(&self, key: &str) -> usize {
        self.0.edit(key, |slot| slot.prune_members())
    }

    /// Removes `member`, and tells whether it was there.
    pub fn remove(&self, key: &str, member: &str) -> bool {
        self.0.edit(key, |slot| slot.remove_member(member))
    }

    /// Deletes the set of `key`.
    pub fn delete(&self, key: &str) {
        self.0.edit(key, |slot| slot.remove());
    }

    /// Deletes every set.
    pub fn flush(&self) {
        self.0.clear();
    }
}
