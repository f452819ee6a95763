//! [`Codec`](cascache_core::Codec)s for cascache, each behind a feature.
//!
//! ```
//! # #[cfg(feature = "json")] {
//! use cascache::codec::Json;
//! use cascache::Codec;
//!
//! let bytes = Json.encode(&vec![1, 2])?;
//! let numbers: Vec<u8> = Json.decode(bytes.into())?;
//! assert_eq!(numbers, [1, 2]);
//! # }
//! # Ok::<(), cascache::Error>(())
//! ```
//!
//! | Feature | Codec | Stores |
//! |---|---|---|
//! | `json` | `Json` | serde types |
//! | `msgpack` | `MessagePack` | serde types, with named fields |
//! | `cbor` | `Cbor` | serde types |
//! | `protobuf` | `Protobuf` | prost 0.14 messages |
//! | `raw` | `Raw` | `Bytes` and `Vec<u8>` |
//! | `utf8` | `Utf8` | `String` |
//! | `size-limit` | `SizeLimit` | what its inner codec does, up to a size |
//! | `compression` | `Compressed` | what its inner codec does, in LZ4 |
//!
//! None is on by default. The errors of these codecs never quote a value. They refuse to encode
//! one that would not read back, such as a `Some(None)` in a serde format or one nested too deep.

#![cfg_attr(docsrs, feature(doc_cfg))]

#[cfg(feature = "cbor")]
mod cbor;
#[cfg(feature = "compression")]
mod compressed;
#[cfg(any(feature = "json", feature = "msgpack", feature = "cbor"))]
mod format;
#[cfg(feature = "json")]
mod json;
#[cfg(feature = "msgpack")]
mod msgpack;
#[cfg(any(feature = "json", feature = "msgpack", feature = "cbor"))]
mod probe;
#[cfg(feature = "protobuf")]
mod protobuf;
#[cfg(feature = "raw")]
mod raw;
#[cfg(feature = "size-limit")]
mod size_limit;
#[cfg(feature = "utf8")]
mod utf8;

#[cfg(feature = "cbor")]
pub use cbor::Cbor;
#[cfg(feature = "compression")]
pub use compressed::Compressed;
#[cfg(feature = "json")]
pub use json::Json;
#[cfg(feature = "msgpack")]
pub use msgpack::MessagePack;
#[cfg(feature = "protobuf")]
pub use protobuf::Protobuf;
#[cfg(feature = "raw")]
pub use raw::Raw;
#[cfg(feature = "size-limit")]
pub use size_limit::SizeLimit;
#[cfg(feature = "utf8")]
pub use utf8::Utf8;
