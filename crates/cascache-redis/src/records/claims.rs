//! Claims: the process that misses first loads, and the others wait for its value.
//!
//! A claim only saves work. Whatever becomes of it, reads stay correct.

use std::pin::pin;
use std::time::{Duration, Instant};

use cascache_core::Error;
use cascache_core::backend::{Scope, Token};
use cascache_core::internal::{sleep, take_wait_for_load, unmetered};

use super::format::Record;
use super::lookup::{Seen, Via, Want};
use super::{RedisRecords, name, scripts};
use crate::transport::{Arg, Op, PerCall};

const SHORTEST_POLL: Duration = Duration::from_micros(500);
const LONGEST_POLL: Duration = Duration::from_millis(20);
const LEAST_LOAD_WAIT: Duration = Duration::from_millis(500);

/// A load that some process has announced.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Claim {
    /// The place of its key among those of the read.
    at: usize,
    version: Token,
    claimer: Token,
}

impl Claim {
    fn at(at: usize, seen: &Result<Seen, Error>) -> Option<Self> {
        match seen.as_ref().ok()?.record {
            Record::Reserved { token, claimer } => {
                Some(Self { at, version: token, claimer: claimer? })
            }
            _ => None,
        }
    }
}

impl RedisRecords {
    /// How a reader who will load begins. One who is likely to miss reserves at once.
    pub(super) fn via_to_load(&self) -> Via<'static> {
        match self.via() {
            Via::Get if self.misses.are_frequent() => Via::GetOrReserve,
            via => via,
        }
    }

    /// Reads each key and claims those that have no value, but first gives other processes' loads
    /// their time.
    pub(super) async fn lookup_or_claim(
        &self,
        scope: &Scope,
        keys: &[&str],
        via: Via<'_>,
    ) -> PerCall<Result<Seen, Error>> {
        let claimer = self.router().identity(scope.id());
        let mut unfinished = Unfinished { records: self, scope, keys, claimer };
        let mut seen = self.lookup(scope, keys, Want::Claim(claimer), via).await;
        let is_hit = |seen: &&Seen| matches!(seen.record, Record::Filled { .. });
        let hits = seen.iter().flatten().filter(is_hit).count();
        self.misses.observe(hits, keys.len() - hits);

        let claims = seen.iter().enumerate().filter_map(|(at, seen)| Claim::at(at, seen));
        let claims: PerCall<_> = claims.collect();
        // A caller with a claim of its own waits for none, or two batches could wait for each other.
        if !claims.is_empty() && claims.iter().all(|claim| claim.claimer != claimer) {
            let wait = self.await_other_loads(scope, keys, claimer, claims, &mut seen);
            Box::pin(wait).await;
        }
        unfinished.keys = &[];
        seen
    }

    /// Waits until each of `claims` has ended or is `load_wait` old. It waits for no claim that takes
    /// the place of one: on a key that keeps changing, there would always be another.
    async fn await_other_loads(
        &self,
        scope: &Scope,
        keys: &[&str],
        own: Token,
        mut claims: PerCall<Claim>,
        seen: &mut [Result<Seen, Error>],
    ) {
        let options = self.router().options();
        let load_wait = options.load_wait.unwrap_or_else(|| scope.patience(LEAST_LOAD_WAIT));
        let load_wait = load_wait.min(options.max_load_time);
        let is_young = |seen: &Result<Seen, Error>| {
            // A claim gives its record a whole TTL, so what is gone of that is its age.
            let left = seen.as_ref().ok().and_then(|seen| seen.remaining);
            left.map_or(Duration::ZERO, |left| self.ttl.as_duration().saturating_sub(left))
                < load_wait
        };
        claims.retain(|claim| is_young(&seen[claim.at]));
        if options.load_wait.is_none() {
            claims.retain(|claim| !self.churn.includes(keys[claim.at], scope.now()));
        }
        if claims.is_empty() || !take_wait_for_load() {
            return;
        }

        // A plain GET does not tell how old a claim is, so the wait has a limit of its own.
        let began = Instant::now();
        while !claims.is_empty() && began.elapsed() < load_wait {
            // So a wait outlasts its load by a quarter at most.
            sleep((began.elapsed() / 4).clamp(SHORTEST_POLL, LONGEST_POLL)).await;
            let awaited: Vec<_> = claims.iter().map(|claim| keys[claim.at]).collect();
            let poll = pin!(self.lookup(scope, &awaited, Want::Claim(own), Via::Script));
            for (claim, again) in claims.iter().zip(unmetered(poll).await) {
                if Claim::at(claim.at, &again).is_some_and(|next| next.version != claim.version) {
                    self.churn.note(keys[claim.at], scope.now());
                }
                seen[claim.at] = again;
            }
            let now = |claim: &Claim| Claim::at(claim.at, &seen[claim.at]);
            if claims.iter().filter_map(now).any(|claim| claim.claimer == own) {
                return;
            }
            claims.retain(|claim| now(claim) == Some(*claim) && is_young(&seen[claim.at]));
        }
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
