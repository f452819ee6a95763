//! Reading records: validating them, healing bad ones and reserving absent ones.

use std::time::Duration;

use cascache_core::backend::{Found, Hit, Scope, Token, VersionState};
use cascache_core::hooks::EventKind;
use cascache_core::{Bytes, Error};

use super::format::{Record, reserved_record};
use super::{RedisRecords, name, names, scripts};
use crate::client::Reply;
use crate::transport::{Answer, Arg, Op, Placeholder, unexpected};

/// A read, the reservation that it calls for, and one more try if that met bad bytes.
const PASSES: usize = 3;

/// What the reader needs of a key that has no value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Want {
    Look,
    Version,
    /// A version, and for other processes to know that this claimer is loading.
    Claim(Token),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Via {
    /// Cheapest for a hit, but it reserves only where that is free.
    Get,
    /// Always reserves if asked to, and tells the TTL.
    Script,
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
        mut via: Via,
    ) -> Vec<Result<Seen, Error>> {
        let mut seen: Vec<_> = keys.iter().map(|_| Ok(Seen::NOTHING)).collect();
        // Asked before the read: afterwards, a retry might just have deleted a record that this read
        // has already fetched.
        let is_trusted =
            |at: &usize| !self.backend.outbox().is_pending(scope.namespace(), keys[*at]);
        let mut open: Vec<_> = (0..keys.len()).filter(is_trusted).collect();

        for _ in 0..PASSES {
            if open.is_empty() {
                break;
            }
            let ops = names(scope, open.iter().map(|at| keys[*at]))
                .map(|name| self.read_op(name, want, via));
            let mut answers = self.router().read(ops, &self.sizes).await;
            let mut discards = Vec::new();
            open.retain(|&at| {
                let discards_before = discards.len();
                let Some(answer) = answers.next() else { return false };
                seen[at] =
                    answer.and_then(|answer| open_answer(scope, keys[at], answer, &mut discards));
                let is_lacking = seen[at].as_ref().is_ok_and(|seen| !seen.satisfies(want));
                let can_do_better = via == Via::Get || discards.len() > discards_before;
                if is_lacking && !can_do_better {
                    scope.emit(scope.event(EventKind::FillRejected).with_key(keys[at]));
                }
                is_lacking && can_do_better
            });
            if !discards.is_empty() {
                // If this fails, the next read heals them.
                drop(Box::pin(self.router().run(discards)).await);
            }
            via = Via::Script;
        }
        seen
    }

    fn read_op(&self, name: Bytes, want: Want, via: Via) -> Op {
        let nobody = Arg::Bytes(Bytes::from_static(&[0; 8]));
        let args = match (via, want) {
            (Via::Get, Want::Claim(owner)) => {
                return Op::get(
                    name,
                    Some(Placeholder { encode: reserved_record, owner, ttl: self.ttl }),
                );
            }
            (Via::Get, _) => return Op::get(name, None),
            (Via::Script, Want::Look) => [Arg::EMPTY, Arg::EMPTY, nobody],
            (Via::Script, Want::Version) => [Arg::FreshVersion, self.ttl.into(), nobody],
            (Via::Script, Want::Claim(claimer)) => {
                [Arg::FreshVersion, self.ttl.into(), claimer.into()]
            }
        };
        Op::per_key(&scripts::LOOKUP, name, args)
    }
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
