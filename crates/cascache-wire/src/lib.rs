//! The frames in which cascache stores a value beside the version it was loaded under.
//!
//! ```
//! use cascache_wire::Single;
//!
//! let bytes = Single::new(7, b"hi").encode()?;
//! let frame = Single::decode(&bytes)?;
//! assert_eq!((frame.version, frame.payload), (7, &b"hi"[..]));
//! # Ok::<(), cascache_wire::Error>(())
//! ```
//!
//! Frames are big-endian and fill their buffer exactly:
//!
//! ```text
//! single  "CASC" | 0x01 | 0x01 | version u64 | length u32 | payload
//! batch   "CASC" | 0x01 | 0x02 | count u32 | count x ( key length u16 | key | version u64 | length u32 | payload )
//! ```
//!
//! Decoding borrows from the buffer and allocates nothing. This crate has no features.

mod annotated;
mod batch;
mod fields;
mod metadata;
mod single;

pub use batch::{Batch, Member};
pub use single::Single;

/// Shared by the cascache crates, which are pinned to each other. Not part of the API.
#[doc(hidden)]
pub mod internal {
    pub use crate::annotated::Annotated;
    pub use crate::metadata::{Metadata, Note, Source};
}

/// Why bytes are not a frame, or why a frame cannot be written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A field, count or length reaches past the end of the buffer.
    #[error("the frame is truncated")]
    Truncated,
    /// The buffer goes on after the frame.
    #[error("bytes follow the end of the frame")]
    TrailingBytes,
    /// The buffer does not begin with `CASC`.
    #[error("the bytes are not a cascache frame")]
    Magic,
    /// The frame is of a format that this release does not know.
    #[error("frame format {0} is unknown to this release")]
    Format(u8),
    /// The frame is of another kind than the one asked for.
    #[error("frame kind {0} is not the kind expected")]
    Kind(u8),
    /// A member's key is not UTF-8.
    #[error("a key in the frame is not UTF-8")]
    KeyEncoding,
    /// A key, a payload or the member count does not fit its length field.
    #[error("a frame holds keys of up to 65,535 bytes, and payloads and counts below 2^32")]
    TooLarge,
}
