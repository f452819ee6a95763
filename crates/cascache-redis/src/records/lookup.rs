//! Reading records: validating them, healing bad ones and reserving absent ones.

use std::time::Duration;

use cascache_core::backend::{Found, Hit, Scope, Token, VersionState};
use cascache_core::hooks::EventKind;
use cascache_core::{Bytes, Error};

use super::format::{Record, reserved_record};
use super::{RedisRecords, name, names, scripts};
use crate::client::Reply;
use crate::transport::{Answer, Arg, MIN_MERGED_READS, Op, PerCall, Placeholder, unexpected};

/// At most `Get`, `GetOrReserve`, `Script`, and `Script` again after bad bytes.
const PASSES: usize = 4;

/// What the reader needs of a key that has no value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Want {
    Look,
    Version,
    /// A version, and for other processes to know that this claimer is loading.
    Claim(Token),
}

/// The ways to read a record, from the cheapest to the surest.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Via<'a> {
    Get,
    /// It claims a key that is absent, unless it is merged with many others like it.
    GetOrReserve,
    /// Always reserves if asked to, and tells the TTL.
    Script,
    /// The script, which first ends these versions: one for each key.
    Retiring(&'a [(&'a str, Token)]),
}

pub(super) struct Seen {
    pub(super) record: Record,
    pub(super) remaining: Option<Duration>,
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
            Record::Reserved { claimer: None, .. } => !matches!(want, Want::Claim(_)),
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
    Op::eval(&scripts::DISCARD, vec![key], vec![Bytes::from(digest).into()])
}

impl RedisRecords {
    /// Reads each key, and asks again for those that are not as the reader `want`s them.
    pub(super) async fn lookup(
        &self,
        scope: &Scope,
        keys: &[&str],
        want: Want,
        mut via: Via<'_>,
    ) -> PerCall<Result<Seen, Error>> {
        let mut seen: PerCall<_> = keys.iter().map(|_| Ok(Seen::NOTHING)).collect();
        // Asked before the read: afterwards, a retry might just have deleted a record that this read
        // has already fetched.
        let is_trusted =
            |at: &usize| !self.backend.outbox().is_pending(scope.namespace(), keys[*at]);
        let mut open: PerCall<_> = (0..keys.len()).collect();
        open.retain(|at| is_trusted(at));

        for _ in 0..PASSES {
            if open.is_empty() {
                break;
            }
            let ops = names(scope, open.iter().map(|at| keys[*at]))
                .zip(&open)
                .map(|(name, at)| self.read_op(name, *at, want, via));
            let mut answers = self.router().read(ops, &self.sizes).await;
            let mut discards = Vec::new();
            open.retain(|&mut at| {
                let Some(answer) = answers.next() else { return false };
                let (record, discard) = validate(scope, keys[at], answer);
                let is_lacking = record.as_ref().is_ok_and(|seen| !seen.satisfies(want));
                // If the script has not reserved the key, only bad bytes in its way are a reason to try again.
                let is_hopeless = via == Via::Script && discard.is_none();
                if is_lacking && is_hopeless {
                    scope.emit(scope.event(EventKind::FillRejected).with_key(keys[at]));
                }
                seen[at] = record;
                discards.extend(discard);
                is_lacking && !is_hopeless
            });
            if !discards.is_empty() {
                // If this fails, the next read heals them.
                Box::pin(self.router().run(discards)).await;
            }
            let is_absent =
                |at: &usize| matches!(seen[*at], Ok(Seen { record: Record::Absent, .. }));
            via = match (via, want) {
                (Via::Get, Want::Claim(_))
                    if open.len() < MIN_MERGED_READS && open.iter().all(is_absent) =>
                {
                    Via::GetOrReserve
                }
                _ => Via::Script,
            };
        }
        seen
    }

    fn read_op(&self, name: Bytes, place: usize, want: Want, via: Via<'_>) -> Op {
        let nobody = Arg::Bytes(Bytes::from_static(&[0; 8]));
        let outdated = match via {
            Via::Retiring(versions) => versions[place].1.into(),
            _ => Arg::EMPTY,
        };
        let args = match (via, want) {
            (Via::GetOrReserve, Want::Claim(owner)) => {
                return Op::get(
                    name,
                    Some(Placeholder { encode: reserved_record, owner, ttl: self.ttl }),
                );
            }
            (Via::Get | Via::GetOrReserve, _) => return Op::get(name, None),
            (_, Want::Look) => [Arg::EMPTY, Arg::EMPTY, nobody, outdated],
            (_, Want::Version) => [Arg::FreshVersion, self.ttl.into(), nobody, outdated],
            (_, Want::Claim(claimer)) => {
                [Arg::FreshVersion, self.ttl.into(), claimer.into(), outdated]
            }
        };
        Op::per_key(&scripts::LOOKUP, name, args)
    }
}

/// A bad record counts as absent, and comes with the op that deletes it.
fn validate(
    scope: &Scope,
    key: &str,
    answer: Result<Answer, Error>,
) -> (Result<Seen, Error>, Option<Op>) {
    let stored = answer.and_then(|answer| Ok((answer.stamp, record_and_ttl(answer.reply)?)));
    let (stamp, bytes, remaining) = match stored {
        Ok((stamp, (Some(bytes), remaining))) => (stamp, bytes, remaining),
        other => return (other.map(|_| Seen::NOTHING), None),
    };
    match Record::decode(&bytes, stamp).and_then(|record| record.readable_in(scope)) {
        Ok(record) => (Ok(Seen { record, remaining }), None),
        Err(reason) => {
            scope.emit(scope.event(EventKind::Healed(reason)).with_key(key));
            (Ok(Seen::NOTHING), Some(discard_op(name(scope, key), &bytes)))
        }
    }
}

fn record_and_ttl(reply: Reply) -> Result<(Option<Bytes>, Option<Duration>), Error> {
    let Reply::Array(pair) = reply else { return Ok((reply.into_value()?, None)) };
    let Ok([record, Reply::Int(millis)]) = <[Reply; 2]>::try_from(pair) else {
        return Err(unexpected(&Reply::Nil));
    };
    Ok((record.into_value()?, u64::try_from(millis).ok().map(Duration::from_millis)))
}
