//! What the three kinds of state have to tell the engine.

use std::time::Duration;

use cascache_core::backend::Ttl;
use cascache_core::{Bytes, Error, ErrorKind};

use super::transport::{Reply, Script, number};
use crate::options::NEVER;
use crate::table::Slot;

/// The script of one kind: its operations, between the parts that all kinds share.
macro_rules! script {
    ($file:literal) => {
        Script::new(concat!(
            include_str!("lua/prelude.lua"),
            include_str!($file),
            include_str!("lua/batch.lua")
        ))
        .returning_values()
    };
}
pub(super) use script;

/// An operation's name in the script, and its arguments.
pub(super) struct Words(pub(super) &'static str, pub(super) [Bytes; 4]);

impl Words {
    pub(super) fn new<const N: usize>(name: &'static str, args: [Bytes; N]) -> Self {
        let mut args = args.into_iter();
        Self(name, std::array::from_fn(|_| args.next().unwrap_or_default()))
    }
}

pub(super) trait Kind: Send + Sync + 'static {
    /// What is kept for a key.
    type State: Clone + Send + Sync + 'static;
    type Change: Send + Sync + 'static;

    /// The kind's letter in Redis keys.
    const TAG: char;
    const DELETE: Self::Change;
    /// Whether [`absorb`](Self::absorb) never refuses, and no change has a [`part`](Self::part).
    const ALWAYS_ABSORBS: bool = false;

    fn script() -> &'static Script;

    fn words(&self, change: &Self::Change, now: Duration) -> Result<Words, Error>;

    /// Reads what the script's `fetch` returned.
    fn decode(&self, fetched: Reply, now: Duration) -> Result<Self::State, Error>;

    /// Makes `queued` do the work of `next` too, or gives `next` back.
    fn absorb(queued: &mut Self::Change, next: Self::Change) -> Result<(), Self::Change>;

    /// The one part of the state that `change` touches. Changes of different parts may swap places.
    fn part(_change: &Self::Change) -> Option<&str> {
        None
    }

    /// Whether a write behind has waited so long that what it wrote has expired. It is then not
    /// sent, since it would land in the state that others have made since.
    fn has_lapsed(_change: &Self::Change, _now: Duration) -> bool {
        false
    }

    /// Applies a change that is still queued to freshly fetched state.
    fn replay(&self, change: &Self::Change, slot: &mut Slot<'_, Self::State>);
}

/// The milliseconds left until `deadline`, at least one, or nothing for "never".
pub(super) fn ttl_word(deadline: Duration, now: Duration) -> Bytes {
    if deadline == NEVER {
        Bytes::new()
    } else {
        number(Ttl::new(deadline.saturating_sub(now)).as_millis())
    }
}

/// The deadline that is `millis` away, where a negative number means "never".
pub(super) fn deadline(millis: i64, now: Duration) -> Duration {
    u64::try_from(millis).map_or(NEVER, |millis| now.saturating_add(Duration::from_millis(millis)))
}

pub(super) fn garbage() -> Error {
    Error::new(
        ErrorKind::Codec,
        "Redis holds something else under this key; delete it or set it anew",
    )
}
