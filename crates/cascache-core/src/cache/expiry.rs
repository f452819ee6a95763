//! The choice of a value's TTL.

use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use crate::backend::{Fill, Scope, Token, Ttl};

type TtlFn<V> = Box<dyn Fn(&V) -> Option<Duration> + Send + Sync>;

pub(crate) struct TtlPolicy<V> {
    pub(crate) ttl_for: Option<TtlFn<V>>,
    pub(crate) jitter: f64,
}

impl<V> TtlPolicy<V> {
    /// A fill with the TTL that was `asked` for, or else the value's, or else the default.
    pub(super) fn fill<'a>(
        &self,
        scope: &Scope,
        (key, value, token): (&'a str, &'a V, Token),
        asked: Option<Duration>,
    ) -> Fill<'a, V> {
        if let Some(ttl) = asked {
            return Fill::new(key, value, token, Ttl::new(ttl));
        }
        let chosen = self.chosen_by(value);
        let ttl = self.jittered(chosen.unwrap_or_else(|| scope.default_ttl()), token);
        Fill { chosen_ttl: chosen.and(Some(ttl)), ..Fill::new(key, value, token, ttl) }
    }

    /// The TTL of `value`, before any jitter.
    pub(super) fn ttl_of(&self, scope: &Scope, value: &V) -> Ttl {
        self.chosen_by(value).unwrap_or_else(|| scope.default_ttl())
    }

    fn chosen_by(&self, value: &V) -> Option<Ttl> {
        self.ttl_for.as_ref().and_then(|ttl_for| ttl_for(value)).map(Ttl::new)
    }

    fn jittered(&self, ttl: Ttl, token: Token) -> Ttl {
        if self.jitter == 0.0 {
            return ttl;
        }
        // No token comes twice, so its hash serves as the random number.
        let random = xxh3_64(&token.to_bits().to_be_bytes()) as f64 / u64::MAX as f64;
        Ttl::new(ttl.as_duration().mul_f64(1.0 - self.jitter * random))
    }
}
