//! The record of one key. `record.lua` is the same layout for the scripts.
//!
//! ```text
//! reserved  C1 01 'R' | stamp 8 | version 8 | claimer 8
//! filled    C1 01 'F' | stamp 8 | single or annotated frame
//! held      C1 01 'H' | n x ( writer 8 | expiry in Unix ms, u64 )
//! ```
//!
//! `C1` is never valid UTF-8, and `01` is the format. Every future format keeps the layout of a
//! hold, so that no release lifts the holds of another.

use cascache_core::Bytes;
use cascache_core::backend::{Scope, Token};
use cascache_core::hooks::Reason;
use cascache_wire::internal::Annotated;

use crate::transport::Stamp;

const MARK: u8 = 0xC1;
const FORMAT: u8 = 1;
const HEADER_LEN: usize = 3;
const HOLD_LEN: usize = 16;

#[derive(Clone, PartialEq, Eq)]
#[cfg_attr(test, derive(Debug))]
pub(super) enum Record {
    Absent,
    /// A version with no value yet, and the cache that is loading one, if any is.
    Reserved {
        token: Token,
        claimer: Option<Token>,
    },
    Filled {
        token: Token,
        metadata: Bytes,
        payload: Bytes,
    },
    Held,
}

impl Record {
    /// Reads what the primary with the stamp `server` holds.
    pub(super) fn decode(bytes: &Bytes, server: Stamp) -> Result<Self, Reason> {
        let (state, rest) = match &bytes[..] {
            [MARK, _, b'H', holds @ ..] if !holds.is_empty() && holds.len() % HOLD_LEN == 0 => {
                return Ok(Self::Held);
            }
            [MARK, FORMAT, state, rest @ ..] => (*state, rest),
            [MARK, format, ..] if *format > FORMAT => return Err(Reason::UnknownFormat),
            _ => return Err(Reason::Corrupt),
        };
        let (stamp, body) = rest.split_first_chunk().ok_or(Reason::Corrupt)?;
        let record = match (state, body.as_chunks()) {
            (b'R', (&[token, claimer], [])) => Self::Reserved {
                token: token_of(token),
                claimer: (claimer != [0; 8]).then(|| token_of(claimer)),
            },
            (b'F', _) => {
                let frame = Annotated::decode(body).map_err(Reason::of_frame)?;
                Self::Filled {
                    token: Token::from_bits(frame.version),
                    metadata: bytes.slice_ref(frame.metadata),
                    payload: bytes.slice_ref(frame.payload),
                }
            }
            _ => return Err(Reason::Corrupt),
        };
        if server.admits(Stamp(*stamp)) { Ok(record) } else { Err(Reason::Foreign) }
    }

    /// Refuses a value with metadata to a cache that uses none. A user's wrapper around these records
    /// might drop the metadata, and the cache would then take the value for one of its own.
    pub(super) fn readable_in(self, scope: &Scope) -> Result<Self, Reason> {
        match &self {
            Self::Filled { metadata, .. } if !metadata.is_empty() && !scope.uses_metadata() => {
                Err(Reason::OtherSchema)
            }
            _ => Ok(self),
        }
    }
}

/// The stamp of a record that is reserved or filled.
pub(super) fn stamp_of(record: &[u8]) -> Option<Stamp> {
    record.get(HEADER_LEN..)?.first_chunk().copied().map(Stamp)
}

/// The writer and the expiry of each hold in a record that is held.
pub(super) fn holds_in(record: &[u8]) -> impl Iterator<Item = (Token, u64)> {
    let (fields, _) = record.get(HEADER_LEN..).unwrap_or_default().as_chunks();
    fields
        .as_chunks()
        .0
        .iter()
        .map(|&[writer, expiry]| (token_of(writer), u64::from_be_bytes(expiry)))
}

pub(super) fn token_of(bytes: [u8; 8]) -> Token {
    Token::from_bits(u64::from_be_bytes(bytes))
}

pub(crate) fn reserved_record(stamp: Stamp, token: Token, claimer: Token) -> Bytes {
    let [token, claimer] = [token, claimer].map(|token| token.to_bits().to_be_bytes());
    [&[MARK, FORMAT, b'R'][..], &stamp.0, &token, &claimer].concat().into()
}

/// Whether `bytes` are a record under any stamp. For fuzzers.
pub fn decode_any(bytes: &[u8]) -> bool {
    Record::decode(&Bytes::copy_from_slice(bytes), Stamp::ANY).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const HERE: Stamp = Stamp(*b"history1");
    const RESERVED: &[u8] = b"\xc1\x01Rhistory1\0\0\0\0\0\0\0\x07\0\0\0\0\0\0\0\x09";
    const FILLED: &[u8] = b"\xc1\x01Fhistory1CASC\x01\x01\0\0\0\0\0\0\0\x07\0\0\0\x02hi";
    const HELD: &[u8] = b"\xc1\x01Hwriter_1\0\0\x01\0\0\0\0\0";

    fn decode(bytes: &[u8], server: Stamp) -> Result<Record, Reason> {
        Record::decode(&Bytes::copy_from_slice(bytes), server)
    }

    #[test]
    fn golden_bytes() {
        let token = Token::from_bits(7);
        let claimer = Token::from_bits(9);
        assert_eq!(reserved_record(HERE, token, claimer), RESERVED);
        assert_eq!(decode(RESERVED, HERE), Ok(Record::Reserved { token, claimer: Some(claimer) }));
        assert_eq!(
            decode(FILLED, HERE),
            Ok(Record::Filled { token, metadata: Bytes::new(), payload: "hi".into() })
        );
        assert_eq!(decode(HELD, HERE), Ok(Record::Held));
    }

    #[test]
    fn another_history_is_foreign_but_its_holds_count() {
        let elsewhere = Stamp(*b"history2");
        assert_eq!(decode(RESERVED, elsewhere), Err(Reason::Foreign));
        assert_eq!(decode(FILLED, elsewhere), Err(Reason::Foreign));
        assert_eq!(decode(HELD, elsewhere), Ok(Record::Held));
        assert!(decode(FILLED, Stamp::ANY).is_ok());
    }

    #[test]
    fn a_newer_format_is_unknown_but_its_holds_count() {
        let newer = |record: &[u8]| [b"\xc1\x02", &record[2..]].concat();
        assert_eq!(decode(&newer(FILLED), HERE), Err(Reason::UnknownFormat));
        assert_eq!(decode(&newer(HELD), HERE), Ok(Record::Held));
    }

    #[test]
    fn every_truncation_is_corrupt() {
        for record in [RESERVED, FILLED, HELD] {
            for len in 0..record.len() {
                assert_eq!(decode(&record[..len], HERE), Err(Reason::Corrupt));
            }
        }
    }
}
