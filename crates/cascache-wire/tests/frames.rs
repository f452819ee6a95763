//! Golden bytes, malformed frames and round-trip properties.

use cascache_wire::{Batch, Error, Member, Single};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const SINGLE: &str = "4341534301010000000000000007000000026869";
const BATCH: &str =
    "434153430102000000020001610000000000000001000000017800026263000000000000010200000000";

fn unhex(hex: &str) -> Vec<u8> {
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

fn patched(hex: &str, at: usize, byte: u8) -> Vec<u8> {
    let mut bytes = unhex(hex);
    bytes[at] = byte;
    bytes
}

#[test]
fn golden_bytes() {
    assert_eq!(Single::new(7, b"hi").encode().unwrap(), unhex(SINGLE));
    let members = [Member::new("a", 1, b"x"), Member::new("bc", 258, b"")];
    assert_eq!(Batch::encode(&members).unwrap(), unhex(BATCH));
}

#[test]
fn decoding_borrows_the_buffer() {
    let bytes = unhex(SINGLE);
    assert!(std::ptr::eq(Single::decode(&bytes).unwrap().payload, &bytes[18..]));
}

#[test]
fn every_truncation_is_an_error() {
    let single = unhex(SINGLE);
    let batch = unhex(BATCH);
    for len in 0..single.len() {
        assert_eq!(Single::decode(&single[..len]), Err(Error::Truncated));
    }
    for len in 0..batch.len() {
        assert_eq!(Batch::decode(&batch[..len]).unwrap_err(), Error::Truncated);
    }
}

#[test]
fn each_malformation_is_named() {
    assert_eq!(Single::decode(&patched(SINGLE, 0, b'X')), Err(Error::Magic));
    assert_eq!(Single::decode(&patched(SINGLE, 4, 2)), Err(Error::Format(2)));
    assert_eq!(Single::decode(&unhex(BATCH)), Err(Error::Kind(2)));
    assert_eq!(Single::decode(&patched(SINGLE, 14, 0xff)), Err(Error::Truncated));
    assert_eq!(Single::decode(&patched(SINGLE, 17, 1)), Err(Error::TrailingBytes));
    assert_eq!(Batch::decode(&unhex(SINGLE)).unwrap_err(), Error::Kind(1));
    assert_eq!(Batch::decode(&patched(BATCH, 6, 0xff)).unwrap_err(), Error::Truncated);
    assert_eq!(Batch::decode(&patched(BATCH, 9, 1)).unwrap_err(), Error::TrailingBytes);
    assert_eq!(Batch::decode(&patched(BATCH, 12, 0xff)).unwrap_err(), Error::KeyEncoding);
    assert_eq!(Batch::encode(&[Member::new(&"k".repeat(65_536), 1, b"")]), Err(Error::TooLarge));
}

/// A golden frame with a few bytes changed, since purely random bytes never get past the magic.
fn nearly_a_frame() -> impl Strategy<Value = Vec<u8>> {
    let edits = vec(any::<(prop::sample::Index, u8)>(), 0..4);
    (prop_oneof![Just(SINGLE), Just(BATCH)], edits).prop_map(|(hex, edits)| {
        let mut bytes = unhex(hex);
        for (at, byte) in edits {
            *at.get_mut(&mut bytes) = byte;
        }
        bytes
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1024,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn an_encoded_single_decodes(version: u64, payload: Vec<u8>) {
        let frame = Single::new(version, &payload);
        let bytes = frame.encode().unwrap();
        prop_assert_eq!(Single::decode(&bytes), Ok(frame));
    }

    #[test]
    fn an_encoded_batch_decodes(rows in vec(any::<(String, u64, Vec<u8>)>(), 0..6)) {
        let members: Vec<_> =
            rows.iter().map(|(key, version, payload)| Member::new(key, *version, payload)).collect();
        let bytes = Batch::encode(&members).unwrap();
        prop_assert_eq!(Batch::decode(&bytes).unwrap().members().collect::<Vec<_>>(), members);
    }

    #[test]
    fn what_decodes_encodes_the_same(bytes in prop_oneof![nearly_a_frame(), any::<Vec<u8>>()]) {
        if let Ok(frame) = Single::decode(&bytes) {
            prop_assert_eq!(&frame.encode().unwrap(), &bytes);
        }
        if let Ok(frame) = Batch::decode(&bytes) {
            prop_assert_eq!(&Batch::encode(&frame.members().collect::<Vec<_>>()).unwrap(), &bytes);
        }
    }
}

#[test]
fn golden_bytes_of_an_annotated_frame() {
    use cascache_wire::internal::{Annotated, Metadata, Source};

    let sources = [Source { namespace: "n", key: "ab", version: 258 }];
    let metadata = Metadata::encode_derived(3, sources.into_iter()).unwrap();
    assert_eq!(metadata, b"\0\0\0\x03\0\x01\0\x01n\0\x02ab\0\0\0\0\0\0\x01\x02");
    assert_eq!(Metadata::decode(&metadata), Ok(Metadata { schema: 3, has_sources: true }));
    assert!(Metadata::sources_in(&metadata).eq(sources));
    assert!((5..metadata.len()).all(|len| Metadata::decode(&metadata[..len]).is_err()));

    let frame = Annotated { version: 7, metadata: &Metadata::encode_plain(3), payload: b"hi" };
    let bytes = frame.encode().unwrap();
    assert_eq!(bytes, b"CASC\x01\x03\0\0\0\0\0\0\0\x07\0\0\0\x04\0\0\0\x03\0\0\0\x02hi");
    assert_eq!(Annotated::decode(&bytes), Ok(frame));
    assert_eq!(Single::decode(&bytes), Err(Error::Kind(3)), "the first release misses on it");
    assert!((0..bytes.len()).all(|len| Annotated::decode(&bytes[..len]).is_err()));
}

#[test]
fn golden_bytes_of_notes() {
    use cascache_wire::internal::{Metadata, Note, Source};

    let source = Source { namespace: "n", key: "t", version: 1 };
    let entries = [Note::Declaration.entry(7), source];
    let metadata = Metadata::encode_derived(0, entries.into_iter()).unwrap();
    let note = b"\0\0\0\x01d\0\0\0\0\0\0\0\x07";
    assert_eq!(metadata[6..][..note.len()], *note);
    assert!(Metadata::sources_in(&metadata).eq([source]));
    assert_eq!(Note::Declaration.find_in(&metadata), Some(7));
    assert_eq!(Note::LongestTtl.find_in(&metadata), None);
    assert_eq!(Note::LongestTtl.entry(9), Source { namespace: "", key: "t", version: 9 });
}
