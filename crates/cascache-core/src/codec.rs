use bytes::Bytes;

use crate::Error;

/// Turns values into bytes and back.
///
/// # Contract
///
/// - `decode(encode(value))` is equal to `value`. A value that would not survive is an error,
///   or an exception that the codec documents.
/// - `decode` takes any bytes without panicking, since a store may hold garbage or another type.
///   The cache turns its error into a miss.
/// - Errors do not quote the value.
///
/// `cascache_testkit::conformance::codec` checks this.
///
/// ```
/// use cascache::{Bytes, Codec, Error, ErrorKind};
///
/// struct BigEndian;
///
/// impl Codec<u64> for BigEndian {
///     fn encode(&self, value: &u64) -> Result<Vec<u8>, Error> {
///         Ok(value.to_be_bytes().into())
///     }
///
///     fn decode(&self, bytes: Bytes) -> Result<u64, Error> {
///         let wrong_size = |_| Error::new(ErrorKind::Codec, "a number has eight bytes");
///         bytes[..].try_into().map(u64::from_be_bytes).map_err(wrong_size)
///     }
/// }
///
/// assert_eq!(BigEndian.decode(BigEndian.encode(&7)?.into())?, 7);
/// # Ok::<(), Error>(())
/// ```
#[diagnostic::on_unimplemented(
    message = "the codec `{Self}` cannot store a `{V}`",
    note = "`Json`, `MessagePack` and `Cbor` need `Serialize + DeserializeOwned`; `Protobuf` needs `prost::Message + Default`",
    note = "an `Arc<T>` has those only with the `rc` feature of serde",
    note = "`Utf8` stores a `String`, and `Raw` stores `Bytes` or `Vec<u8>`"
)]
pub trait Codec<V>: Send + Sync + 'static {
    /// Encodes `value`.
    fn encode(&self, value: &V) -> Result<Vec<u8>, Error>;

    /// Decodes all of `bytes`.
    fn decode(&self, bytes: Bytes) -> Result<V, Error>;
}
