//! Reading records: validating them, healing bad ones, reserving absent ones, and waiting for the
//! loads of other processes.

use std::time::Duration;

use cascache_core::backend::{Found, Hit, Scope, VersionState};
use cascache_core::hooks::EventKind;
use cascache_core::{Bytes, Error};
use tokio::time::{Instant, sleep_until};

use super::format::{Record, reserved_record};
use super::{RedisRecords, name, names, scripts};
use crate::board::Role;
use crate::client::Reply;
use crate::transport::{Answer, Arg, Op, Placeholder, unexpected};

/// A read, the reservation that it calls for, and one more try if that met bad bytes.
const PASSES: usize = 3;
const FIRST_POLL: Duration = Duration::from_millis(1);
const LONGEST_POLL: Duration = Duration::from_millis(20);

/// What the reader needs of a key that has no value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Want {
    Look,
    Version,
    /// A version, and for other processes to know that this one is loading.
    Claim,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Via {
    /// Cheapest for a hit, but it reserves only where that is free.
    Get,
    /// Always reserves if asked to, and tells the TTL.
    Script,
}

pub(super) struct Seen {
    record: Record,
    remaining: Option<Duration>,
}

impl Seen {
    const NOTHING: Self = Self { record: Record::Absent, remaining: None };

    pub(super) fn state(&self) -> VersionState {
        match self.record {
            Record::Reserved { token, .. } | Record::Filled { token, .. } => {
                VersionState::Current(token)
            }
            Record::Absent => VersionState::Absent,
            Record::Held => VersionState::Held,
        }
    }

    fn satisfies(&self, want: Want) -> bool {
        match self.record {
            Record::Absent => want == Want::Look,
            Record::Reserved { claimer: None, .. } => want != Want::Claim,
            Record::Reserved { .. } | Record::Filled { .. } | Record::Held => true,
        }
    }
}

impl From<Seen> for Found<Bytes> {
    fn from(seen: Seen) -> Self {
        let Record::Filled { token, metadata, payload } = seen.record else {
            return seen.state().into();
        };
        // A near cache keeps what is decoded from it, which must not pin the socket's buffer.
        let payload =
            if seen.remaining.is_some() { Bytes::copy_from_slice(&payload) } else { payload };
        let mut hit = Hit::new(payload, token);
        (hit.metadata, hit.remaining) = (metadata, seen.remaining);
        Self::Hit(hit)
    }
}

/// Deletes `key` if it still holds `bytes`.
pub(crate) fn discard_op(key: Bytes, bytes: &[u8]) -> Op {
    let digest = sha1_smol::Sha1::from(bytes).digest().to_string();
    Op::eval(&scripts::DISCARD, key, [Bytes::from(digest).into()])
}

impl RedisRecords {
    pub(super) async fn lookup(
        &self,
        scope: &Scope,
        keys: &[&str],
        want: Want,
    ) -> Vec<Result<Seen, Error>> {
        let needs_script = want == Want::Version || matches!(self.role, Role::Member(_));
        let via = if needs_script { Via::Script } else { Via::Get };
        // Asked before the read: afterwards, a retry might just have made good on a record that
        // this read has already fetched.
        let is_trusted = |key: &&str| !self.backend.outbox().owes(scope.namespace(), key);
        let (mut seen, mut open, mut via, passes) = if keys.iter().all(is_trusted) {
            let (seen, open) = self.pass(scope, keys, want, via).await;
            (seen, open, Via::Script, PASSES - 1)
        } else {
            let trusted = (0..keys.len()).filter(|at| is_trusted(&keys[*at])).collect();
            (keys.iter().map(|_| Ok(Seen::NOTHING)).collect(), trusted, via, PASSES)
        };

        for _ in 0..passes {
            if open.is_empty() {
                break;
            }
            let keys: Vec<_> = open.iter().map(|at| keys[*at]).collect();
            let (again, still_open) = Box::pin(self.pass(scope, &keys, want, via)).await;
            open.iter().zip(again).for_each(|(at, again)| seen[*at] = again);
            (open, via) = (still_open.into_iter().map(|at| open[at]).collect(), Via::Script);
        }
        seen
    }

    /// Asks once for each key. Also returns the places of those that are worth asking for again.
    async fn pass(
        &self,
        scope: &Scope,
        keys: &[&str],
        want: Want,
        via: Via,
    ) -> (Vec<Result<Seen, Error>>, Vec<usize>) {
        let (mut discards, mut open) = (Vec::new(), Vec::new());
        let mut examine = |(at, answer): (usize, Result<Answer, Error>)| {
            let discards_before = discards.len();
            let seen = open_answer(scope, keys[at], answer?, &mut discards)?;
            if !seen.satisfies(want) {
                match via == Via::Get || discards.len() > discards_before {
                    true => open.push(at),
                    false => scope.emit(scope.event(EventKind::FillRejected).with_key(keys[at])),
                }
            }
            Ok(seen)
        };
        let mut seen = Vec::with_capacity(keys.len());
        if via == Via::Get {
            let or_reserve = (want == Want::Claim).then(|| Placeholder {
                encode: reserved_record,
                owner: scope.id(),
                ttl: self.ttl,
            });
            let answers =
                self.router().run(names(scope, keys).map(|key| Op::Get { key, or_reserve }));
            seen.extend(answers.await.enumerate().map(&mut examine));
        } else {
            let answers =
                Box::pin(self.router().run_by_key(self.lookup_scripts(scope, keys, want)));
            seen.extend(answers.await.into_iter().enumerate().map(&mut examine));
        }
        if !discards.is_empty() {
            // If this fails, the next read heals them.
            drop(Box::pin(self.router().run(discards)).await);
        }
        (seen, open)
    }

    fn lookup_scripts(&self, scope: &Scope, keys: &[&str], want: Want) -> Vec<Op> {
        let (nothing, nobody) = (Bytes::new().into(), Bytes::from_static(&[0; 8]).into());
        let shared = match want {
            Want::Look => [nothing, nobody],
            Want::Version => [self.ttl.into(), nobody],
            Want::Claim => [self.ttl.into(), scope.id().into()],
        };
        self.router().spread(
            &scripts::LOOKUP,
            &shared,
            names(scope, keys).map(|name| (name, [Arg::FreshVersion])),
        )
    }

    /// Reads again, until `load_wait` is over, the keys that other processes are loading.
    pub(super) async fn await_other_loads(
        &self,
        scope: &Scope,
        keys: &[&str],
        seen: &mut [Result<Seen, Error>],
    ) {
        let deadline = Instant::now() + self.backend.router().options().load_wait;
        let mut pause = FIRST_POLL;
        loop {
            let places = awaited(scope, seen);
            if places.is_empty() || Instant::now() >= deadline {
                return;
            }
            sleep_until(deadline.min(Instant::now() + pause)).await;
            pause = (pause * 2).min(LONGEST_POLL);
            let keys: Vec<_> = places.iter().map(|at| keys[*at]).collect();
            for (at, again) in places.into_iter().zip(self.lookup(scope, &keys, Want::Claim).await)
            {
                seen[at] = again;
            }
        }
    }
}

/// The places of the keys that other processes are loading. A caller with a claim of its own waits
/// for none, or two batches could wait for each other.
pub(super) fn awaited(scope: &Scope, seen: &[Result<Seen, Error>]) -> Vec<usize> {
    let mut places = Vec::new();
    for (at, seen) in seen.iter().enumerate() {
        if let Ok(Seen { record: Record::Reserved { claimer: Some(claimer), .. }, .. }) = seen {
            if *claimer == scope.id() {
                return Vec::new();
            }
            places.push(at);
        }
    }
    places
}

/// Validates one record. A bad one counts as absent, and its deletion is added to `discards`.
fn open_answer(
    scope: &Scope,
    key: &str,
    answer: Answer,
    discards: &mut Vec<Op>,
) -> Result<Seen, Error> {
    let (reply, remaining) = match answer.reply {
        Reply::Array(pair) => match <[Reply; 2]>::try_from(pair) {
            Ok([record, Reply::Int(millis)]) => {
                (record, u64::try_from(millis).ok().map(Duration::from_millis))
            }
            _ => return Err(unexpected(&Reply::Nil)),
        },
        record => (record, None),
    };
    let Some(bytes) = reply.into_value()? else { return Ok(Seen::NOTHING) };
    match Record::decode(&bytes, answer.stamp).and_then(|record| record.readable_in(scope)) {
        Ok(record) => Ok(Seen { record, remaining }),
        Err(reason) => {
            scope.emit(scope.event(EventKind::Healed(reason)).with_key(key));
            discards.push(discard_op(name(scope, key), &bytes));
            Ok(Seen::NOTHING)
        }
    }
}
