//! What a value is stored with, besides its version.
//!
//! ```text
//! plain    nothing for schema 0;  or  schema u32
//! derived  schema u32 | count u16 | count x ( length u16 | namespace | length u16 | key | version u64 )
//! ```
//!
//! An entry with an empty namespace is no source but a [`Note`]: its key says which, and its number
//! stands in place of the version. A release that knows no notes takes one for a source that it
//! cannot check, and so misses quietly.

use std::iter;

use crate::Error;
use crate::fields::{self, Unread};

/// Where the sources of a derived value begin.
const SOURCES_OFFSET: usize = size_of::<u32>() + size_of::<u16>();

/// What valid metadata says of its value.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Metadata {
    /// The schema number of the cache that stored it.
    pub schema: u32,
    /// Whether it has a list of sources, even an empty one.
    pub has_sources: bool,
}

/// A key that a value was derived from, and the version that it had.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Source<'a> {
    /// The namespace of its cache.
    pub namespace: &'a str,
    /// The key.
    pub key: &'a str,
    /// The version.
    pub version: u64,
}

/// A number that a derived value carries among its sources.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Note {
    /// The digest of the sources that its cache had declared.
    Declaration,
    /// The longest TTL, in milliseconds, of a value that is derived from it.
    LongestTtl,
}

impl Note {
    /// The entry that carries `number`.
    pub fn entry(self, number: u64) -> Source<'static> {
        Source { namespace: "", key: self.key(), version: number }
    }

    /// Its number in metadata that is known to be valid. Notes come before the sources.
    pub fn find_in(self, metadata: &[u8]) -> Option<u64> {
        let mut notes = Metadata::entries_in(metadata).take_while(Source::is_note);
        notes.find(|note| note.key == self.key()).map(|note| note.version)
    }

    fn key(self) -> &'static str {
        match self {
            Self::Declaration => "d",
            Self::LongestTtl => "t",
        }
    }
}

impl Metadata {
    /// The metadata of a value with no list of sources.
    pub fn encode_plain(schema: u32) -> Vec<u8> {
        if schema == 0 { Vec::new() } else { schema.to_be_bytes().into() }
    }

    /// The metadata of a derived value, from its notes and then its sources.
    pub fn encode_derived<'a>(
        schema: u32,
        sources: impl Iterator<Item = Source<'a>> + Clone,
    ) -> Result<Vec<u8>, Error> {
        let count = u16::try_from(sources.clone().count()).map_err(|_| Error::TooLarge)?;
        let mut bytes = [&schema.to_be_bytes()[..], &count.to_be_bytes()].concat();
        for source in sources {
            fields::put_text(&mut bytes, source.namespace)?;
            fields::put_text(&mut bytes, source.key)?;
            bytes.extend(source.version.to_be_bytes());
        }
        Ok(bytes)
    }

    /// Validates metadata that fills `bytes` exactly.
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        if bytes.is_empty() {
            return Ok(Self::default());
        }
        let mut reader = Unread::new(bytes);
        let schema = u32::from_be_bytes(reader.array()?);
        let has_sources = reader.finish().is_err();
        if has_sources {
            for _ in 0..u16::from_be_bytes(reader.array()?) {
                Source::read(&mut reader)?;
            }
        }
        reader.finish().map(|()| Self { schema, has_sources })
    }

    /// The sources in metadata that is known to be valid.
    #[inline]
    pub fn sources_in(bytes: &[u8]) -> impl Iterator<Item = Source<'_>> + Clone {
        Self::entries_in(bytes).skip_while(Source::is_note)
    }

    /// The same with the notes.
    #[inline]
    pub fn entries_in(bytes: &[u8]) -> impl Iterator<Item = Source<'_>> + Clone {
        let mut reader = Unread::new(bytes.get(SOURCES_OFFSET..).unwrap_or_default());
        iter::from_fn(move || Source::read(&mut reader).ok())
    }
}

impl<'a> Source<'a> {
    #[inline]
    fn is_note(&self) -> bool {
        self.namespace.is_empty()
    }

    #[inline]
    fn read(reader: &mut Unread<'a>) -> Result<Self, Error> {
        Ok(Self {
            namespace: reader.text()?,
            key: reader.text()?,
            version: u64::from_be_bytes(reader.array()?),
        })
    }
}
