//! Files as people save them. The tool and the crates that connect all read such files.

mod pem;

pub use self::pem::{PemKind, tidy_pem};

/// The text in `bytes`: UTF-8, or UTF-16 with a byte order mark, as Windows writes it. A mark in UTF-8
/// stays. `None` if it is neither.
pub fn decode_text(bytes: Vec<u8>) -> Option<String> {
    let (units, unit): (_, fn([u8; 2]) -> u16) = match &bytes[..] {
        [0xff, 0xfe, units @ ..] => (units, u16::from_le_bytes),
        [0xfe, 0xff, units @ ..] => (units, u16::from_be_bytes),
        _ => return String::from_utf8(bytes).ok(),
    };
    let (units, []) = units.as_chunks() else { return None };
    char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}
