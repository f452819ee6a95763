//! One set of expiring members, and the changes to its slot.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use crate::table::{Slot, Upkeep};

/// The result of adding a member to a set.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Added {
    /// How many members the set has now.
    pub count: usize,
    /// Whether the member is new, and not just refreshed.
    pub is_new: bool,
}

/// The result of asking a set to admit a member.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct Admission {
    /// Whether the member is in the set now.
    pub admitted: bool,
    /// How many members the set has now.
    pub count: usize,
}

/// Members by name, and by deadline so that pruning touches only the expired.
#[derive(Clone, Default)]
pub(crate) struct MemberSet {
    deadlines: HashMap<Arc<str>, Duration>,
    by_deadline: BTreeSet<(Duration, Arc<str>)>,
}

impl MemberSet {
    pub(crate) fn upkeep() -> Upkeep<Self> {
        Upkeep { on_evict: None, prune: Some(Self::prune) }
    }

    pub(crate) fn has(&self, member: &str, now: Duration) -> bool {
        self.deadlines.get(member).is_some_and(|until| now < *until)
    }

    pub(crate) fn count(&self, now: Duration) -> usize {
        self.deadlines.len()
            - self.by_deadline.iter().take_while(|(until, _)| *until <= now).count()
    }

    pub(crate) fn list(&self, now: Duration) -> Vec<String> {
        let live = self.by_deadline.iter().filter(|(until, _)| now < *until);
        let mut members: Vec<_> = live.map(|(_, member)| member.to_string()).collect();
        members.sort_unstable();
        members
    }

    /// Tells whether `member` is new.
    pub(crate) fn insert(&mut self, member: &str, until: Duration) -> bool {
        let earlier = self.take(member);
        let name = earlier.clone().unwrap_or_else(|| member.into());
        self.deadlines.insert(Arc::clone(&name), until);
        self.by_deadline.insert((until, name));
        earlier.is_none()
    }

    fn take(&mut self, member: &str) -> Option<Arc<str>> {
        let (name, until) = self.deadlines.remove_entry(member)?;
        self.by_deadline.take(&(until, name)).map(|(_, name)| name)
    }

    fn prune(&mut self, now: Duration) {
        while self.by_deadline.first().is_some_and(|(until, _)| *until <= now) {
            self.by_deadline.pop_first().and_then(|(_, member)| self.deadlines.remove(&member));
        }
    }

    /// A set ends with its last member, if its own deadline does not come first.
    fn end(&self, deadline: Duration) -> Duration {
        self.by_deadline.last().map_or(Duration::ZERO, |(last, _)| deadline.min(*last))
    }
}

/// The deadlines that an addition gives its member and its set.
#[derive(Clone, Copy)]
pub(crate) struct Expiries {
    pub(crate) member: Duration,
    pub(crate) set: Duration,
}

impl Slot<'_, MemberSet> {
    pub(crate) fn add_member(&mut self, member: &str, until: Expiries) -> Added {
        let now = self.now;
        let add = |set: &mut MemberSet| {
            set.prune(now);
            let is_new = set.insert(member, until.member);
            (Added { count: set.deadlines.len(), is_new }, set.end(until.set))
        };
        let added = self.update(|item| {
            let added;
            (added, item.until) = add(&mut item.value);
            added
        });
        added.unwrap_or_else(|| {
            let mut set = MemberSet::default();
            let (added, until) = add(&mut set);
            self.put(set, until);
            added
        })
    }

    pub(crate) fn admit_member(
        &mut self,
        member: &str,
        limit: usize,
        until: Expiries,
    ) -> Admission {
        let count = self.prune_members();
        let is_member = self.get().is_some_and(|item| item.value.has(member, self.now));
        if is_member || count < limit {
            Admission { admitted: true, count: self.add_member(member, until).count }
        } else {
            Admission { admitted: false, count }
        }
    }

    pub(crate) fn count_with_member(&mut self, member: &str, limit: usize) -> usize {
        let Some(set) = self.get().map(|item| &item.value) else { return 1 };
        let added = usize::from(!set.has(member, self.now));
        if set.deadlines.len() + added > limit {
            self.prune_members() + added
        } else {
            set.count(self.now) + added
        }
    }

    /// Returns how many are left.
    pub(crate) fn prune_members(&mut self) -> usize {
        let now = self.now;
        let count = self.update(|item| {
            item.value.prune(now);
            item.value.deadlines.len()
        });
        count.unwrap_or(0)
    }

    /// Tells whether `member` was there.
    pub(crate) fn remove_member(&mut self, member: &str) -> bool {
        self.prune_members();
        let removed = self.update(|item| {
            let removed = item.value.take(member).is_some();
            item.until = item.value.end(item.until);
            removed
        });
        if self.get().is_none() {
            self.remove();
        }
        removed == Some(true)
    }
}
