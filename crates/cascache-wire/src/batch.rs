use std::{fmt, iter};

use crate::Error;
use crate::fields::{self, Kind, Unread};

/// One key of a [`Batch`], with its value and version.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member<'a> {
    /// The key, without its namespace.
    pub key: &'a str,
    /// The version that the value was loaded under.
    pub version: u64,
    /// The encoded value.
    pub payload: &'a [u8],
}

impl<'a> Member<'a> {
    /// A member for `key`, whose `payload` was loaded under `version`.
    pub fn new(key: &'a str, version: u64, payload: &'a [u8]) -> Self {
        Self { key, version, payload }
    }

    fn read(reader: &mut Unread<'a>) -> Result<Self, Error> {
        let key = reader.text()?;
        let (version, payload) = reader.value()?;
        Ok(Self { key, version, payload })
    }

    fn encoded_len(&self) -> usize {
        size_of::<u16>() + self.key.len() + fields::value_len(self.payload)
    }
}

/// A validated frame of several values, each under a version of its own.
///
/// ```
/// use cascache_wire::{Batch, Member};
///
/// let bytes = Batch::encode(&[Member::new("a", 1, b"x"), Member::new("bc", 258, b"")])?;
/// let keys: Vec<_> = Batch::decode(&bytes)?.members().map(|member| member.key).collect();
/// assert_eq!(keys, ["a", "bc"]);
/// # Ok::<(), cascache_wire::Error>(())
/// ```
#[derive(Clone, Copy)]
pub struct Batch<'a> {
    members: Unread<'a>,
}

impl<'a> Batch<'a> {
    /// Writes a frame of `members`, in the order given.
    pub fn encode(members: &[Member<'_>]) -> Result<Vec<u8>, Error> {
        let count = u32::try_from(members.len()).map_err(|_| Error::TooLarge)?;
        let members_len: usize = members.iter().map(Member::encoded_len).sum();
        let mut frame = fields::begin(Kind::Batch, size_of::<u32>() + members_len);
        frame.extend(count.to_be_bytes());
        for member in members {
            fields::put_text(&mut frame, member.key)?;
            fields::put_value(&mut frame, member.version, member.payload)?;
        }
        Ok(frame)
    }

    /// Validates a whole frame that fills `bytes` exactly.
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Error> {
        let mut reader = Unread::open(bytes, Kind::Batch)?;
        let count = u32::from_be_bytes(reader.array()?);
        let members = reader;
        for _ in 0..count {
            Member::read(&mut reader)?;
        }
        reader.finish()?;
        Ok(Self { members })
    }

    /// The members, in the order they were written.
    pub fn members(&self) -> impl Iterator<Item = Member<'a>> + use<'a> {
        let mut reader = self.members;
        // The frame is valid, so the only read that fails is the one past its end.
        iter::from_fn(move || Member::read(&mut reader).ok())
    }
}

impl fmt::Debug for Member<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Member")
            .field("key", &self.key)
            .field("version", &self.version)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for Batch<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.members()).finish()
    }
}
