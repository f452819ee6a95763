//! One suite for each extension trait. A suite panics at the first breach of the trait's contract.
//!
//! The suites run under any executor. Give each an empty backend with room for a few MiB. They do
//! not wait for anything to expire.

mod provider;
mod versions;

use std::fmt::Debug;
use std::time::Duration;

use cascache_core::backend::Ttl;
use cascache_core::hooks::{Event, EventKind, Reason};
use cascache_core::{Bytes, Codec, Error, ErrorKind, Hooks};

pub use self::provider::{adder, provider};
pub use self::versions::{gen_store, key_mutator};

/// Keys that a backend might take for syntax, or for each other.
const AWKWARD_KEYS: [&str; 9] =
    ["k", "K", "k ", "a:b", "{tag}*[x]?", "line\r\nbreak", "nul\0", "ключ🔑", "'); --"];

fn minute() -> Ttl {
    Ttl::new(Duration::from_secs(60))
}

/// Payloads that a backend might take for protocol or text.
fn awkward_payloads() -> [Bytes; 6] {
    let every_byte: Vec<u8> = (0..=255).collect();
    [
        "".into(),
        "message".into(),
        "ASK 1 a:1".into(),
        "007".into(),
        every_byte.repeat(400).into(),
        "\r\n".into(),
    ]
}

/// Checks that `codec` gives each of `samples` back, and survives their mutilated encodings.
pub fn codec<V: PartialEq + Debug>(codec: &impl Codec<V>, samples: &[V]) {
    assert!(!samples.is_empty(), "the suite needs samples");
    for sample in samples {
        let bytes = Bytes::from(codec.encode(sample).expect("encode"));
        assert_eq!(&codec.decode(bytes.clone()).expect("decode"), sample);
        for at in (0..bytes.len()).step_by(bytes.len() / 64 + 1) {
            let _ = codec.decode(bytes.slice(..at));
            for byte in [0x00, 0x7f, 0xdb, 0xff] {
                let mut mutilated = bytes.to_vec();
                mutilated[at] = byte;
                let _ = codec.decode(mutilated.into());
            }
        }
    }
    for garbage in awkward_payloads() {
        let _ = codec.decode(garbage);
    }
}

/// Plays every kind of event to `hooks`, with and without a key and an error, from two threads.
/// Returns how many it played, for the caller to compare with what arrived.
pub fn hooks(hooks: &impl Hooks) -> usize {
    let kinds = [
        EventKind::Healed(Reason::Corrupt),
        EventKind::BatchRejected(Reason::MemberMissing),
        EventKind::FillRejected,
        EventKind::FillLost,
        EventKind::Uncacheable,
        EventKind::StoreError,
        EventKind::VersionStoreError,
        EventKind::InvalidationFailed,
        EventKind::NamespaceDistrusted,
        EventKind::LeaseLost,
        EventKind::LeaseRegained,
        EventKind::WaitedForPeer(Duration::from_secs(1)),
        EventKind::FollowingStopped,
        EventKind::FollowingResumed,
        EventKind::PruningFailed,
        EventKind::Stale,
        EventKind::UntrackedRead,
    ];
    let error = Error::new(ErrorKind::Backend, "a fault");
    let bare = kinds.map(|kind| Event::new("conformance", kind));
    let full = bare.clone().map(|event| event.with_key("ключ\n").with_error(&error));
    std::thread::scope(|scope| {
        for events in [&bare, &full] {
            scope.spawn(move || events.iter().for_each(|event| hooks.on_event(event)));
        }
    });
    bare.len() + full.len()
}
