//! Deploys that change the cached type, and values that a codec cannot keep.

use std::convert::Infallible;

use cascache::hooks::{EventKind, Reason};
use serde::{Deserialize, Serialize};

use crate::rig::{Rig, Topology, Value};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Old {}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct New {
    limit: Option<u32>,
}

const KEYS: [&str; 2] = ["a", "b"];

async fn load_all<V: Value>(cache: &cascache::Cache<V>, value: V) -> V {
    let rows = KEYS.map(|key| (key.to_owned(), value.clone()));
    cache.get_or_load_many(&KEYS, |_| async { Ok::<_, Infallible>(rows.clone()) }).await.unwrap()["a"].clone()
}

pub(super) async fn another_schema_misses_but_still_invalidates(rig: Rig) {
    let old = rig.build(rig.builder()).await;
    let new = rig.build(rig.builder().schema(1)).await;
    let with_limit = New { limit: Some(5) };
    load_all(&old, Old {}).await;
    assert_eq!(load_all(&new, with_limit.clone()).await, with_limit);
    assert_eq!(new.get_many(&KEYS).await.unwrap().found["b"], with_limit);
    let healed = rig.events.count(EventKind::Healed(Reason::OtherSchema));
    assert_eq!(healed, if rig.shares_values() { 2 } else { 0 });

    for schema in [0, 2] {
        load_all(&new, with_limit.clone()).await;
        let other = rig.build::<New>(rig.builder().schema(schema)).await;
        assert_eq!(other.get("a").await.unwrap(), None);
    }
    if !matches!(rig.topology, Topology::Memory) {
        load_all(&new, with_limit).await;
        old.invalidate("a").await.unwrap();
        assert_eq!(new.get("a").await.unwrap(), None);
        load_all(&old, Old {}).await;
        new.invalidate("a").await.unwrap();
        assert_eq!(old.get("a").await.unwrap(), None);
    }
}

pub(super) async fn a_value_that_would_change_is_not_cached(rig: Rig) {
    let [first, second] = [rig.build(rig.builder()).await, rig.build(rig.builder()).await];
    for cache in [&first, &second, &first] {
        let found_nothing =
            cache.get_or_load("k", || async { Ok::<_, Infallible>(Some(None::<u32>)) });
        assert_eq!(found_nothing.await, Ok(Some(None)));
    }
    let refusals = if let Topology::Memory = rig.topology { 0 } else { 3 };
    assert_eq!(rig.events.count(EventKind::Uncacheable), refusals);
}
