//! Every public function that is async or returns `impl Trait`.
//!
//! Pass a call to the strictest of the checks below that compiles. Keep it generic, with as few
//! bounds as it takes: a loader's error, for one, need not be `Send`.

use cascache_core::backend::{GenStore, KeyMutator, Provider};
use cascache_core::{AsKey, Cache, Key, Sources, TakesLoader};
use cascache_state::{Number, RedisCounters, RedisMemberSets, RedisValues};

fn send(_: impl Send) {}

fn send_sync(_: impl Send + Sync) {}

/// Stands for any argument of a plain type.
fn any<T>() -> T {
    unreachable!("nothing is called")
}

/// What `Cache` asks of its values.
trait Value: Clone + Send + Sync + 'static {}

fn one_key<V: Value, K: Key + Sync + ?Sized>(cache: &Cache<V, K>, key: &K) {
    send(cascache_core::Cache::get(cache, key));
    send(cascache_core::Cache::snapshot_version(cache, key));
    send(cascache_core::Cache::set_if_version(cache, key, any(), any()));
    send(cascache_core::Cache::set_if_version_with_ttl(cache, key, any(), any(), any()));
    send(cascache_core::Cache::invalidate(cache, key));
    send(cascache_core::Sources::depend_on(any(), cache, key));
}

fn no_key<V: Value, K: Key + ?Sized>(cache: &Cache<V, K>) {
    send(cascache_core::Cache::clear(cache));
    send(cascache_core::Cache::close(cache));
}

fn many_keys<V, K, Q>(cache: &Cache<V, K>, keys: &[Q])
where
    V: Value,
    K: Key<Owned: Send> + Sync + ?Sized,
    Q: AsKey<K> + Sync,
{
    send(cascache_core::Cache::get_many(cache, keys));
    send(cascache_core::Cache::snapshot_versions(cache, keys));
    send(cascache_core::Cache::invalidate_many(cache, keys));
}

fn many_values<V, K, Rows>(cache: &Cache<V, K>)
where
    V: Value,
    K: Key<Owned: Send + Sync> + Sync + ?Sized,
    Rows: IntoIterator<Item = (K::Owned, V)> + Send,
{
    send(cascache_core::Cache::set_if_versions(cache, any::<Rows>(), any()));
    send(cascache_core::Cache::set_if_versions_with_ttl(cache, any::<Rows>(), any(), any()));
}

fn loads<V, K, E, F, Fut>(cache: &Cache<V, K>, key: &K)
where
    V: Value,
    K: Key + Sync + ?Sized,
    F: FnOnce() -> Fut + Send,
    Fut: Future<Output = Result<V, E>> + Send,
{
    send(cascache_core::Cache::get_or_load(cache, key, any::<F>()));
    send(cascache_core::Sources::get_or_load(any(), cache, key, any::<F>()));
}

fn derivations<V, K, E, F, Fut>(cache: &Cache<V, K>, key: &K)
where
    V: Value,
    K: Key + Sync + ?Sized,
    F: FnOnce(Sources) -> Fut + Send,
    Fut: Future<Output = Result<V, E>> + Send,
{
    send(cascache_core::Cache::get_or_derive(cache, key, any::<F>()));
    send(cascache_core::Sources::get_or_derive(any(), cache, key, any::<F>()));
}

fn batch_loads<V, K, Q, E, F, Fut, Rows>(cache: &Cache<V, K>, keys: &[Q])
where
    V: Value,
    K: TakesLoader<F, Fut, Owned: Send> + Sync + ?Sized,
    Q: AsKey<K> + Sync,
    F: FnOnce(Vec<K::Owned>) -> Fut + Send,
    Fut: Future<Output = Result<Rows, E>> + Send,
    Rows: IntoIterator<Item = (K::Owned, V)>,
{
    send(cascache_core::Cache::get_or_load_many(cache, keys, any::<F>()));
    send(cascache_core::Sources::get_or_load_many(any(), cache, keys, any::<F>()));
}

fn writes<V, K, Q, T, E, F, Fut>(cache: &Cache<V, K>, key: &K, keys: &[Q])
where
    V: Value,
    K: Key + Sync + ?Sized,
    Q: AsKey<K> + Sync,
    T: Send,
    E: Send,
    F: FnOnce() -> Fut + Send,
    Fut: Future<Output = Result<T, E>> + Send,
{
    send(cascache_core::Cache::write_with(cache, key, any::<F>()));
    send(cascache_core::Cache::write_many_with(cache, keys, any::<F>()));
    send(cascache_core::Changes::commit(any(), any::<F>()));
}

fn untracked<F: Future + Send>() {
    send(cascache_core::untracked(any::<F>()));
}

fn changes() {
    send(cascache_core::Changes::invalidate(any()));
    send(cascache_core::Changes::hold(any()));
    send(cascache_core::Holds::committed(any()));
    send(cascache_core::Holds::rolled_back(any()));
}

fn redis() {
    send_sync(cascache_redis::Redis::connect(any()));
    send_sync(cascache_redis::Redis::close(any()));
    send_sync(cascache_redis::RedisBuilder::connect(any()));
    send_sync(cascache_redis::client::Channels::next(any()));
}

fn values<V: Value>(values: &RedisValues<V>, keys: &[impl AsRef<str> + Sync]) {
    send_sync(cascache_state::RedisValues::get(values, any()));
    send_sync(cascache_state::RedisValues::set(values, any(), any()));
    send_sync(cascache_state::RedisValues::set_with_expiry(values, any(), any(), any()));
    send_sync(cascache_state::RedisValues::set_if_absent(values, any(), any()));
    send_sync(cascache_state::RedisValues::set_if_absent_with_expiry(values, any(), any(), any()));
    send_sync(cascache_state::RedisValues::delete(values, any()));
    send(cascache_state::RedisValues::flush(values));
    send_sync(cascache_state::RedisValues::warm(values, keys));
    send_sync(cascache_state::RedisValues::sync(values, any()));
    send_sync(cascache_state::RedisValues::close(values));
}

fn counters<N: Number>(counters: &RedisCounters<N>, keys: &[impl AsRef<str> + Sync]) {
    send_sync(cascache_state::RedisCounters::get(counters, any()));
    send_sync(cascache_state::RedisCounters::increment(counters, any(), any()));
    send_sync(cascache_state::RedisCounters::decrement(counters, any(), any()));
    send_sync(cascache_state::RedisCounters::set(counters, any(), any()));
    send_sync(cascache_state::RedisCounters::delete(counters, any()));
    send(cascache_state::RedisCounters::flush(counters));
    send_sync(cascache_state::RedisCounters::warm(counters, keys));
    send_sync(cascache_state::RedisCounters::sync(counters, any()));
    send_sync(cascache_state::RedisCounters::close(counters));
}

fn member_sets(sets: &RedisMemberSets, keys: &[impl AsRef<str> + Sync]) {
    send_sync(cascache_state::RedisMemberSets::add(sets, any(), any()));
    send_sync(cascache_state::RedisMemberSets::add_with_expiry(sets, any(), any(), any()));
    send_sync(cascache_state::RedisMemberSets::admit(sets, any(), any(), any()));
    send_sync(cascache_state::RedisMemberSets::admit_with_expiry(sets, any(), any(), any(), any()));
    send_sync(cascache_state::RedisMemberSets::count_with(sets, any(), any(), any()));
    send_sync(cascache_state::RedisMemberSets::has(sets, any(), any()));
    send_sync(cascache_state::RedisMemberSets::list(sets, any()));
    send_sync(cascache_state::RedisMemberSets::count(sets, any()));
    send_sync(cascache_state::RedisMemberSets::prune_and_count(sets, any()));
    send_sync(cascache_state::RedisMemberSets::remove(sets, any(), any()));
    send_sync(cascache_state::RedisMemberSets::delete(sets, any()));
    send(cascache_state::RedisMemberSets::flush(sets));
    send_sync(cascache_state::RedisMemberSets::warm(sets, keys));
    send_sync(cascache_state::RedisMemberSets::sync(sets, any()));
    send_sync(cascache_state::RedisMemberSets::close(sets));
}

fn postgres() {
    send(cascache_postgres::Postgres::connect(any()));
    send(cascache_postgres::Postgres::install(any()));
    send(cascache_postgres::Postgres::sync(any()));
    send(cascache_postgres::Postgres::remove_outdated(any()));
    send(cascache_postgres::Postgres::uninstall(any(), any()));
    send(cascache_postgres::PostgresBuilder::connect(any()));
}

fn conformance(provider: &impl Provider, versions: &impl GenStore, records: &impl KeyMutator) {
    send(cascache_testkit::conformance::provider(provider));
    send(cascache_testkit::conformance::adder(provider));
    send(cascache_testkit::conformance::gen_store(versions));
    send(cascache_testkit::conformance::key_mutator(records));
}

fn iterators() {
    send_sync(cascache_core::Error::unconfirmed_changes(any()));
    send_sync(cascache_wire::Batch::members(any()));
}
