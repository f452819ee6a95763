use cascache_core::{Bytes, Codec, Error};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::finite;
use crate::redact::{cannot_decode, cannot_encode};

/// JSON, through `serde_json`. Floats come back exactly; NaN and the infinities are errors.
///
/// As in the other serde formats, `Some(None)` and `Some(())` come back as `None`.
#[derive(Debug, Clone, Copy, Default)]
pub struct Json;

impl<V: Serialize + DeserializeOwned> Codec<V> for Json {
    fn encode(&self, value: &V) -> Result<Vec<u8>, Error> {
        let refused = |hint| cannot_encode::<V>("JSON", hint);
        let json = serde_json::to_vec(value).map_err(|_| {
            refused("a map key is not a string, or `Serialize` failed; try `MessagePack` or `Cbor`")
        })?;
        // serde_json writes such floats as null, which an `Option<f64>` would read back as `None`.
        if str::from_utf8(&json).is_ok_and(|json| json.contains("null")) && !finite::check(value) {
            return Err(refused("it holds NaN or an infinity; try `MessagePack` or `Cbor`"));
        }
        Ok(json)
    }

    fn decode(&self, bytes: Bytes) -> Result<V, Error> {
        serde_json::from_slice(&bytes)
            .map_err(|error| cannot_decode::<V>("JSON", &error.to_string()))
    }
}
