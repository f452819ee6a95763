use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::format::{Format, Style, Unreadable, codec};

/// JSON, through `serde_json`, nested up to 127 deep. Floats come back exactly; NaN and the
/// infinities are errors.
#[derive(Debug, Clone, Copy, Default)]
pub struct Json;

codec!(Json);

impl Format for Json {
    const NAME: &str = "JSON";
    const STYLE: Style = Style::Text;
    const MAY_HOLD_NULL: fn(&[u8]) -> bool =
        |json| str::from_utf8(json).is_ok_and(|json| json.contains("null"));

    fn write(value: &impl Serialize) -> Result<Vec<u8>, &'static str> {
        serde_json::to_vec(value).or(Err(
            "a map key is not a string, or `Serialize` failed; try `MessagePack` or `Cbor`",
        ))
    }

    fn read<V: DeserializeOwned>(bytes: &[u8]) -> Result<V, Unreadable> {
        serde_json::from_slice(bytes).map_err(|error| match error.to_string() {
            message if message.starts_with("recursion limit") => Unreadable::too_deep(127),
            message => Unreadable::of_serde(&message),
        })
    }
}
