use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use cascache_core::{Bytes, Error};

use super::handle::Handle;
use super::kind::{Kind, Words, garbage, script, ttl_word};
use super::transport::{Reply, Script};
use super::{Backing, common_methods};
use crate::counters::{add, finite, overflow};
use crate::options::EndlessCounters;
use crate::table::{Slot, Upkeep};
use crate::{Number, Options};

/// [`Counters`](crate::Counters) with Redis behind them. Clones share them.
///
/// In either mode Redis is sent increments, not totals, so processes never overwrite each other's,
/// and a command that is sent again does not count twice.
///
/// Every method fails if the key is not 1 to 65,535 bytes or the state is closed, and those that
/// wait for Redis also if it fails.
///
/// ```
/// # use cascache::state::{Backing, Options, RedisCounters};
/// # async fn example(redis: &cascache::Redis) -> Result<(), cascache::Error> {
/// let tickets = RedisCounters::<i64>::new(Backing::new(redis, "ticket"), Options::new())?;
/// let mine = tickets.increment("counter-3", 1).await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct RedisCounters<N: Number>(Arc<Handle<CounterKind<N>>>);

impl<N: Number> RedisCounters<N> {
    /// Fails if an option is out of range.
    pub fn new(backing: Backing, options: Options) -> Result<Self, Error> {
        let kind = CounterKind { endless: options.endless_counters, number: PhantomData };
        Handle::start(kind, backing, options, Upkeep::default()).map(Self)
    }

    /// The counter of `key`.
    pub async fn get(&self, key: &str) -> Result<Option<N>, Error> {
        self.0.read(key, |number, _| *number).await
    }

    /// Adds `delta` and returns the sum: that of all processes in read-through mode, and otherwise
    /// that of this process's copy. An [overflow](cascache_core::ErrorKind::Overflow) changes nothing.
    pub async fn increment(&self, key: &str, delta: N) -> Result<N, Error> {
        let delta = finite(delta)?;
        let expiry = self.0.table.options.expiry;
        if self.0.is_read_through() {
            let change = Change::Add(delta, expiry.deadline(self.0.table.now()));
            return parse(&self.0.atomically(key, change).await?.number);
        }
        let write = |slot: &mut Slot<'_, N>| match add(
            slot,
            delta,
            expiry.deadline(slot.now),
            self.0.kind.endless,
        ) {
            Ok((sum, until)) => (Ok(sum), Some(Change::Add(delta, until))),
            Err(error) => (Err(error), None),
        };
        self.0.write_behind(key, write).await?
    }

    /// [`increment`](Self::increment) by the negative of `delta`.
    pub async fn decrement(&self, key: &str, delta: N) -> Result<N, Error> {
        self.increment(key, delta.negated().ok_or_else(overflow)?).await
    }

    /// Starts the counter anew at `number`, here at once and in Redis behind.
    pub async fn set(&self, key: &str, number: N) -> Result<(), Error> {
        let number = finite(number)?;
        let write = |slot: &mut Slot<'_, N>| {
            let change = Change::Set(number, self.0.table.options.expiry.deadline(slot.now));
            (self.0.kind.replay(&change, slot), Some(change))
        };
        self.0.write_behind(key, write).await
    }

    common_methods!();
}

fn parse<N: Number>(text: &[u8]) -> Result<N, Error> {
    let number = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    number.and_then(|number| finite(number).ok()).ok_or_else(garbage)
}

struct CounterKind<N> {
    endless: EndlessCounters,
    number: PhantomData<N>,
}

/// Each with the deadline that the counter has, or gets if it is new.
enum Change<N> {
    Add(N, Duration),
    Set(N, Duration),
    Delete,
}

impl<N: Number> Kind for CounterKind<N> {
    type State = N;
    type Change = Change<N>;

    const TAG: char = N::TAG;
    const DELETE: Change<N> = Change::Delete;

    fn script() -> &'static Script {
        static SCRIPT: Script = script!("lua/strings.lua");
        &SCRIPT
    }

    fn words(&self, change: &Change<N>, now: Duration) -> Result<Words, Error> {
        let args = |number: N, until| [Bytes::from(format!("{number:?}")), ttl_word(until, now)];
        Ok(match *change {
            Change::Add(delta, until) => {
                let [delta, ttl] = args(delta, until);
                let endless = if self.endless == EndlessCounters::Expire { "expire" } else { "" };
                Words::new(N::ADD, [delta, ttl, endless.into()])
            }
            Change::Set(number, until) if now < until => Words::new("set", args(number, until)),
            Change::Set(..) | Change::Delete => Words::new("delete", []),
        })
    }

    fn decode(&self, fetched: Reply, _now: Duration) -> Result<N, Error> {
        if let Reply::Bytes(text) = fetched { parse(&text) } else { Err(garbage()) }
    }

    fn absorb(queued: &mut Change<N>, next: Change<N>) -> Result<(), Change<N>> {
        match (&mut *queued, next) {
            (Change::Add(total, until) | Change::Set(total, until), Change::Add(delta, same))
                if *until == same =>
            {
                *total = total.plus(delta).ok_or(Change::Add(delta, same))?;
            }
            (_, next @ (Change::Set(..) | Change::Delete)) => *queued = next,
            (_, next) => return Err(next),
        }
        Ok(())
    }

    fn has_lapsed(change: &Change<N>, now: Duration) -> bool {
        matches!(change, Change::Add(_, until) if *until <= now)
    }

    fn replay(&self, change: &Change<N>, slot: &mut Slot<'_, N>) {
        match *change {
            Change::Add(delta, until) => {
                let _ = add(slot, delta, until, self.endless);
            }
            Change::Set(number, until) => slot.put(number, until),
            Change::Delete => {
                slot.remove();
            }
        }
    }
}

impl<N: Number> fmt::Debug for RedisCounters<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RedisCounters").field(&self.0.backing).finish()
    }
}
