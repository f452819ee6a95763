use std::time::Duration;

use cascache_core::backend::Token;

/// Pauses that double up to a limit. Each is shortened at random by up to half, so that a fleet
/// that failed together does not retry together.
#[derive(Debug)]
pub struct Backoff {
    first: Duration,
    next: Duration,
    longest: Duration,
}

impl Backoff {
    /// Pauses from `first` to `longest`.
    pub fn new(first: Duration, longest: Duration) -> Self {
        Self { first, next: first, longest }
    }

    /// The pauses between attempts on a server that has failed.
    pub fn after_failure() -> Self {
        Self::new(Duration::from_millis(20), Duration::from_millis(500))
    }

    /// The next pause.
    pub fn pause(&mut self) -> Duration {
        let random = Token::mint().to_bits() as f64 / u64::MAX as f64;
        let pause = self.next.mul_f64(1.0 - random / 2.0);
        self.next = (self.next * 2).min(self.longest);
        pause
    }

    /// Starts from the first pause again.
    pub fn reset(&mut self) {
        self.next = self.first;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn pauses_double_up_to_the_limit_and_differ() {
        let mut backoff = Backoff::after_failure();
        for _ in 0..2 {
            for millis in [20, 40, 80, 160, 320, 500, 500] {
                let full = Duration::from_millis(millis);
                assert!((full / 2..=full).contains(&backoff.pause()));
            }
            assert!((0..20).map(|_| backoff.pause()).collect::<HashSet<_>>().len() > 10);
            backoff.reset();
        }
    }
}
