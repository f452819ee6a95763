//! No bytes make the decoders of records, log entries or pushes panic.

#![no_main]

use cascache_redis::internal::{decode_board_bytes, decode_record};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    std::hint::black_box((decode_record(bytes), decode_board_bytes(bytes)));
});
