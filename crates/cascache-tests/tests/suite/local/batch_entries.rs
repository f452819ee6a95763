use std::time::Duration;

use cascache::backend::EntryKind;
use cascache::codec::Json;
use cascache::hooks::{EventKind, Reason};
use cascache::{BatchEntries, BatchOutcome, Cache, Composed, ErrorKind, SeedOnHit, SeedOnWrite};
use cascache_testkit::EventLog;
use cascache_wire::{Batch, Member};

use super::composed::OpenProvider;
use crate::rig::{SECOND, assert_says};

/// The digest is xxh3-128 of `00 01 'a' 00 02 'b' 'c'`.
const BATCH: &str = "cas:v1:val:b:4:user:03f5c944dd53b0bf6704501bf6c0730e";
const SINGLES: [&str; 2] = ["cas:v1:val:s:4:user:a", "cas:v1:val:s:4:user:bc"];
const KEYS: [&str; 2] = ["bc", "a"];

struct Fixture {
    cache: Cache<u32>,
    provider: OpenProvider,
    events: EventLog,
}

impl Fixture {
    async fn written(options: BatchEntries, ttl: Option<Duration>) -> Self {
        let mut provider = OpenProvider::default();
        let events = EventLog::default();
        provider.adds = true;
        let builder = Cache::builder("user").hooks(events.clone()).cost(|input| {
            (input.key.len() + input.bytes.len() * 100 + input.members * 10_000) as u64
                + if input.kind == EntryKind::Batch { 100_000 } else { 0 }
        });
        let cache =
            builder.build(Composed::new(provider.clone(), Json).batch_entries(options)).unwrap();
        let versions = cache.snapshot_versions(&KEYS).await.unwrap();
        let values = KEYS.map(|key| (key.to_owned(), 1));
        let report = match ttl {
            Some(ttl) => cache.set_if_versions_with_ttl(values, &versions, ttl).await,
            None => cache.set_if_versions(values, &versions).await,
        };
        assert_eq!(report.unwrap().batch, BatchOutcome::Stored);
        Self { cache, provider, events }
    }

    fn ttl_of(&self, name: &str) -> u64 {
        self.provider.entry(name).ttl.unwrap().as_duration().as_secs()
    }

    async fn hits(&self) -> usize {
        self.cache.get_many(&KEYS).await.unwrap().found.len()
    }
}

fn unseeded() -> BatchEntries {
    BatchEntries::new().seed_on_write(SeedOnWrite::Off)
}

#[tokio::test]
async fn a_write_seeds_singles_with_the_callers_ttl_and_the_cost_function_sees_each_entry() {
    for seeding in [SeedOnWrite::Checked, SeedOnWrite::Fast] {
        let fixture =
            Fixture::written(BatchEntries::new().seed_on_write(seeding), Some(7 * SECOND)).await;
        assert_eq!(fixture.provider.names(), [BATCH, SINGLES[0], SINGLES[1]]);
        assert_eq!([BATCH, SINGLES[0]].map(|name| fixture.ttl_of(name)), [7, 7]);
        assert_eq!(
            [BATCH, SINGLES[0]].map(|name| fixture.provider.entry(name).cost),
            [124_352, 11_921]
        );
    }
    let fixture = Fixture::written(BatchEntries::new().ttl(30 * SECOND), None).await;
    assert_eq!([BATCH, SINGLES[0]].map(|name| fixture.ttl_of(name)), [30, 600]);
}

#[tokio::test]
async fn a_hit_seeds_singles_as_told_with_the_default_ttl() {
    for (seeding, entries, spared) in
        [(SeedOnHit::Off, 2, true), (SeedOnHit::All, 3, false), (SeedOnHit::IfMissing, 3, true)]
    {
        let fixture = Fixture::written(unseeded().seed_on_hit(seeding), Some(7 * SECOND)).await;
        assert_eq!(fixture.provider.names(), [BATCH]);
        fixture.provider.put(SINGLES[0], "already there");
        assert_eq!(fixture.hits().await, 2);
        assert_eq!(fixture.provider.names().len(), entries);
        assert_eq!(fixture.provider.entry(SINGLES[0]).bytes == "already there", spared);
        assert!(entries == 2 || fixture.ttl_of(SINGLES[1]) == 600);
    }
}

#[test]
fn bad_batch_options_are_named() {
    for (options, name) in [
        (unseeded().seed_on_hit(SeedOnHit::IfMissing), "`Adder`"),
        (unseeded().ttl(Duration::ZERO), "ttl"),
    ] {
        let store = Composed::new(OpenProvider::default(), Json).batch_entries(options);
        assert_says(Cache::<u32>::builder("user").build(store), ErrorKind::Config, name);
    }
}

#[tokio::test]
async fn one_bad_member_drops_the_entry_and_the_singles_answer() {
    let fixture = Fixture::written(BatchEntries::new(), None).await;
    let good = fixture.provider.entry(BATCH).bytes;
    let [a, b] = Batch::decode(&good).unwrap().members().collect::<Vec<_>>()[..] else { panic!() };
    let encode = |members: &[Member<'_>]| Batch::encode(members).unwrap();
    for (bytes, reason) in [
        (b"garbage".to_vec(), Reason::Corrupt),
        (encode(&[a]), Reason::MemberMissing),
        (encode(&[a, Member::new(b.key, b.version ^ 1, b.payload)]), Reason::VersionMismatch),
        (encode(&[a, Member::new(b.key, b.version, b"{")]), Reason::Undecodable),
    ] {
        fixture.provider.put(BATCH, bytes);
        assert_eq!(fixture.hits().await, 2);
        assert_eq!(fixture.events.count(EventKind::BatchRejected(reason)), 1);
        assert_eq!(fixture.provider.names(), SINGLES);
    }

    fixture.provider.entries.lock().unwrap().clear();
    fixture.provider.put(BATCH, encode(&[Member::new("extra", 0, b"{"), b, a]));
    assert_eq!(fixture.hits().await, 2, "extra members are ignored");
    fixture.cache.invalidate("a").await.unwrap();
    assert_eq!(
        (
            fixture.hits().await,
            fixture.events.count(EventKind::BatchRejected(Reason::VersionMissing))
        ),
        (0, 1)
    );
}
