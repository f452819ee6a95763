//! The codecs, and the traps of the libraries under them.

use std::collections::BTreeMap;
use std::fmt;

use cascache::codec::{Cbor, Compressed, Json, MessagePack, Protobuf, Raw, SizeLimit, Utf8};
use cascache::{Bytes, Codec, ErrorKind};
use cascache_testkit::conformance;
use serde::de::{Deserializer, Visitor};
use serde::{Deserialize, Serialize};

use crate::rig::assert_says;

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
struct User {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    nickname: Option<String>,
    name: String,
    score: Option<f64>,
    roles: BTreeMap<String, Vec<u64>>,
}

fn users() -> [User; 2] {
    let roles = BTreeMap::from([("admin".into(), vec![u64::MAX])]);
    let skips_its_first_field =
        User { nickname: None, name: "Ada".repeat(99), score: Some(0.1 + 0.2), roles };
    [skips_its_first_field, User { nickname: Some("null".into()), ..User::default() }]
}

#[derive(Clone, PartialEq, prost::Message)]
struct Price {
    #[prost(uint64, tag = "1")]
    cents: u64,
    #[prost(bytes = "bytes", tag = "2")]
    note: Bytes,
}

fn decode<V>(codec: impl Codec<V>, bytes: impl Into<Bytes>) -> Result<V, cascache::Error> {
    codec.decode(bytes.into())
}

#[test]
fn every_codec_conforms() {
    conformance::codec(&Json, &users());
    conformance::codec(&MessagePack, &users());
    conformance::codec(&Cbor, &users());
    conformance::codec(&Compressed::new(SizeLimit::new(Json, 1_000)), &users());
    conformance::codec(&Protobuf, &[Price::default(), Price { cents: 3, note: "tea".into() }]);
    conformance::codec(&Raw, &[Bytes::new(), Bytes::from_static(b"\xff\0")]);
    conformance::codec(&Raw, &[vec![0xff_u8]]);
    conformance::codec(&Utf8, &[String::new(), "ключ".into()]);
}

fn check_serde_codec(codec: impl Codec<User> + Codec<u32> + Codec<String> + Copy) {
    let trailing = [codec.encode(&users()[0]).unwrap(), vec![1]].concat();
    assert_says(decode::<User>(codec, trailing), ErrorKind::Codec, "User");

    let error =
        decode::<u32>(codec, codec.encode(&String::from("hunter2, expected secret")).unwrap())
            .unwrap_err();
    let told = format!("{error} {error:?} {:?}", std::error::Error::source(&error));
    assert!(
        told.contains("`u32`") && !told.contains("hunter2") && !told.contains("secret"),
        "{told}"
    );
}

#[test]
fn trailing_bytes_are_errors_and_errors_quote_no_value() {
    check_serde_codec(Json);
    check_serde_codec(MessagePack);
    check_serde_codec(Cbor);
    assert_says(decode::<User>(Json, "{}"), ErrorKind::Codec, "missing field `name`");
}

#[test]
fn json_refuses_floats_that_it_would_turn_into_null() {
    for score in [f64::NAN, f64::INFINITY] {
        let nested = vec![(1, User { score: Some(score), ..User::default() })];
        assert_says(Json.encode(&nested), ErrorKind::Codec, "NaN");
    }
}

#[test]
fn endless_nesting_is_an_error() {
    #[derive(Serialize, Deserialize)]
    enum Chain {
        N(Box<Chain>),
    }
    assert!(decode::<Chain>(MessagePack, b"\x81\xa1N".repeat(500_000)).is_err());
    assert!(decode::<Chain>(Cbor, b"\xa1\x61N".repeat(500_000)).is_err());
    assert!(decode::<Chain>(Json, "{\"N\":".repeat(500_000)).is_err());
}

#[test]
fn cbor_lends_out_long_strings() {
    #[derive(Debug, PartialEq, Serialize)]
    struct Parsed(String);

    impl Visitor<'_> for Parsed {
        type Value = Self;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("text")
        }

        fn visit_str<E>(self, text: &str) -> Result<Self, E> {
            Ok(Self(text.into()))
        }
    }

    impl<'de> Deserialize<'de> for Parsed {
        fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
            deserializer.deserialize_str(Self(String::new()))
        }
    }
    conformance::codec(&Cbor, &[Parsed("x".repeat(10_000))]);
}

#[test]
fn decorators_keep_to_their_limits() {
    let text = "a".repeat(1_000);
    assert_says(SizeLimit::new(Utf8, 999).encode(&text), ErrorKind::ValueTooLarge, "999");
    assert_says(
        decode::<String>(SizeLimit::new(Utf8, 999), text.clone()),
        ErrorKind::ValueTooLarge,
        "999",
    );

    let small = Compressed::new(Utf8).encode(&text).unwrap();
    let limited = Compressed::new(Utf8).max_expanded_size(999);
    assert!(small.len() < 50);
    assert_says(limited.encode(&text), ErrorKind::ValueTooLarge, "max_expanded_size");
    assert_says(decode::<String>(limited, small), ErrorKind::ValueTooLarge, "max_expanded_size");
}

#[test]
fn golden_bytes_of_compression() {
    assert_eq!(Compressed::new(Utf8).encode(&String::from("hi")).unwrap(), b"\0hi");
    let block = b"\x01\0\0\0\x19\x1ea\x01\0\x60aaaaaa";
    assert_eq!(decode::<String>(Compressed::new(Utf8), &block[..]).unwrap(), "a".repeat(25));
}

fn check_refusals<C>(codec: C, depth: usize)
where
    C: Copy + Codec<Vec<Option<Option<u8>>>> + Codec<Option<()>> + Codec<Nested> + Codec<Patch>,
{
    conformance::codec(&codec, &[vec![None, Some(Some(1))]]);
    assert_says(codec.encode(&vec![Some(None)]), ErrorKind::Codec, "`Some(None)`");
    assert_says(codec.encode(&Some(())), ErrorKind::Codec, "would read back as `None`");
    conformance::codec(&codec, &[Patch { limit: Some(None) }]);
    let nested = (0..depth).fold(Nested(Vec::new()), |inner, _| Nested(vec![inner]));
    assert_says(codec.encode(&nested), ErrorKind::Codec, "nested more than");
}

#[derive(Serialize, Deserialize)]
struct Nested(Vec<Nested>);

/// Its own decoder keeps what serde's would lose.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Patch {
    #[serde(deserialize_with = "present")]
    limit: Option<Option<u8>>,
}

fn present<'de, D: Deserializer<'de>>(field: D) -> Result<Option<Option<u8>>, D::Error> {
    Option::deserialize(field).map(Some)
}

#[test]
fn a_value_that_would_not_read_back_is_refused_with_the_cause() {
    check_refusals(Json, 200);
    check_refusals(MessagePack, 200);
    check_refusals(Cbor, 300);

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Peer {
        Known { address: std::net::IpAddr },
    }
    let peer = Peer::Known { address: [10, 0, 0, 1].into() };
    for refusal in [MessagePack.encode(&peer), Cbor.encode(&peer)] {
        assert_says(refusal, ErrorKind::Codec, "`IpAddr`");
    }
    conformance::codec(&Json, &[peer]);

    #[derive(Clone, PartialEq, prost::Message)]
    struct Chain {
        #[prost(message, optional, boxed, tag = "1")]
        next: Option<Box<Chain>>,
    }
    let chain = (0..200).fold(Chain::default(), |next, _| Chain { next: Some(next.into()) });
    assert_says(Protobuf.encode(&chain), ErrorKind::Codec, "recursion limit");
}
