use cascache_core::backend::{AddOutcome, Entry, SetOutcome};
use cascache_core::{Bytes, Provider};
use futures_util::future::join_all;

use super::{AWKWARD_KEYS, awkward_payloads, minute};

fn entry(bytes: impl Into<Bytes>) -> Entry {
    let bytes = bytes.into();
    Entry::new(bytes.clone(), bytes.len() as u64, Some(minute()))
}

async fn set(provider: &impl Provider, key: &str, bytes: impl Into<Bytes>) {
    assert_eq!(provider.set(key, entry(bytes)).await.expect("set"), SetOutcome::Stored);
}

async fn get(provider: &impl Provider, key: &str) -> Option<Bytes> {
    provider.get(key).await.expect("get")
}

/// Checks the contract of [`Provider`], and closes it.
pub async fn provider(provider: &impl Provider) {
    assert_eq!(get(provider, "absent").await, None);
    provider.delete("absent").await.expect("deleting what is absent");

    for payload in awkward_payloads() {
        set(provider, "payload", payload.clone()).await;
        assert_eq!(
            get(provider, "payload").await,
            Some(payload),
            "bytes come back as they were set"
        );
    }

    for key in AWKWARD_KEYS {
        set(provider, key, key).await;
    }
    let keys: Vec<_> =
        AWKWARD_KEYS.iter().chain(&["absent", "k"]).map(|key| key.to_string()).collect();
    for count in 0..=keys.len() {
        let expected =
            keys[..count].iter().map(|key| (key != "absent").then(|| Bytes::from(key.clone())));
        let found = provider.get_many(&keys[..count]).await.expect("get_many");
        assert_eq!(found, expected.collect::<Vec<_>>(), "one answer for each key, in order");
    }

    provider.delete_if("k", b"other").await.expect("delete_if");
    assert!(get(provider, "k").await.is_some(), "delete_if spares other bytes");
    provider.delete_if("k", b"k").await.expect("delete_if");
    provider.delete("K").await.expect("delete");
    assert_eq!((get(provider, "k").await, get(provider, "K").await), (None, None));
    assert!(get(provider, "k ").await.is_some(), "a delete spares other keys");

    provider.set("no-ttl", Entry::new("x", 0, None)).await.expect("set");
    assert_eq!(get(provider, "no-ttl").await, Some("x".into()));

    join_all((0..16).map(|writer| async move {
        set(provider, "raced", vec![writer; 4_096]).await;
        let bytes = get(provider, "raced").await.expect("an entry");
        assert!(
            bytes.len() == 4_096 && bytes.iter().all(|byte| *byte == bytes[0]),
            "a write is atomic"
        );
    }))
    .await;

    provider.close().await.expect("close");
    provider.close().await.expect("closing twice");
}

/// Checks the contract of the [`Adder`](cascache_core::Adder) of `provider`.
pub async fn adder(provider: &impl Provider) {
    let adder = provider.adder().expect("the provider has an adder");
    let outcomes = join_all((0..16).map(|racer| adder.add("added", entry(vec![racer])))).await;
    let outcomes: Vec<_> = outcomes.into_iter().map(|outcome| outcome.expect("add")).collect();
    let winner =
        outcomes.iter().position(|outcome| *outcome == AddOutcome::Stored).expect("a winner");
    assert_eq!(outcomes.iter().filter(|outcome| **outcome == AddOutcome::Exists).count(), 15);
    assert_eq!(get(provider, "added").await, Some(vec![winner as u8].into()));

    provider.delete("added").await.expect("delete");
    assert_eq!(adder.add("added", entry("again")).await.expect("add"), AddOutcome::Stored);

    let outcome = adder.add("heavy", Entry::new("x", u64::MAX, None)).await.expect("add");
    let expected = if get(provider, "heavy").await.is_some() {
        AddOutcome::Stored
    } else {
        AddOutcome::Rejected
    };
    assert_eq!(outcome, expected, "a refusal is told as one");
}
