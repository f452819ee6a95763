use ciborium::de::Error;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::format::{Format, Style, Unreadable, codec};

/// CBOR, through `ciborium`, nested up to 256 deep.
#[derive(Debug, Clone, Copy, Default)]
pub struct Cbor;

codec!(Cbor);

impl Format for Cbor {
    const NAME: &str = "CBOR";
    const STYLE: Style = Style::Binary;
    const MAY_HOLD_NULL: fn(&[u8]) -> bool = |bytes| bytes.contains(&0xf6);

    fn write(value: &impl Serialize) -> Result<Vec<u8>, &'static str> {
        let mut bytes = Vec::with_capacity(128);
        ciborium::into_writer(value, &mut bytes).or(Err("its `Serialize` failed"))?;
        Ok(bytes)
    }

    fn read<V: DeserializeOwned>(mut bytes: &[u8]) -> Result<V, Unreadable> {
        // A string that a type borrows while it parses must fit the scratch buffer.
        let mut scratch = vec![0; bytes.len()];
        match ciborium::de::from_reader_with_buffer(&mut bytes, &mut scratch) {
            Ok(value) if bytes.is_empty() => Ok(value),
            Err(Error::Semantic(_, message)) => Err(Unreadable::of_serde(&message)),
            Err(Error::RecursionLimitExceeded) => Err(Unreadable::too_deep(256)),
            _ => Err(Unreadable::misfit()),
        }
    }
}
