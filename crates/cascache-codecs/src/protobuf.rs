use std::any::type_name;

use cascache_core::{Bytes, Codec, Error, ErrorKind};

/// Protocol Buffers, for messages of `prost` 0.14. `Bytes` fields are decoded without a copy, so one
/// that you keep for long also keeps the buffer it was read into.
///
/// Protobuf skips fields that it does not know and defaults those that are missing, so the bytes
/// of another message type may well decode. Give an incompatible type a new
/// [schema number](cascache_core::Builder::schema).
#[derive(Debug, Clone, Copy, Default)]
pub struct Protobuf;

impl<V: prost::Message + Default> Codec<V> for Protobuf {
    fn encode(&self, value: &V) -> Result<Vec<u8>, Error> {
        let bytes = value.encode_to_vec();
        // prost writes messages of any depth, but reads only 100 levels.
        V::decode(&bytes[..]).map_err(|error| {
            let message =
                format!("cannot encode a `{}`: it would not read back ({error})", type_name::<V>());
            Error::new(ErrorKind::Codec, message)
        })?;
        Ok(bytes)
    }

    fn decode(&self, bytes: Bytes) -> Result<V, Error> {
        V::decode(bytes).map_err(|error| {
            Error::new(ErrorKind::Codec, format!("cannot decode a `{}`: {error}", type_name::<V>()))
        })
    }
}
