use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

/// The version that a key had at one moment: the proof that
/// [`set_if_version`](crate::Cache::set_if_version) asks for.
///
/// Versions have no order and are never reused.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Version(pub(crate) Token);

impl Version {
    /// A version that no store was ever given.
    pub(crate) fn unmatched() -> Self {
        Self(Token::mint())
    }
}

/// A 64-bit name that is never used twice. Backends keep a [`Version`] as a token, and tell the
/// writers that hold a key apart by theirs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Token(u64);

impl Token {
    /// A token that this process has not minted before, from a sequence that starts at random.
    pub fn mint() -> Self {
        static NEXT: LazyLock<AtomicU64> =
            LazyLock::new(|| AtomicU64::new(RandomState::new().hash_one(std::process::id())));
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }

    /// The token whose [`to_bits`](Self::to_bits) were stored.
    pub fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// The token as a number, for storage.
    pub fn to_bits(self) -> u64 {
        self.0
    }
}
