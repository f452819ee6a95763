//! No bytes make a frame decoder panic, and what decodes encodes to the same bytes.

#![no_main]

use cascache_wire::internal::{Annotated, Metadata};
use cascache_wire::{Batch, Single};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(frame) = Single::decode(bytes) {
        assert_eq!(frame.encode().unwrap(), bytes);
    }
    if let Ok(frame) = Annotated::decode(bytes) {
        assert_eq!(frame.encode().unwrap(), bytes);
    }
    if let Ok(Metadata { schema, has_sources: true }) = Metadata::decode(bytes) {
        assert_eq!(Metadata::encode_derived(schema, Metadata::entries_in(bytes)).unwrap(), bytes);
    }
    if let Ok(frame) = Batch::decode(bytes) {
        assert_eq!(Batch::encode(&frame.members().collect::<Vec<_>>()).unwrap(), bytes);
    }
});
