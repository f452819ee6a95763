use std::fmt;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use cascache_core::{Bytes, Codec, Error, ErrorKind};

use super::handle::Handle;
use super::kind::{Kind, Words, garbage, script, ttl_word};
use super::transport::{Reply, Script};
use super::{Backing, common_methods};
use crate::table::{OnEvict, Slot, Upkeep};
use crate::{Eviction, Expiry, Options};

/// What a stored value begins with: a byte that is never UTF-8, the format, and the kind.
const HEADER: &[u8] = b"\xc1\x01V";
const MAX_VALUE_SIZE: usize = 16 << 20;

/// [`Values`](crate::Values) with Redis behind them. Clones share them.
///
/// Every method fails if the key is not 1 to 65,535 bytes or the state is closed, and those that
/// wait for Redis also if it fails. A value is encoded when it is sent, into at most 16 MiB.
///
/// ```
/// # use cascache::codec::Json;
/// # use cascache::state::{Backing, Options, RedisValues};
/// # async fn example(redis: &cascache::Redis) -> Result<(), cascache::Error> {
/// let claims = RedisValues::new(Backing::new(redis, "coupon"), Json, Options::new())?;
/// if claims.set_if_absent("welcome-42", String::from("ada")).await? {
///     println!("first, among all processes");
/// }
/// claims.close().await?;
/// # Ok(()) }
/// ```
pub struct RedisValues<V: Send + Sync + 'static>(Arc<Handle<ValueKind<V>>>);

impl<V: Clone + Send + Sync + 'static> RedisValues<V> {
    /// Values that `codec` encodes for Redis. Fails if an option is out of range.
    pub fn new(backing: Backing, codec: impl Codec<V>, options: Options) -> Result<Self, Error> {
        Self::start(backing, codec, options, None)
    }

    /// [`new`](Self::new), with a callback for each copy in this process that expires or is evicted.
    /// It runs outside any lock and must not block.
    pub fn with_eviction_callback(
        backing: Backing,
        codec: impl Codec<V>,
        options: Options,
        on_evict: impl Fn(&str, &V, Eviction) + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        Self::start(
            backing,
            codec,
            options,
            Some(Box::new(move |key, value, why| on_evict(key, value, why))),
        )
    }

    fn start(
        backing: Backing,
        codec: impl Codec<V>,
        options: Options,
        on_evict: Option<OnEvict<Arc<V>>>,
    ) -> Result<Self, Error> {
        let kind = ValueKind { codec: Box::new(codec), value: PhantomData };
        Handle::start(kind, backing, options, Upkeep { on_evict, prune: None }).map(Self)
    }

    /// The value of `key`.
    pub async fn get(&self, key: &str) -> Result<Option<V>, Error> {
        self.0.read(key, |value, _| V::clone(value)).await
    }

    /// Sets `key` with the default expiry, here at once and in Redis behind.
    pub async fn set(&self, key: &str, value: V) -> Result<(), Error> {
        self.set_with_expiry(key, value, self.0.table.options.expiry).await
    }

    /// [`set`](Self::set) with an expiry of its own.
    pub async fn set_with_expiry(&self, key: &str, value: V, expiry: Expiry) -> Result<(), Error> {
        let value = Arc::new(value);
        self.0.write_behind(key, |slot| ((), Some(put(slot, value, expiry)))).await
    }

    /// Sets `key` unless it has a value, and tells whether it did. One caller wins: among all
    /// processes in read-through mode, and in each process otherwise.
    pub async fn set_if_absent(&self, key: &str, value: V) -> Result<bool, Error> {
        self.set_if_absent_with_expiry(key, value, self.0.table.options.expiry).await
    }

    /// [`set_if_absent`](Self::set_if_absent) with an expiry of its own.
    pub async fn set_if_absent_with_expiry(
        &self,
        key: &str,
        value: V,
        expiry: Expiry,
    ) -> Result<bool, Error> {
        let value = Arc::new(value);
        if self.0.is_read_through() {
            let change = Change::SetIfAbsent(value, expiry.deadline(self.0.table.now()));
            return Ok(self.0.atomically(key, change).await?.yes);
        }
        let write = |slot: &mut Slot<'_, _>| {
            let change = slot.get().is_none().then(|| put(slot, value, expiry));
            (change.is_some(), change)
        };
        self.0.write_behind(key, write).await
    }

    common_methods!();
}

fn put<V>(slot: &mut Slot<'_, Arc<V>>, value: Arc<V>, expiry: Expiry) -> Change<V> {
    let until = expiry.deadline(slot.now);
    slot.put(Arc::clone(&value), until);
    Change::Set(value, until)
}

/// The codec runs on the task that all keys share, which one value must not end.
fn surviving<T>(codec: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    catch_unwind(AssertUnwindSafe(codec))
        .unwrap_or_else(|_| Err(Error::new(ErrorKind::Codec, "the codec panicked")))
}

struct ValueKind<V> {
    codec: Box<dyn Codec<V>>,
    value: PhantomData<V>,
}

enum Change<V> {
    Set(Arc<V>, Duration),
    SetIfAbsent(Arc<V>, Duration),
    Delete,
}

impl<V: Send + Sync + 'static> Kind for ValueKind<V> {
    type State = Arc<V>;
    type Change = Change<V>;

    const TAG: char = 'v';
    const DELETE: Change<V> = Change::Delete;
    const ALWAYS_ABSORBS: bool = true;

    fn script() -> &'static Script {
        static SCRIPT: Script = script!("lua/strings.lua");
        &SCRIPT
    }

    fn words(&self, change: &Change<V>, now: Duration) -> Result<Words, Error> {
        let (name, value, until) = match change {
            Change::Set(value, until) if now < *until => ("set", value, *until),
            Change::SetIfAbsent(value, until) => ("set_if_absent", value, *until),
            Change::Set(..) | Change::Delete => return Ok(Words::new("delete", [])),
        };
        let payload = surviving(|| self.codec.encode(value))?;
        if payload.len() > MAX_VALUE_SIZE {
            return Err(Error::new(
                ErrorKind::ValueTooLarge,
                "a value of state may have 16 MiB at most",
            ));
        }
        Ok(Words::new(name, [[HEADER, &payload].concat().into(), ttl_word(until, now)]))
    }

    fn decode(&self, fetched: Reply, _now: Duration) -> Result<Arc<V>, Error> {
        match fetched {
            Reply::Bytes(bytes) if bytes.starts_with(HEADER) => {
                // What is decoded may borrow for long, and must not pin the socket's buffer.
                surviving(|| self.codec.decode(Bytes::copy_from_slice(&bytes[HEADER.len()..])))
                    .map(Arc::new)
            }
            _ => Err(garbage()),
        }
    }

    fn absorb(queued: &mut Change<V>, next: Change<V>) -> Result<(), Change<V>> {
        *queued = next;
        Ok(())
    }

    fn replay(&self, change: &Change<V>, slot: &mut Slot<'_, Arc<V>>) {
        match change {
            Change::Set(value, until) | Change::SetIfAbsent(value, until) => {
                slot.put(Arc::clone(value), *until);
            }
            Change::Delete => {
                slot.remove();
            }
        }
    }
}

impl<V: Send + Sync + 'static> Clone for RedisValues<V> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<V: Send + Sync + 'static> fmt::Debug for RedisValues<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RedisValues").field(&self.0.backing).finish()
    }
}
