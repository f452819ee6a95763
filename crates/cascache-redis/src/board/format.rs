//! The board of a namespace, and the pushes on the channel of the same name.
//!
//! The board is a hash. Only the scripts read its head.
//!
//! ```text
//! field "head"       C1 01 'B' | stamp 8 | epoch 8 | born in Unix ms, u64 | last entry u64
//!                    | n x ( node 8 | lease end in Unix ms, u64 | last entry applied u64 )
//! field <n % 1024>   entry n: 'K' | keys, each ( length u16 | key );  or '*' for all keys
//! field "recent"     epoch 8 | m u64 | n u64 | entries m + 1 to n, with FF FF between them
//!
//! push               'E' | epoch 8 | n u64 | entry n
//!                    'S' | epoch 8 | n u64          every node has applied entry n
//! ```
//!
//! **`recent` is only a cache of the log.** In a busy fleet each renewal needs dozens of entries, and
//! nearly the same ones as the renewal before it. To fetch them field by field costs Redis far more than
//! one string. So a renewal that has read several entries leaves them in `recent`, joined, and the next
//! takes what it lacks from there and only the newer ones from the log. It is ignored unless its epoch
//! is the board's and it covers the node's position, so a release that never writes it does no harm.

use cascache_core::Bytes;
use cascache_core::backend::{Scope, Token};

/// With the log's length of 1,024 entries, this bounds the board. Also in `append.lua`.
const MAX_ENTRY_LEN: usize = 8 << 10;
/// More keys than fit in this many entries are logged as "everything".
const MAX_ENTRIES: usize = 128;

pub(crate) fn board_name(scope: &Scope) -> String {
    let namespace = scope.namespace();
    format!("cas:v1:board:{}:{namespace}", namespace.len())
}

/// An entry's place in the history of boards.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Position {
    pub(crate) epoch: Token,
    pub(crate) seq: u64,
}

impl Position {
    pub(crate) fn new(epoch: [u8; 8], seq: u64) -> Self {
        Self { epoch: Token::from_bits(u64::from_be_bytes(epoch)), seq }
    }

    pub(crate) fn reaches(self, other: Self) -> bool {
        self.epoch == other.epoch && self.seq >= other.seq
    }

    /// Zero if `earlier` is on another board.
    pub(crate) fn entries_since(self, earlier: Self) -> u64 {
        if self.reaches(earlier) { self.seq - earlier.seq } else { 0 }
    }
}

/// What an entry of the log invalidates.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Change<'a> {
    Keys(Vec<&'a str>),
    Everything,
}

impl<'a> Change<'a> {
    /// The entries that say it.
    pub(crate) fn encode(&self) -> Vec<Bytes> {
        let entries = if let Self::Keys(keys) = self { Self::encode_keys(keys) } else { None };
        entries.unwrap_or_else(|| vec!["*".into()])
    }

    fn encode_keys(keys: &[&str]) -> Option<Vec<Bytes>> {
        let mut entries = Vec::new();
        let mut entry = vec![b'K'];
        for key in keys {
            if entry.len() + 2 + key.len() > MAX_ENTRY_LEN {
                entries.push(std::mem::replace(&mut entry, vec![b'K']).into());
            }
            entry.extend((key.len() as u16).to_be_bytes());
            entry.extend(key.as_bytes());
            if entry.len() > MAX_ENTRY_LEN || entries.len() == MAX_ENTRIES {
                return None;
            }
        }
        entries.push(entry.into());
        Some(entries)
    }

    /// An entry that cannot be read could mean any key.
    pub(crate) fn decode(entry: &'a [u8]) -> Self {
        Self::decode_keys(entry).map_or(Self::Everything, Self::Keys)
    }

    fn decode_keys(entry: &'a [u8]) -> Option<Vec<&'a str>> {
        let mut rest = entry.strip_prefix(b"K")?;
        let mut keys = Vec::new();
        while !rest.is_empty() {
            let (len, tail) = rest.split_first_chunk()?;
            let (key, tail) = tail.split_at_checked(u16::from_be_bytes(*len).into())?;
            keys.push(str::from_utf8(key).ok()?);
            rest = tail;
        }
        Some(keys)
    }
}

/// The entries in one string of a renewal's reply, where `FF FF` stands between them. No entry has that in
/// it or ends in `FF`, since keys are UTF-8 and far shorter than `FF00`.
pub(super) fn split_entries(joined: &Bytes) -> Vec<Bytes> {
    let mut entries = Vec::new();
    let mut rest = joined.clone();
    while let Some(end) = rest.windows(2).position(|pair| pair == [0xFF; 2]) {
        entries.push(rest.split_to(end));
        rest = rest.slice(2..);
    }
    entries.extend((!joined.is_empty()).then_some(rest));
    entries
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Push<'a> {
    Entry(Position, &'a [u8]),
    Settled(Position),
}

impl<'a> Push<'a> {
    pub(crate) fn decode(message: &'a [u8]) -> Option<Self> {
        let (kind, rest) = message.split_first()?;
        let (epoch, rest) = rest.split_first_chunk()?;
        let (seq, rest) = rest.split_first_chunk()?;
        let position = Position::new(*epoch, u64::from_be_bytes(*seq));
        match (kind, rest) {
            (b'E', entry) => Some(Self::Entry(position, entry)),
            (b'S', []) => Some(Self::Settled(position)),
            _ => None,
        }
    }
}

/// Whether `bytes` are a push or an entry of keys. For fuzzers.
pub fn decode_any(bytes: &[u8]) -> bool {
    Push::decode(bytes).is_some() | (Change::decode(bytes) != Change::Everything)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn golden_bytes() {
        let change = Change::Keys(vec!["a", "bc"]);
        let entry = &b"K\0\x01a\0\x02bc"[..];
        assert_eq!(change.encode(), [entry]);
        assert_eq!(Change::decode(entry), change);
        assert_eq!(Change::Everything.encode(), ["*"]);

        let position = Position::new(*b"epoch_01", 258);
        assert_eq!(
            Push::decode(b"Eepoch_01\0\0\0\0\0\0\x01\x02*"),
            Some(Push::Entry(position, b"*"))
        );
        assert_eq!(Push::decode(b"Sepoch_01\0\0\0\0\0\0\x01\x02"), Some(Push::Settled(position)));
    }

    #[test]
    fn joined_entries_come_apart_whatever_the_lengths_of_their_keys() {
        let keys = [255, 1, 0x1EFF].map(|len| "k".repeat(len));
        let mut entries = Change::Everything.encode();
        entries.extend(keys.iter().flat_map(|key| Change::Keys(vec![key, "ÿ"]).encode()));
        for count in 0..=entries.len() {
            let joined = entries[..count].join(&[0xFF; 2][..]);
            assert_eq!(split_entries(&joined.into()), entries[..count]);
        }
    }

    #[test]
    fn what_does_not_fit_or_cannot_be_read_is_everything() {
        assert_eq!(Change::Keys(vec![&"k".repeat(65_535)]).encode(), ["*"]);
        let key = "k".repeat(4_000);
        assert_eq!(Change::Keys(vec![&key; 2 * MAX_ENTRIES]).encode().len(), MAX_ENTRIES);
        assert_eq!(Change::Keys(vec![&key; 2 * MAX_ENTRIES + 1]).encode(), ["*"]);
        for entry in [&b""[..], b"*", b"K\0", b"K\0\x02a", b"K\0\x01\xff", b"Tnewer"] {
            assert_eq!(Change::decode(entry), Change::Everything);
        }
    }
}
