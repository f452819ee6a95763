use std::fmt;

use crate::fields::{self, Kind, Unread};
use crate::{Error, Single};

/// One value with its version and its metadata. With no metadata it is a [`Single`] frame.
///
/// The kind of frame is what makes a release that knows no metadata miss on such a value, and the
/// version is where that release's scripts look for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Annotated<'a> {
    /// The version that the value was loaded under.
    pub version: u64,
    /// An encoded [`Metadata`](crate::internal::Metadata).
    pub metadata: &'a [u8],
    /// The encoded value.
    pub payload: &'a [u8],
}

impl<'a> Annotated<'a> {
    /// Writes the frame. Fails only for a part of 4 GiB or more.
    pub fn encode(&self) -> Result<Vec<u8>, Error> {
        if self.metadata.is_empty() {
            return Single::new(self.version, self.payload).encode();
        }
        let len = fields::value_len(self.metadata) + size_of::<u32>() + self.payload.len();
        let mut frame = fields::begin(Kind::Annotated, len);
        fields::put_value(&mut frame, self.version, self.metadata)?;
        fields::put_bytes(&mut frame, self.payload)?;
        Ok(frame)
    }

    /// Reads a frame of either kind that fills `bytes` exactly.
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Error> {
        let Ok(mut reader) = Unread::open(bytes, Kind::Annotated) else {
            let Single { version, payload } = Single::decode(bytes)?;
            return Ok(Self { version, metadata: &[], payload });
        };
        let (version, metadata) = reader.value()?;
        let payload = reader.bytes()?;
        reader.finish()?;
        if metadata.is_empty() {
            Err(Error::Truncated)
        } else {
            Ok(Self { version, metadata, payload })
        }
    }
}

impl fmt::Debug for Annotated<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Annotated").field("version", &self.version).finish_non_exhaustive()
    }
}
