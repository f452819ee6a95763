use std::hash::{BuildHasher, RandomState};
use std::time::SystemTime;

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
    /// A new token, from the system's randomness. Nothing is kept between calls, so a forked process
    /// or a restored snapshot of a machine mints other tokens than its twin.
    pub fn mint() -> Self {
        let without_the_system =
            |_| RandomState::new().hash_one((std::process::id(), SystemTime::now()));
        Self(getrandom::u64().unwrap_or_else(without_the_system))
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

/// Tokens that count up from a [minted](Token::mint) one, which spares each a system call.
///
/// A fork repeats the rest of them, so they must stay in this process or be used up at once.
#[derive(Debug, Default)]
pub struct TokenSequence(Option<u64>);

impl TokenSequence {
    /// The next token.
    pub fn mint(&mut self) -> Token {
        let bits = self.0.map_or_else(|| Token::mint().0, |latest| latest.wrapping_add(1));
        self.0 = Some(bits);
        Token(bits)
    }
}
