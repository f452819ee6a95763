use std::fmt;

use crate::Error;
use crate::fields::{self, Kind, Unread};

/// One value and its version.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Single<'a> {
    /// The version that the value was loaded under.
    pub version: u64,
    /// The encoded value.
    pub payload: &'a [u8],
}

impl<'a> Single<'a> {
    /// A frame for `payload`, loaded under `version`.
    pub fn new(version: u64, payload: &'a [u8]) -> Self {
        Self { version, payload }
    }

    /// Writes the frame. Fails only for a payload of 4 GiB or more.
    pub fn encode(&self) -> Result<Vec<u8>, Error> {
        let mut frame = fields::begin(Kind::Single, fields::value_len(self.payload));
        fields::put_value(&mut frame, self.version, self.payload)?;
        Ok(frame)
    }

    /// Reads a frame that fills `bytes` exactly.
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Error> {
        let mut reader = Unread::open(bytes, Kind::Single)?;
        let (version, payload) = reader.value()?;
        reader.finish()?;
        Ok(Self { version, payload })
    }
}

impl fmt::Debug for Single<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Single").field("version", &self.version).finish_non_exhaustive()
    }
}
