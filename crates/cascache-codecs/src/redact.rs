//! Errors for the serde codecs. Serde's own messages quote the data, so only the parts that
//! describe the type are passed on.

use std::any::type_name;

use cascache_core::{Error, ErrorKind};

/// The messages of serde that end in what the type expected.
const MISMATCHES: [&str; 5] =
    ["invalid type", "invalid value", "invalid length", "unknown variant", "unknown field"];

pub(crate) fn cannot_encode<V>(format: &str, hint: &str) -> Error {
    let message = format!("cannot encode a `{}` as {format}: {hint}", type_name::<V>());
    Error::new(ErrorKind::Codec, message)
}

pub(crate) fn cannot_decode<V>(format: &str, serde_message: &str) -> Error {
    let mismatch = MISMATCHES.iter().find(|prefix| serde_message.starts_with(*prefix));
    let detail = match (mismatch, serde_message.rsplit_once(", expected ")) {
        (Some(mismatch), Some((_, expected))) => format!("{mismatch}, expected {expected}"),
        _ if serde_message.starts_with("missing field") => serde_message.to_owned(),
        _ => "the bytes do not fit".to_owned(),
    };
    let message = format!(
        "cannot decode {format} as a `{}`: {detail}; if this persists, check that every process \
         uses the same type and codec in this namespace",
        type_name::<V>()
    );
    Error::new(ErrorKind::Codec, message)
}
