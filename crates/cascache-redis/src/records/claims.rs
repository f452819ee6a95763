//! Claims: the process that misses first loads, and the others wait for its value.
//!
//! A claim only saves work. Whatever becomes of it, reads stay correct.

use std::time::{Duration, Instant};

use cascache_core::Error;
use cascache_core::backend::{Scope, Token};
use cascache_core::internal::sleep;

use super::format::Record;
use super::lookup::{Seen, Via, Want};
use super::{RedisRecords, name, scripts};
use crate::transport::{Arg, Backoff, Op, PerCall};

const FIRST_POLL: Duration = Duration::from_millis(1);
const LONGEST_POLL: Duration = Duration::from_millis(20);

impl RedisRecords {
    /// Reads each key and claims those that have no value, but first gives other processes' loads
    /// their time.
    pub(super) async fn lookup_or_claim(
        &self,
        scope: &Scope,
        keys: &[&str],
    ) -> PerCall<Result<Seen, Error>> {
        let claimer = self.router().identity(scope.id());
        let mut unfinished = Unfinished { records: self, scope, keys, claimer };
        let via = match self.via() {
            Via::Get if self.misses.are_frequent() => Via::GetOrReserve,
            via => via,
        };
        let mut seen = self.lookup(scope, keys, Want::Claim(claimer), via).await;
        let hits = seen
            .iter()
            .flatten()
            .filter(|seen| matches!(seen.record, Record::Filled { .. }))
            .count();
        self.misses.observe(hits, keys.len() - hits);
        if !self.awaited(claimer, &seen).is_empty() {
            Box::pin(self.await_other_loads(scope, keys, claimer, &mut seen)).await;
        }
        unfinished.keys = &[];
        seen
    }

    async fn await_other_loads(
        &self,
        scope: &Scope,
        keys: &[&str],
        claimer: Token,
        seen: &mut [Result<Seen, Error>],
    ) {
        // A plain GET does not tell how old a claim is, so the wait has a limit of its own.
        let deadline = Instant::now() + self.router().options().load_wait;
        let mut backoff = Backoff::new(FIRST_POLL, LONGEST_POLL);
        while let places = self.awaited(claimer, seen)
            && !places.is_empty()
            && Instant::now() < deadline
        {
            sleep(backoff.pause()).await;
            let keys: Vec<_> = places.iter().map(|at| keys[*at]).collect();
            let again = self.lookup(scope, &keys, Want::Claim(claimer), Via::Script).await;
            places.into_iter().zip(again).for_each(|(at, again)| seen[at] = again);
        }
    }

    /// The places of the keys that other processes have been loading for less than `load_wait`. A
    /// caller with a claim of its own waits for none, or two batches could wait for each other.
    fn awaited(&self, own: Token, seen: &[Result<Seen, Error>]) -> Vec<usize> {
        let mut places = Vec::new();
        for (at, seen) in seen.iter().enumerate() {
            let Ok(Seen { record: Record::Reserved { claimer: Some(claimer), .. }, remaining }) =
                seen
            else {
                continue;
            };
            if *claimer == own {
                return Vec::new();
            }
            // A claim gives its record a whole TTL, so what is gone of that is its age.
            let age = remaining
                .map_or(Duration::ZERO, |left| self.ttl.as_duration().saturating_sub(left));
            if age < self.router().options().load_wait {
                places.push(at);
            }
        }
        places
    }

    /// Gives up claims in the background: each on this version, or of this claimer.
    pub(super) fn unclaim<'a>(
        &self,
        scope: &Scope,
        claims: impl Iterator<Item = (&'a str, Token)>,
    ) {
        let op =
            |(key, token)| Op::per_key(&scripts::UNCLAIM, name(scope, key), [Arg::from(token)]);
        let ops: Vec<_> = claims.map(op).collect();
        let backend = self.backend.clone();
        // If this fails, other processes only wait out their `load_wait`.
        self.router().spawn(async move {
            backend.router().run(ops).await;
        });
    }
}

/// A read that may have made claims. If it is cancelled it never learns their versions, so it gives
/// them up by its claimer, on the same connection and thus after the read.
struct Unfinished<'a> {
    records: &'a RedisRecords,
    scope: &'a Scope,
    keys: &'a [&'a str],
    claimer: Token,
}

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        if !self.keys.is_empty() {
            self.records.unclaim(self.scope, self.keys.iter().map(|key| (*key, self.claimer)));
        }
    }
}
