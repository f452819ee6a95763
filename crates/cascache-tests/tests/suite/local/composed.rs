use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use cascache::backend::{AddOutcome, BoxFuture, Entry, Revocation, Scope, SetOutcome};
use cascache::codec::Json;
use cascache::hooks::{EventKind, Reason};
use cascache::{
    Adder, Bytes, Cache, Composed, Error, ErrorKind, GenStore, LocalGenStore, Provider,
};
use cascache_testkit::{EventLog, conformance};
use cascache_wire::Single;

use crate::rig::{Db, assert_says};

/// A provider that a test can look into and break.
#[derive(Clone, Default)]
pub(super) struct OpenProvider {
    pub(super) entries: Arc<Mutex<BTreeMap<String, Entry>>>,
    pub(super) adds: bool,
    down: Arc<AtomicBool>,
}

impl OpenProvider {
    pub(super) fn put(&self, name: &str, bytes: impl Into<Bytes>) {
        self.entries.lock().unwrap().insert(name.into(), Entry::new(bytes, 1, None));
    }

    pub(super) fn names(&self) -> Vec<String> {
        self.entries.lock().unwrap().keys().cloned().collect()
    }

    pub(super) fn entry(&self, name: &str) -> Entry {
        self.entries.lock().unwrap()[name].clone()
    }

    fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut BTreeMap<String, Entry>) -> T,
    ) -> BoxFuture<'_, Result<T, Error>> {
        let result = if self.down.load(SeqCst) {
            Err(Error::new(ErrorKind::Unavailable, "the provider is down"))
        } else {
            Ok(work(&mut self.entries.lock().unwrap()))
        };
        Box::pin(async { result })
    }
}

impl Provider for OpenProvider {
    fn get<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<Option<Bytes>, Error>> {
        self.with(|entries| entries.get(key).map(|entry| entry.bytes.clone()))
    }

    fn set<'a>(&'a self, key: &'a str, entry: Entry) -> BoxFuture<'a, Result<SetOutcome, Error>> {
        self.with(|entries| {
            entries.insert(key.into(), entry);
            SetOutcome::Stored
        })
    }

    fn delete<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<(), Error>> {
        self.with(|entries| {
            entries.remove(key);
        })
    }

    fn adder(&self) -> Option<&dyn Adder> {
        self.adds.then_some(self)
    }
}

impl Adder for OpenProvider {
    fn add<'a>(&'a self, key: &'a str, entry: Entry) -> BoxFuture<'a, Result<AddOutcome, Error>> {
        self.with(|entries| {
            if entries.contains_key(key) {
                AddOutcome::Exists
            } else {
                entries.insert(key.into(), entry).map_or(AddOutcome::Stored, |_| AddOutcome::Exists)
            }
        })
    }
}

const NAME: &str = "cas:v1:val:s:4:user:k";

fn build(provider: &OpenProvider, versions: &LocalGenStore, events: &EventLog) -> Cache<u32> {
    let store = Composed::new(provider.clone(), Json).gen_store(versions.clone());
    Cache::builder("user").hooks(events.clone()).build(store).unwrap()
}

#[tokio::test]
async fn the_default_methods_of_a_provider_conform() {
    conformance::provider(&OpenProvider::default()).await;
}

#[tokio::test]
async fn bad_entries_heal_and_say_why() {
    let provider = Default::default();
    let versions = Default::default();
    let events = EventLog::default();
    let db = Db::default();
    let cache = build(&provider, &versions, &events);
    db.read(&cache, "k").await;
    let good = provider.entry(NAME).bytes;
    let version = Single::decode(&good).unwrap().version;
    let frame = |version, payload| Single::new(version, payload).encode().unwrap();
    for (bytes, reason) in [
        (b"garbage".to_vec(), Reason::Corrupt),
        ([b"CASC\x02", &good[5..]].concat(), Reason::UnknownFormat),
        (frame(version ^ 1, b"0"), Reason::VersionMismatch),
        (frame(version, b"\"text\""), Reason::Undecodable),
        (good.to_vec(), Reason::VersionMissing),
    ] {
        if reason == Reason::VersionMissing {
            versions.revoke(&Scope::new("user"), Revocation::Keys(&["k"])).await.unwrap();
        }
        provider.put(NAME, bytes);
        assert_eq!(cache.get("k").await.unwrap(), None);
        assert_eq!((events.count(EventKind::Healed(reason)), provider.names().len()), (1, 0));
    }
}

#[tokio::test]
async fn a_failing_provider_is_an_error_for_get_and_a_load_for_get_or_load() {
    let provider = Default::default();
    let versions = Default::default();
    let events = EventLog::default();
    let db = Db::default();
    let cache = build(&provider, &versions, &events);
    db.read(&cache, "k").await;
    provider.down.store(true, SeqCst);
    assert_says(cache.get("k").await, ErrorKind::Unavailable, "the provider is down");
    let row = db.commit();
    cache.invalidate("k").await.expect("the version is gone, which is all that counts");
    assert_eq!(db.read(&cache, "k").await, row);
    assert_eq!((events.count(EventKind::StoreError), cache.stats().errors), (3, 3));
    provider.down.store(false, SeqCst);
    assert_eq!(cache.get("k").await.unwrap(), None);
}
