//! Typed keys.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;

use cascache::{Cache, Changes, Key, KeyText, MemoryStore, WriteOutcome};
use uuid::Uuid;

use crate::rig::{Gate, SECOND, missed};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct UserId(u64);

impl Key for UserId {
    fn write_text(&self, text: &mut KeyText) {
        self.0.write_text(text);
    }
}

fn cache() -> Cache<u32> {
    Cache::builder("n").build(MemoryStore::new(10_000)).unwrap()
}

/// A closed cache names the text of each key that it could not invalidate.
async fn text_of<K: Key>(key: K) -> String {
    let closed = cache().keyed::<K>();
    closed.close().await.unwrap();
    closed.invalidate(&key).await.unwrap_err().unconfirmed_keys()[0].clone()
}

#[tokio::test]
async fn golden_texts() {
    assert_eq!(text_of(UserId(42)).await, "42");
    assert_eq!(text_of(i128::MIN).await, "-170141183460469231731687303715884105728");
    assert_eq!(text_of(String::from(r"a:b\")).await, r"a:b\");
    assert_eq!(text_of(Uuid::from_u128(0xab << 120)).await, "ab000000-0000-0000-0000-000000000000");
    assert_eq!(text_of((7_u8, r"a:b\", "")).await, r"7:a\:b\\:");
    assert_eq!(text_of(((1_u8, "ключ:"), 2_u8)).await, r"1\:ключ\\\::2");
    assert_eq!(text_of(("x".repeat(47), "é", 1_u8)).await, "x".repeat(47) + ":é:1");
}

#[tokio::test]
async fn no_two_tuples_share_a_text() {
    let parts = ["", "a", ":", r"\", r"\:", r":\"];
    let pairs = || parts.into_iter().flat_map(|left| parts.map(|right| (left, right)));
    let mut texts = HashSet::new();
    for (first, last) in pairs() {
        for middle in pairs() {
            assert!(texts.insert(text_of((first, middle, last)).await));
        }
    }
}

#[tokio::test]
async fn a_stored_handle_takes_keys_that_borrow() {
    let by_tenant: Cache<u32, (&'static str, u64)> = cache().keyed();
    let read = tokio::spawn(async move {
        let tenant = String::from("acme");
        by_tenant.get_or_load(&(&tenant[..], 7), async || Ok::<_, Infallible>(1)).await.unwrap();
        by_tenant.keyed::<str>().get("acme:7").await.unwrap()
    });
    assert_eq!(read.await.unwrap(), Some(1));
}

#[tokio::test]
async fn a_typed_handle_is_the_same_cache_with_every_operation() {
    let by_text = cache();
    let one = UserId(1);
    let two = UserId(2);
    let by_number = by_text.keyed::<u64>();
    let by_id = by_text.keyed::<UserId>();
    by_number.get_or_load(&1, async || Ok::<_, Infallible>(10)).await.unwrap();
    assert_eq!(
        (by_text.get("1").await.unwrap(), by_id.get(&one).await.unwrap()),
        (Some(10), Some(10))
    );

    let lookup = by_id.get_many(&[&one, &two, &two]).await.unwrap();
    assert_eq!((lookup.found[&one], &lookup.missing[..]), (10, &[two.clone()][..]));
    let versions = by_id.snapshot_versions(&lookup.missing).await.unwrap();
    let report =
        by_id.set_if_versions_with_ttl([(two.clone(), 20)], &versions, SECOND).await.unwrap();
    assert_eq!(report.outcomes[&two].clone().unwrap(), WriteOutcome::Stored);
    by_number.set_if_version(&3, 30, by_text.snapshot_version("3").await.unwrap()).await.unwrap();
    assert_eq!(by_number.get_many(&[1, 2, 3]).await.unwrap().found.len(), 3);

    by_text.invalidate("1").await.unwrap();
    by_number.write_many_with(&[2], async || Ok::<_, Infallible>(())).await.unwrap();
    let mut changes = Changes::new();
    changes.add(&by_id, &UserId(3));
    changes.invalidate().await.unwrap();
    assert_eq!(by_number.get_many(&[1, 2, 3]).await.unwrap().missing, [1, 2, 3]);
}

struct Connection {
    queries: Vec<Vec<u64>>,
}

impl Connection {
    async fn rows(&mut self, ids: Vec<u64>) -> Result<HashMap<u64, u32>, Infallible> {
        self.queries.push(ids.clone());
        Ok(ids.into_iter().filter(|id| *id != 404).map(|id| (id, 7)).collect())
    }
}

#[tokio::test]
async fn a_batch_loader_may_borrow_a_connection_mutably_and_runs_at_most_once() {
    let users = cache().keyed::<u64>();
    let gate = Gate::default();
    let rights = Cache::builder("rights")
        .source(&users)
        .build(MemoryStore::new(10))
        .unwrap()
        .keyed::<(u64, String)>();
    let slow = users.clone();
    let held = gate.clone();
    tokio::spawn(async move {
        slow.get_or_load(&1, || held.hold(async { Ok::<_, Infallible>(7) })).await
    });
    gate.reached().await;

    // In a task, so the futures must be `Send`.
    let watched = users.clone();
    let task = tokio::spawn(async move {
        let mut connection = Connection { queries: Vec::new() };
        let shared = users.get_or_load_many(&[1], |ids| connection.rows(ids)).await.unwrap();
        let loaded = users
            .get_or_load_many(&[1, 2, 404], async |ids| connection.rows(ids).await)
            .await
            .unwrap();
        let key = (1, "read".to_owned());
        let derived = rights.get_or_derive(&key, async |sources| {
            sources
                .get_or_load_many(&users, &[2, 3], |ids| connection.rows(ids))
                .await
                .map(|it| it.len())
        });
        assert_eq!((shared.len(), loaded.len(), derived.await), (1, 2, Ok(2)));
        users.invalidate_many(&[3]).await.unwrap();
        assert_eq!(rights.get(&key).await.unwrap(), None);
        connection.queries
    });
    missed(&watched, 2).await;
    gate.open();
    assert_eq!(task.await.unwrap(), [vec![2, 404], vec![3]]);

    let stuck = watched.clone();
    let never = Gate::default();
    let held = never.clone();
    tokio::spawn(async move {
        stuck.get_or_load(&5, || held.hold(async { Ok::<_, Infallible>(7) })).await
    });
    never.reached().await;
    let mut connection = Connection { queries: Vec::new() };
    watched.get_or_load_many(&[5, 6], |ids| connection.rows(ids)).await.unwrap();
    assert_eq!(connection.queries, [[5, 6]], "its one call also takes what another is loading");
}

/// Programs of the first release may name the method by its path, and its generics one by one.
#[tokio::test]
async fn a_string_cache_keeps_its_signatures() {
    async fn generic<K: AsRef<str>, F, Fut>(cache: &Cache<u32>, keys: &[K], loader: F) -> usize
    where
        F: FnMut(Vec<String>) -> Fut,
        Fut: Future<Output = Result<Vec<(String, u32)>, Infallible>>,
    {
        Cache::get_or_load_many::<K, _, F, Fut, _>(cache, keys, loader).await.unwrap().len()
    }
    let cache = cache();
    let mut calls = 0;
    let loader = |keys: Vec<String>| {
        calls += 1;
        async { Ok(keys.into_iter().map(|key| (key, 1)).collect()) }
    };
    assert_eq!((generic(&cache, &[String::from("k")], loader).await, calls), (1, 1));
    assert_eq!(Cache::get(&cache, &String::from("k")).await.unwrap(), Some(1));
    assert!(cascache::WriteReport::default().outcomes.is_empty());
}
