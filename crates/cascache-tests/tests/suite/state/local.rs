use std::sync::{Arc, OnceLock, mpsc};
use std::thread;
use std::time::Duration;

use cascache::ErrorKind;
use cascache::state::{Counters, Eviction, Expiry, MemberSets, Options, Values};
use cascache_testkit::TestClock;

use crate::rig::{PATIENCE, SECOND, assert_says, keys};

fn expiring(clock: &TestClock) -> Options {
    Options::new().clock(clock.clone()).expiry(Expiry::After(10 * SECOND))
}

#[test]
fn values_expire_by_default_by_their_own_or_never() {
    let clock = TestClock::stopped();
    let values = Values::new(expiring(&clock)).unwrap();
    values.set("default", 1);
    values.set_with_expiry("tiny", 1, Expiry::After(Duration::from_nanos(1)));
    values.set_with_expiry("huge", 1, Expiry::After(Duration::MAX));
    values.set_with_expiry("never", 1, Expiry::Never);
    let alive = || {
        ["tiny", "default", "huge", "never"]
            .into_iter()
            .filter(|key| values.get(key).is_some())
            .count()
    };
    for (skip, left) in
        [(Duration::ZERO, 4), (SECOND, 3), (9 * SECOND, 2), (3_650 * 86_400 * SECOND, 1)]
    {
        clock.advance(skip);
        assert_eq!(alive(), left);
    }
    assert!(values.set_if_absent("default", 2) && !values.set_if_absent("default", 3));
    values.delete("never");
    assert_eq!((values.get("default"), alive()), (Some(2), 1));
    values.flush();
    assert_eq!(alive(), 0);
}

#[test]
fn the_callback_hears_of_evictions_and_sweeps_outside_any_lock() {
    let clock = TestClock::stopped();
    let (tell, told) = mpsc::channel();
    let own = Arc::new(OnceLock::<Values<u32>>::new());
    let options = expiring(&clock).capacity(4).shards(1).sweep_interval(Duration::from_millis(5));
    let reenter = Arc::clone(&own);
    let callback = move |key: &str, _: &u32, why| {
        reenter.get().unwrap().delete(key);
        tell.send(why).unwrap();
    };
    let values = own.get_or_init(|| Values::with_eviction_callback(options, callback).unwrap());
    keys(6).iter().chain(&keys(6)[5..]).for_each(|key| values.set(key, 1));
    assert_eq!(told.try_iter().collect::<Vec<_>>(), [Eviction::Capacity; 2]);
    clock.advance(10 * SECOND);
    assert_eq!([(); 4].map(|()| told.recv_timeout(PATIENCE).unwrap()), [Eviction::Expired; 4]);
}

#[test]
fn racing_threads_lose_nothing() {
    let options = Options::new;
    let counters = Counters::new(options()).unwrap();
    let values = Values::new(options()).unwrap();
    let sets = MemberSets::new(options()).unwrap();
    let race = |name: String| {
        for _ in 0..5_000 {
            counters.increment("count", 1).unwrap();
        }
        counters.increment("winners", values.set_if_absent("flag", ()).into()).unwrap();
        counters.increment("admitted", sets.admit("set", &name, 3).admitted.into()).unwrap();
    };
    thread::scope(|scope| {
        for name in keys(8) {
            scope.spawn(|| race(name));
        }
    });
    assert_eq!(
        ["count", "winners", "admitted"].map(|key| counters.get(key).unwrap()),
        [40_000, 1, 3]
    );
}

#[test]
fn an_overflow_changes_nothing_and_increments_do_not_extend_a_counter() {
    let clock = TestClock::stopped();
    let integers = Counters::new(expiring(&clock)).unwrap();
    let floats = Counters::new(Options::new()).unwrap();
    integers.set("k", i64::MIN + 1).unwrap();
    clock.advance(9 * SECOND);
    assert_eq!(integers.decrement("k", 1).unwrap(), i64::MIN);
    assert_says(integers.decrement("k", 1), ErrorKind::Overflow, "unchanged");
    assert_eq!(integers.get("k"), Some(i64::MIN));
    clock.advance(SECOND);
    assert_eq!(integers.increment("k", 1).unwrap(), 1);

    floats.increment("k", f64::MAX).unwrap();
    assert!(floats.increment("k", f64::MAX).is_err() && floats.set("k", f64::NAN).is_err());
    assert!(floats.increment("new", f64::INFINITY).is_err());
    assert_eq!((floats.get("k"), floats.get("new")), (Some(f64::MAX), None));
}

#[test]
fn members_and_sets_expire_apart() {
    let clock = TestClock::stopped();
    let sets = MemberSets::new(expiring(&clock).member_expiry(Expiry::After(3 * SECOND))).unwrap();
    let added = [
        sets.add("k", "brief"),
        sets.add_with_expiry("k", "lasting", Expiry::Never),
        sets.add("k", "brief"),
    ];
    assert_eq!(added.map(|added| (added.count, added.is_new)), [(1, true), (2, true), (2, false)]);
    assert_eq!(
        (sets.count_with("k", "third", 2), sets.count_with("k", "brief", 2), sets.count("k")),
        (3, 2, 2)
    );
    assert!(!sets.admit("k", "third", 2).admitted && sets.admit("k", "brief", 2).admitted);

    clock.advance(3 * SECOND);
    assert_eq!(
        (sets.has("k", "brief"), sets.count("k"), sets.list("k")),
        (false, 1, vec!["lasting".into()])
    );
    assert_eq!((sets.count_with("k", "third", 2), sets.prune_and_count("k")), (2, 1));
    assert!(
        sets.admit("k", "third", 2).admitted
            && sets.remove("k", "third")
            && !sets.remove("k", "third")
    );
    for (seconds, count) in [(9, 1), (1, 0)] {
        clock.advance(seconds * SECOND);
        assert_eq!(sets.count("k"), count);
    }
    assert!(!sets.admit("k", "any", 0).admitted);
}

#[test]
fn bad_options_are_named() {
    let options = Options::new;
    for (options, name) in [
        (options().capacity(0), "`capacity`"),
        (options().shards(0), "`shards`"),
        (options().capacity(2).shards(3), "`shards`"),
        (options().sweep_interval(Duration::ZERO), "`sweep_interval`"),
    ] {
        assert_says(Values::<u32>::new(options), ErrorKind::Config, name);
    }
}
