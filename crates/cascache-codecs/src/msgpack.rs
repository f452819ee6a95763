use rmp_serde::Deserializer;
use rmp_serde::decode::Error;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use crate::format::{Format, Style, Unreadable, codec};

const MAX_DEPTH: usize = 128;

/// MessagePack, through `rmp-serde`, nested up to 128 deep.
///
/// Fields go by name, so skipping or reordering them cannot shift the others.
#[derive(Debug, Clone, Copy, Default)]
pub struct MessagePack;

codec!(MessagePack);

impl Format for MessagePack {
    const NAME: &str = "MessagePack";
    const STYLE: Style = Style::Binary;
    const MAY_HOLD_NULL: fn(&[u8]) -> bool = |bytes| bytes.contains(&0xc0);

    fn write(value: &impl Serialize) -> Result<Vec<u8>, &'static str> {
        rmp_serde::to_vec_named(value).or(Err("its `Serialize` failed"))
    }

    fn read<V: DeserializeOwned>(bytes: &[u8]) -> Result<V, Unreadable> {
        check_one_shallow_value(bytes)?;
        rmp_serde::from_slice(bytes).map_err(|error| Unreadable::of_serde(&error.to_string()))
    }
}

/// rmp-serde ignores trailing bytes, and a recursive enum escapes its depth limit and overflows the
/// stack. Read with no type, that enum is nested maps, to which the limit applies.
fn check_one_shallow_value(mut bytes: &[u8]) -> Result<(), Unreadable> {
    let mut reader = Deserializer::new(&mut bytes);
    reader.set_max_depth(MAX_DEPTH);
    match IgnoredAny::deserialize(&mut reader) {
        Ok(_) if bytes.is_empty() => Ok(()),
        Err(Error::DepthLimitExceeded) => Err(Unreadable::too_deep(MAX_DEPTH)),
        _ => Err(Unreadable::misfit()),
    }
}
