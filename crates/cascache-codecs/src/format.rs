//! What the serde codecs have in common.
//!
//! Serde can write values that it cannot read back, or reads back as something else. Each value is
//! therefore decoded once when it is encoded, where the error can name the true cause.

use std::any::type_name;

use cascache_core::{Error, ErrorKind};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::probe::Probe;

/// The messages of serde that end in what the type expected.
const MISMATCHES: [&str; 5] =
    ["invalid type", "invalid value", "invalid length", "unknown variant", "unknown field"];

pub(crate) trait Format {
    const NAME: &str;
    const STYLE: Style;
    /// Whether these bytes may hold a null.
    const MAY_HOLD_NULL: fn(&[u8]) -> bool;

    /// Fails with a hint.
    fn write(value: &impl Serialize) -> Result<Vec<u8>, &'static str>;

    fn read<V: DeserializeOwned>(bytes: &[u8]) -> Result<V, Unreadable>;
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[allow(dead_code, reason = "a build may have formats of one style only")]
pub(crate) enum Style {
    /// It has no NaN and no infinities.
    Text,
    Binary,
}

/// Why bytes are not a value, in words that quote no data.
pub(crate) struct Unreadable(String);

impl Unreadable {
    pub(crate) fn misfit() -> Self {
        Self("the bytes do not fit".into())
    }

    pub(crate) fn too_deep(limit: usize) -> Self {
        Self(format!("it is nested more than {limit} deep"))
    }

    /// Serde's own messages quote the data, so only the parts that describe the type are kept.
    pub(crate) fn of_serde(message: &str) -> Self {
        let mismatch = MISMATCHES.iter().find(|prefix| message.starts_with(*prefix));
        match (mismatch, message.rsplit_once(", expected ")) {
            (Some(mismatch), Some((_, expected))) => {
                Self(format!("{mismatch}, expected {expected}"))
            }
            _ if message.starts_with("missing field") => Self(message.to_owned()),
            _ => Self::misfit(),
        }
    }
}

pub(crate) fn encode<F: Format, V: Serialize + DeserializeOwned>(
    value: &V,
) -> Result<Vec<u8>, Error> {
    let refuse = |why: &str| {
        let message = format!("cannot encode a `{}` as {}: {why}", type_name::<V>(), F::NAME);
        Error::new(ErrorKind::Codec, message)
    };
    let probe = if F::STYLE == Style::Text { Probe::of_text } else { Probe::of_binary };
    let bytes = F::write(value).map_err(refuse)?;
    let before = (F::MAY_HOLD_NULL)(&bytes).then(|| probe(value));
    if F::STYLE == Style::Text && before.as_ref().is_some_and(|it| it.non_finite_floats > 0) {
        return Err(refuse("it holds NaN or an infinity; try `MessagePack` or `Cbor`"));
    }
    let copy = F::read(&bytes).map_err(|Unreadable(why)| {
        let hint = match F::STYLE {
            Style::Text => "",
            Style::Binary => {
                "; inside a tagged, untagged or flattened type, serde reads an `IpAddr` or a `Uuid` \
                 only from `Json`"
            }
        };
        refuse(&format!("it would not read back ({why}){hint}"))
    })?;
    let at_risk = before.map_or(0, |probe| probe.somes_of_nothing);
    if at_risk > 0 && probe(&copy).somes_of_nothing < at_risk {
        return Err(refuse(
            "it holds a `Some(None)` or `Some(())`, which would read back as `None`",
        ));
    }
    Ok(bytes)
}

pub(crate) fn decode<F: Format, V: DeserializeOwned>(bytes: &[u8]) -> Result<V, Error> {
    F::read(bytes).map_err(|Unreadable(why)| {
        let message = format!(
            "cannot decode {} as a `{}`: {why}; if this persists, check that every process uses \
             the same type and codec in this namespace",
            F::NAME,
            type_name::<V>()
        );
        Error::new(ErrorKind::Codec, message)
    })
}

/// Makes a [`Format`] a codec.
macro_rules! codec {
    ($format:ty) => {
        impl<V: serde::Serialize + serde::de::DeserializeOwned> cascache_core::Codec<V>
            for $format
        {
            fn encode(&self, value: &V) -> Result<Vec<u8>, cascache_core::Error> {
                crate::format::encode::<Self, V>(value)
            }

            fn decode(&self, bytes: cascache_core::Bytes) -> Result<V, cascache_core::Error> {
                crate::format::decode::<Self, V>(&bytes)
            }
        }
    };
}
pub(crate) use codec;
