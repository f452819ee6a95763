//! What the process allocates. It is one test in a binary of its own, since the count is global.

use std::alloc::System;
use std::future::pending;

use cascache::codec::Json;
use cascache::{Cache, Composed, LocalGenStore, MemoryStore, QuickCacheProvider};
use futures_util::FutureExt;
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

fn now<F: Future>(future: F) -> F::Output {
    future.now_or_never().expect("local stores never wait")
}

fn bytes_kept(work: impl FnOnce()) -> isize {
    let region = Region::new(ALLOCATOR);
    work();
    let change = region.change();
    change.bytes_allocated as isize - change.bytes_deallocated as isize
}

fn composed(versions: LocalGenStore) -> Cache<u32> {
    Cache::builder("n")
        .build(Composed::new(QuickCacheProvider::new(1 << 20), Json).gen_store(versions))
        .unwrap()
}

fn memory() -> Cache<u32> {
    Cache::builder("n").build(MemoryStore::new(10_000)).unwrap()
}

#[test]
fn memory_is_bounded() {
    room_is_allocated_as_it_is_used();
    a_hit_and_a_frame_allocate_nothing();
    ten_million_invalidations_leave_nothing();
    for cache in [memory(), composed(LocalGenStore::new(50_000))] {
        a_million_keys_through_every_ending_stay_bounded(&cache);
    }
}

fn room_is_allocated_as_it_is_used() {
    let mut caches = Vec::new();
    let large = || Cache::builder("n").build(MemoryStore::new(100_000_000)).unwrap();
    assert!(bytes_kept(|| caches.extend([composed(LocalGenStore::default()), large()])) < 1 << 20);
}

fn a_hit_and_a_frame_allocate_nothing() {
    let cache = memory();
    let read = || now(cache.get_or_load("k", || async { Ok::<_, ()>(1) }));
    read().unwrap();
    let typed = cache.keyed::<u64>();
    let derived = Cache::builder("d").source(&cache).build(MemoryStore::new(1)).unwrap();
    let derive = || {
        now(derived.get_or_derive("k", async |it| {
            it.get_or_load(&typed, &u64::MAX, async || Ok::<_, ()>(2)).await
        }))
    };
    // A buffer allocates when it is first shared.
    (0..2).for_each(|_| assert_eq!(derive(), Ok(2)));
    let region = Region::new(ALLOCATOR);
    assert_eq!((derive(), now(typed.get(&u64::MAX)).ok()), (Ok(2), Some(Some(2))));
    assert_eq!((read(), now(cache.get("k")).ok()), (Ok(1), Some(Some(1))));
    assert!(cascache_wire::Batch::decode(b"CASC\x01\x02\xff\xff\xff\xff").is_err());
    assert_eq!(region.change().allocations, 0);
}

fn ten_million_invalidations_leave_nothing() {
    use cascache::GenStore;
    use cascache::backend::{Revocation, Scope};

    let versions = LocalGenStore::default();
    let scope = Scope::new("n");
    let kept = bytes_kept(|| {
        for key in 0..10_000_000 {
            now(versions.revoke(&scope, Revocation::Keys(&[&key.to_string()]))).unwrap();
        }
    });
    assert!(versions.is_empty() && kept < 1 << 10, "{kept} bytes");
}

fn a_million_keys_through_every_ending_stay_bounded(cache: &Cache<u32>) {
    let run = |keys: std::ops::Range<u32>| {
        for number in keys {
            let key = number.to_string();
            let load = async || match number % 4 {
                0 => Err(()),
                1 => pending().await,
                _ => Ok(number),
            };
            assert_eq!(cache.get_or_load(&key, load).now_or_never().is_none(), number % 4 == 1);
            if number % 4 == 2 {
                now(cache.invalidate(&key)).unwrap();
            }
        }
    };
    let first = bytes_kept(|| run(0..500_000));
    let rest = bytes_kept(|| run(500_000..1_000_000));
    // A hash table may double once more as deleted slots pile up; a leak would be 20 MB.
    assert!(first < 32 << 20 && rest < 12 << 20, "{first} bytes, then {rest} more");
}
