use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use cascache_core::{Bytes, Error};

use super::handle::Handle;
use super::kind::{Kind, Words, deadline, garbage, script, ttl_word};
use super::transport::{Reply, Script, number};
use super::{Backing, common_methods};
use crate::member_set::{Expiries, MemberSet};
use crate::table::Slot;
use crate::{Added, Admission, Expiry, Options};

/// [`MemberSets`](crate::MemberSets) with Redis behind them. Clones share them.
///
/// In either mode Redis is sent single members, not sets, so processes never overwrite each other's.
/// In read-through mode, every method but `has`, `list`, `count` and `delete` asks Redis, so limits
/// hold across processes.
///
/// Every method fails if the key is not 1 to 65,535 bytes or the state is closed, and those that
/// wait for Redis also if it fails.
///
/// ```
/// # use cascache::state::{Backing, Options, RedisMemberSets};
/// # async fn example(redis: &cascache::Redis) -> Result<(), cascache::Error> {
/// let devices = RedisMemberSets::new(Backing::new(redis, "device"), Options::new())?;
/// if !devices.admit("ada", "tablet", 3).await?.admitted {
///     println!("sign out somewhere else first");
/// }
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct RedisMemberSets(Arc<Handle<MemberKind>>);

impl RedisMemberSets {
    /// Fails if an option is out of range.
    pub fn new(backing: Backing, options: Options) -> Result<Self, Error> {
        Handle::start(MemberKind, backing, options, MemberSet::upkeep()).map(Self)
    }

    /// Adds `member` to the set of `key`, or refreshes its expiry.
    pub async fn add(&self, key: &str, member: &str) -> Result<Added, Error> {
        self.add_with_expiry(key, member, self.0.table.options.member_expiry).await
    }

    /// [`add`](Self::add) with an expiry of the member's own.
    pub async fn add_with_expiry(
        &self,
        key: &str,
        member: &str,
        expiry: Expiry,
    ) -> Result<Added, Error> {
        let until = self.deadlines(expiry);
        let change = Change::Add(member.into(), until);
        if self.0.is_read_through() {
            return self.ask(key, change).await.map(|(is_new, count)| Added { count, is_new });
        }
        self.0.write_behind(key, |slot| (slot.add_member(member, until), Some(change))).await
    }

    /// In one atomic step, [adds](Self::add) `member` if it is in the set already or the set has
    /// fewer than `limit` members.
    pub async fn admit(&self, key: &str, member: &str, limit: usize) -> Result<Admission, Error> {
        self.admit_with_expiry(key, member, limit, self.0.table.options.member_expiry).await
    }

    /// [`admit`](Self::admit) with an expiry of the member's own.
    pub async fn admit_with_expiry(
        &self,
        key: &str,
        member: &str,
        limit: usize,
        expiry: Expiry,
    ) -> Result<Admission, Error> {
        let until = self.deadlines(expiry);
        if self.0.is_read_through() {
            let change = Change::Admit(member.into(), until, limit);
            return self
                .ask(key, change)
                .await
                .map(|(admitted, count)| Admission { admitted, count });
        }
        let write = |slot: &mut Slot<'_, _>| {
            let admission = slot.admit_member(member, limit, until);
            (admission, admission.admitted.then(|| Change::Add(member.into(), until)))
        };
        self.0.write_behind(key, write).await
    }

    /// The count as if `member` were added, which it is not. A set that seems to be over `limit` is
    /// pruned.
    pub async fn count_with(&self, key: &str, member: &str, limit: usize) -> Result<usize, Error> {
        if self.0.is_read_through() {
            return Ok(self.ask(key, Change::CountWith(member.into(), limit)).await?.1);
        }
        self.0.edit_in_memory(key, |slot| slot.count_with_member(member, limit))
    }

    /// Whether `member` is in the set of `key`.
    pub async fn has(&self, key: &str, member: &str) -> Result<bool, Error> {
        Ok(self.0.read(key, |set, now| set.has(member, now)).await?.unwrap_or(false))
    }

    /// The members of the set of `key`, sorted.
    pub async fn list(&self, key: &str) -> Result<Vec<String>, Error> {
        Ok(self.0.read(key, MemberSet::list).await?.unwrap_or_default())
    }

    /// How many members the set of `key` has.
    pub async fn count(&self, key: &str) -> Result<usize, Error> {
        Ok(self.0.read(key, MemberSet::count).await?.unwrap_or(0))
    }

    /// [`count`](Self::count), after freeing the room of expired members.
    pub async fn prune_and_count(&self, key: &str) -> Result<usize, Error> {
        if self.0.is_read_through() {
            return Ok(self.ask(key, Change::Prune).await?.1);
        }
        self.0.edit_in_memory(key, |slot| slot.prune_members())
    }

    /// Removes `member`, and tells whether it was there.
    pub async fn remove(&self, key: &str, member: &str) -> Result<bool, Error> {
        let change = Change::Remove(member.into());
        if self.0.is_read_through() {
            return Ok(self.ask(key, change).await?.0);
        }
        self.0.write_behind(key, |slot| (slot.remove_member(member), Some(change))).await
    }

    common_methods!();

    fn deadlines(&self, expiry: Expiry) -> Expiries {
        self.0.table.options.deadlines(expiry, self.0.table.now())
    }

    async fn ask(&self, key: &str, change: Change) -> Result<(bool, usize), Error> {
        let outcome = self.0.atomically(key, change).await?;
        let count = str::from_utf8(&outcome.number).ok().and_then(|count| count.parse().ok());
        Ok((outcome.yes, count.ok_or_else(garbage)?))
    }
}

impl Expiries {
    fn have_passed(self, now: Duration) -> bool {
        self.member.min(self.set) <= now
    }
}

struct MemberKind;

enum Change {
    Add(String, Expiries),
    /// An addition that stands for a removal too, which must happen even if the addition lapses.
    Replace(String, Expiries),
    Admit(String, Expiries, usize),
    CountWith(String, usize),
    Remove(String),
    Prune,
    Delete,
}

impl Kind for MemberKind {
    type State = MemberSet;
    type Change = Change;

    const TAG: char = 'm';
    const DELETE: Change = Change::Delete;

    fn script() -> &'static Script {
        static SCRIPT: Script = script!("lua/members.lua");
        &SCRIPT
    }

    fn words(&self, change: &Change, now: Duration) -> Result<Words, Error> {
        let name = |member: &String| Bytes::from(member.clone());
        let addition = |member, until: &Expiries, limit| {
            Words::new(
                "admit",
                [name(member), ttl_word(until.member, now), ttl_word(until.set, now), limit],
            )
        };
        Ok(match change {
            Change::Replace(member, until) if until.have_passed(now) => {
                Words::new("remove", [name(member)])
            }
            Change::Add(member, until) | Change::Replace(member, until) => {
                addition(member, until, Bytes::new())
            }
            Change::Admit(member, until, limit) => addition(member, until, number(*limit as u64)),
            Change::CountWith(member, limit) => {
                Words::new("count_with", [name(member), number(*limit as u64)])
            }
            Change::Remove(member) => Words::new("remove", [name(member)]),
            Change::Prune => Words::new("prune", []),
            Change::Delete => Words::new("delete", []),
        })
    }

    fn decode(&self, fetched: Reply, now: Duration) -> Result<MemberSet, Error> {
        let mut set = MemberSet::default();
        for pair in fetched.as_slice().chunks(2) {
            let [Reply::Int(ttl), Reply::Bytes(member)] = pair else { return Err(garbage()) };
            set.insert(str::from_utf8(member).map_err(|_| garbage())?, deadline(*ttl, now));
        }
        Ok(set)
    }

    fn absorb(queued: &mut Change, next: Change) -> Result<(), Change> {
        *queued = match (&*queued, next) {
            (Change::Remove(_) | Change::Replace(..), Change::Add(member, until)) => {
                Change::Replace(member, until)
            }
            (_, next) => next,
        };
        Ok(())
    }

    fn part(change: &Change) -> Option<&str> {
        if let Change::Add(member, _) | Change::Replace(member, _) | Change::Remove(member) = change
        {
            Some(member)
        } else {
            None
        }
    }

    fn has_lapsed(change: &Change, now: Duration) -> bool {
        matches!(change, Change::Add(_, until) if until.have_passed(now))
    }

    fn replay(&self, change: &Change, slot: &mut Slot<'_, MemberSet>) {
        match change {
            Change::Add(member, until) | Change::Replace(member, until) => {
                slot.add_member(member, *until);
            }
            Change::Remove(member) => {
                slot.remove_member(member);
            }
            Change::Delete => {
                slot.remove();
            }
            Change::Admit(..) | Change::CountWith(..) | Change::Prune => {}
        }
    }
}

impl fmt::Debug for RedisMemberSets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RedisMemberSets").field(&self.0.backing).finish()
    }
}
