use std::sync::Arc;
use std::time::Duration;

use cascache_core::{Error, ErrorKind};

use crate::Options;
use crate::options::{EndlessCounters, NEVER};
use crate::table::{Slot, Table, Upkeep};

/// What a counter can hold: `i64`, or a finite `f64`.
pub trait Number: Arithmetic {}

impl Number for i64 {}
impl Number for f64 {}

use sealed::Arithmetic;

mod sealed {
    use std::fmt::Debug;
    use std::str::FromStr;

    pub trait Arithmetic: Copy + Default + Debug + FromStr + Send + Sync + 'static {
        /// The letter of this kind of counter in Redis keys.
        const TAG: char;
        /// The operation that adds to it there.
        const ADD: &str;

        fn plus(self, other: Self) -> Option<Self>;
        fn negated(self) -> Option<Self>;
    }

    impl Arithmetic for i64 {
        const TAG: char = 'i';
        const ADD: &str = "add_integer";

        fn plus(self, other: Self) -> Option<Self> {
            self.checked_add(other)
        }

        fn negated(self) -> Option<Self> {
            self.checked_neg()
        }
    }

    impl Arithmetic for f64 {
        const TAG: char = 'f';
        const ADD: &str = "add_float";

        fn plus(self, other: Self) -> Option<Self> {
            Some(self + other).filter(|sum| sum.is_finite())
        }

        fn negated(self) -> Option<Self> {
            Some(-self)
        }
    }
}

pub(crate) fn overflow() -> Error {
    Error::new(
        ErrorKind::Overflow,
        "the counter would leave the finite range of its type, and is unchanged",
    )
}

/// `number`, unless it is NaN or an infinity.
pub(crate) fn finite<N: Number>(number: N) -> Result<N, Error> {
    N::default().plus(number).ok_or_else(overflow)
}

/// Adds `delta`, to zero if the counter is new. Returns the sum and the counter's deadline.
pub(crate) fn add<N: Number>(
    slot: &mut Slot<'_, N>,
    delta: N,
    until_if_new: Duration,
    endless: EndlessCounters,
) -> Result<(N, Duration), Error> {
    let (before, until) =
        slot.get().map_or((N::default(), until_if_new), |item| (item.value, item.until));
    let until =
        if (until, endless) == (NEVER, EndlessCounters::Expire) { until_if_new } else { until };
    let sum = before.plus(delta).ok_or_else(overflow)?;
    slot.put(sum, until);
    Ok((sum, until))
}

/// Atomic counters by key, in this process alone. Clones share them.
///
/// A counter starts at zero, and its expiry counts from then: increments do not extend it.
///
/// ```
/// use cascache::state::{Counters, Options};
///
/// let seats = Counters::<i64>::new(Options::new())?;
/// assert_eq!(seats.increment("hall", 5)?, 5);
/// assert_eq!(seats.decrement("hall", 2)?, 3);
/// assert!(seats.increment("hall", i64::MAX).is_err());
/// assert_eq!(seats.get("hall"), Some(3));
/// # Ok::<(), cascache::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Counters<N>(Arc<Table<N>>);

impl<N: Number> Counters<N> {
    /// No counters yet. Fails if an option is out of range.
    pub fn new(options: Options) -> Result<Self, Error> {
        Table::start(options, Upkeep::default()).map(Self)
    }

    /// The counter of `key`.
    pub fn get(&self, key: &str) -> Option<N> {
        self.0.read(key, |number, _| *number)
    }

    /// Adds `delta` and returns the sum. An [overflow](ErrorKind::Overflow) changes nothing.
    pub fn increment(&self, key: &str, delta: N) -> Result<N, Error> {
        let Options { expiry, endless_counters, .. } = self.0.options;
        self.0
            .edit(key, |slot| Ok(add(slot, delta, expiry.deadline(slot.now), endless_counters)?.0))
    }

    /// [`increment`](Self::increment) by the negative of `delta`.
    pub fn decrement(&self, key: &str, delta: N) -> Result<N, Error> {
        self.increment(key, delta.negated().ok_or_else(overflow)?)
    }

    /// Starts the counter anew at `number`. Fails for NaN and the infinities.
    pub fn set(&self, key: &str, number: N) -> Result<(), Error> {
        let number = finite(number)?;
        self.0.edit(key, |slot| slot.put(number, self.0.options.expiry.deadline(slot.now)));
        Ok(())
    }

    /// Deletes the counter of `key`.
    pub fn delete(&self, key: &str) {
        self.0.edit(key, |slot| slot.remove());
    }

    /// Deletes every counter.
    pub fn flush(&self) {
        self.0.clear();
    }
}
