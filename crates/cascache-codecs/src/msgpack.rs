use cascache_core::{Bytes, Codec, Error};
use rmp_serde::Deserializer;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use crate::redact::{cannot_decode, cannot_encode};

const MAX_DEPTH: usize = 128;

/// MessagePack, through `rmp-serde`, nested up to 128 deep.
///
/// Fields go by name, so skipping or reordering them cannot shift the others.
#[derive(Debug, Clone, Copy, Default)]
pub struct MessagePack;

impl<V: Serialize + DeserializeOwned> Codec<V> for MessagePack {
    fn encode(&self, value: &V) -> Result<Vec<u8>, Error> {
        rmp_serde::to_vec_named(value)
            .map_err(|_| cannot_encode::<V>("MessagePack", "its `Serialize` failed"))
    }

    fn decode(&self, bytes: Bytes) -> Result<V, Error> {
        let refused = |message: &str| cannot_decode::<V>("MessagePack", message);
        if !is_one_shallow_value(&bytes) {
            return Err(refused(""));
        }
        rmp_serde::from_slice(&bytes).map_err(|error| refused(&error.to_string()))
    }
}

/// rmp-serde ignores trailing bytes, and a recursive enum escapes its depth limit and overflows the
/// stack. Read with no type, that enum is nested maps, to which the limit applies.
fn is_one_shallow_value(mut bytes: &[u8]) -> bool {
    let mut reader = Deserializer::new(&mut bytes);
    reader.set_max_depth(MAX_DEPTH);
    IgnoredAny::deserialize(&mut reader).is_ok() && bytes.is_empty()
}
