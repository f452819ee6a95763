use cascache_core::{Bytes, Codec, Error};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::redact::{cannot_decode, cannot_encode};

/// CBOR, through `ciborium`.
#[derive(Debug, Clone, Copy, Default)]
pub struct Cbor;

impl<V: Serialize + DeserializeOwned> Codec<V> for Cbor {
    fn encode(&self, value: &V) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::with_capacity(128);
        ciborium::into_writer(value, &mut bytes)
            .map_err(|_| cannot_encode::<V>("CBOR", "its `Serialize` failed"))?;
        Ok(bytes)
    }

    fn decode(&self, bytes: Bytes) -> Result<V, Error> {
        // A string that a type borrows while it parses must fit the scratch buffer.
        let mut scratch = vec![0; bytes.len()];
        let mut unread = &bytes[..];
        match ciborium::de::from_reader_with_buffer(&mut unread, &mut scratch) {
            Ok(value) if unread.is_empty() => Ok(value),
            Err(ciborium::de::Error::Semantic(_, message)) => {
                Err(cannot_decode::<V>("CBOR", &message))
            }
            _ => Err(cannot_decode::<V>("CBOR", "")),
        }
    }
}
