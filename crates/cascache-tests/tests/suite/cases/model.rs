//! Random sequences of every operation, against a model that is a few maps.

use std::collections::{BTreeSet, HashMap};
use std::convert::Infallible;

use cascache::{BatchEntries, Cache, Changes, SeedOnHit, SeedOnWrite, Version, WriteOutcome};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;

use crate::rig::{Client, Rig, Topology, run};

const SEQUENCES: usize = 16;

#[derive(Debug, Clone)]
enum Op {
    Get(Vec<String>),
    Load(Vec<String>),
    Snapshot(Vec<String>),
    /// Stores the rows that the latest snapshots of these keys saw.
    Set(Vec<String>),
    Invalidate(Vec<String>),
    WriteWith(Vec<String>),
    Clear,
    /// Reads the value that is derived from these rows.
    Derive(Vec<String>),
    /// Changes these rows, and one derived value, in one commit.
    Commit(Vec<String>),
}

fn op() -> impl Strategy<Value = Op> {
    let keys = || vec("[a-d]", 0..4);
    prop_oneof![
        5 => keys().prop_map(Op::Get),
        5 => keys().prop_map(Op::Load),
        4 => keys().prop_map(Op::Snapshot),
        4 => keys().prop_map(Op::Set),
        3 => keys().prop_map(Op::Invalidate),
        2 => keys().prop_map(Op::WriteWith),
        6 => vec("[a-c]", 1..3).prop_map(Op::Derive),
        1 => keys().prop_map(Op::Commit),
        1 => Just(Op::Clear),
    ]
}

/// A cache of rows, and one of values that are derived from them.
type Process = (Cache<u32>, Cache<HashMap<String, u32>>);

#[derive(Default)]
struct Model {
    rows: HashMap<String, u32>,
    cached: BTreeSet<String>,
    snapshots: HashMap<String, (Version, u32)>,
    /// The keys of each derived value that is cached.
    derived: BTreeSet<Vec<String>>,
    commits: u32,
    /// With seeding off, a key that the model has cached may miss unless its whole set is read.
    may_miss: bool,
}

impl Model {
    fn row(&self, key: &str) -> u32 {
        self.rows.get(key).copied().unwrap_or(0)
    }

    fn rows(&self, keys: &[String]) -> HashMap<String, u32> {
        keys.iter().map(|key| (key.clone(), self.row(key))).collect()
    }

    fn commit(&mut self, keys: &[String]) {
        self.commits += 1;
        self.rows.extend(keys.iter().map(|key| (key.clone(), self.commits)));
        self.cached.retain(|key| !keys.contains(key));
        self.derived.retain(|sources| !sources.iter().any(|key| keys.contains(key)));
    }

    fn check_misses(&self, asked: &[String], missed: Vec<String>) {
        let missed = BTreeSet::from_iter(missed);
        let expected = &BTreeSet::from_iter(asked.iter().cloned()) - &self.cached;
        assert!(
            missed == expected || (self.may_miss && missed.is_superset(&expected)),
            "{missed:?} {expected:?}"
        );
    }

    /// One key goes through the single-key method, and any other number through the many-key one.
    async fn apply(&mut self, (cache, derived): &Process, op: &Op) {
        match op {
            Op::Get(keys) => {
                let found = match &keys[..] {
                    [key] => cache
                        .get(key)
                        .await
                        .unwrap()
                        .map(|row| (key.clone(), row))
                        .into_iter()
                        .collect(),
                    _ => cache.get_many(keys).await.unwrap().found,
                };
                assert!(found.iter().all(|(key, row)| *row == self.row(key)), "stale: {found:?}");
                self.check_misses(
                    keys,
                    keys.iter().filter(|key| !found.contains_key(*key)).cloned().collect(),
                );
            }
            Op::Load(keys) => {
                let mut missed = Vec::new();
                let mut load = |keys: Vec<String>| {
                    missed.extend_from_slice(&keys);
                    self.rows(&keys)
                };
                let ready = |rows| std::future::ready(Ok::<_, Infallible>(rows));
                let found = match &keys[..] {
                    [key] => {
                        let row = cache.get_or_load(key, || async {
                            Ok::<_, Infallible>(load(keys.clone())[key])
                        });
                        HashMap::from([(key.clone(), row.await.unwrap())])
                    }
                    _ => cache.get_or_load_many(keys, |keys| ready(load(keys))).await.unwrap(),
                };
                assert_eq!(found, self.rows(keys));
                self.check_misses(keys, missed);
                self.cached.extend(keys.iter().cloned());
            }
            Op::Snapshot(keys) => {
                let versions = match &keys[..] {
                    [key] => {
                        HashMap::from([(key.clone(), cache.snapshot_version(key).await.unwrap())])
                    }
                    _ => cache.snapshot_versions(keys).await.unwrap(),
                };
                for (key, version) in versions {
                    self.snapshots.insert(key.clone(), (version, self.row(&key)));
                }
            }
            Op::Set(keys) => self.set(cache, keys).await,
            Op::Invalidate(keys) => {
                self.commit(keys);
                match &keys[..] {
                    [key] => cache.invalidate(key).await.unwrap(),
                    _ => cache.invalidate_many(keys).await.unwrap(),
                }
            }
            Op::WriteWith(keys) => {
                cache
                    .write_many_with(keys, || async {
                        self.commit(keys);
                        Ok::<_, Infallible>(())
                    })
                    .await
                    .unwrap();
            }
            Op::Derive(keys) => self.derive(cache, derived, keys).await,
            Op::Commit(keys) => {
                let mut changes = Changes::new();
                changes.add_many(cache, keys);
                changes.add(derived, "a");
                self.derived.remove(&vec!["a".to_owned()]);
                let commit = async || {
                    self.commit(keys);
                    Ok::<_, Infallible>(())
                };
                changes.commit(commit).await.unwrap();
            }
            Op::Clear => {
                self.commit(&["a", "b", "c", "d"].map(String::from));
                cache.clear().await.unwrap();
            }
        }
    }

    /// The first key is a tag for its row, and the others are read through the cache.
    async fn derive(
        &mut self,
        cache: &Cache<u32>,
        derived: &Cache<HashMap<String, u32>>,
        keys: &[String],
    ) {
        let name = keys.concat();
        let mut has_run = false;
        let value = derived.get_or_derive(&name, async |sources| {
            has_run = true;
            sources.depend_on(cache, &keys[0]).await;
            let load = async |keys: Vec<String>| Ok::<_, Infallible>(self.rows(&keys));
            let rows = sources.get_or_load_many(cache, &keys[1..], load).await;
            rows.map(|rows| rows.into_iter().chain(self.rows(&keys[..1])).collect())
        });
        assert_eq!(value.await.unwrap(), self.rows(keys));
        assert_eq!(has_run, self.derived.insert(keys.to_vec()), "{keys:?}");
        self.cached.extend(keys[1..].iter().filter(|_| has_run).cloned());
    }

    async fn set(&mut self, cache: &Cache<u32>, keys: &[String]) {
        let taken = self.snapshots.iter().filter(|(key, _)| keys.contains(key));
        let (versions, rows): (HashMap<_, _>, HashMap<_, _>) = taken
            .map(|(key, (version, row))| ((key.clone(), version.clone()), (key.clone(), *row)))
            .unzip();
        let outcomes = match (keys, versions.values().next()) {
            ([key], Some(version)) => HashMap::from([(
                key.clone(),
                cache.set_if_version(key, rows[key], version.clone()).await,
            )]),
            _ => cache.set_if_versions(rows.clone(), &versions).await.unwrap().outcomes,
        };
        for (key, row) in rows {
            let is_current = row == self.row(&key);
            let expected =
                if is_current { WriteOutcome::Stored } else { WriteOutcome::VersionMismatch };
            assert_eq!(outcomes[&key].clone().unwrap(), expected);
            self.cached.extend(is_current.then_some(key));
        }
    }
}

async fn check(rig: Rig, may_miss: bool) {
    let process = async || {
        let rows = rig.cache().await;
        (rows.clone(), rig.build(rig.named("derived").source(&rows)).await)
    };
    let caches = [process().await, process().await];
    let processes = if rig.shares_values() { 2_usize } else { 1 };
    let mut runner = TestRunner::deterministic();
    let mut model = Model { may_miss, ..Model::default() };
    for _ in 0..SEQUENCES {
        let ops = vec((0..processes, op()), 40).new_tree(&mut runner).unwrap().current();
        for (process, op) in &ops {
            model.apply(&caches[*process], op).await;
        }
    }
    assert!(
        caches[0].0.stats().hits > 20 && caches[0].1.stats().hits > 0,
        "the run must not pass by missing"
    );
}

pub(super) async fn random_operations_agree_with_a_plain_model(rig: Rig) {
    check(rig, false).await;
}

#[test]
fn every_batch_option_agrees_with_the_model_locally_and_on_redis() {
    for on_write in [SeedOnWrite::Checked, SeedOnWrite::Fast, SeedOnWrite::Off] {
        for on_hit in [SeedOnHit::Off, SeedOnHit::All, SeedOnHit::IfMissing] {
            let options = Some(BatchEntries::new().seed_on_write(on_write).seed_on_hit(on_hit));
            for topology in [Topology::Local(options.clone()), Topology::RedisBytes(options)] {
                run(check(Rig::new(topology, Client::Fred), on_write == SeedOnWrite::Off));
            }
        }
    }
}
