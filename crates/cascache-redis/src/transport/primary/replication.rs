//! Whether a primary has lost replicas: the only sign it gives of being cut off, and replaced.

use std::time::{Duration, Instant};

/// Replicas acknowledge every second, and their lag is told in whole seconds. So a lag of two shows
/// now and then for a moment, and counts only once it has lasted this long.
const LAG_OF_TWO_FOR: Duration = Duration::from_millis(300);

/// What a primary has said of its replicas so far.
#[derive(Default)]
pub(super) struct Replicas {
    most: usize,
    lagging_since: Option<Instant>,
}

impl Replicas {
    /// Takes in a reply to `INFO replication`.
    pub(super) fn some_are_lost(&mut self, info: &str, now: Instant) -> bool {
        let replicas =
            info.lines().filter(|line| line.starts_with("slave") && line.contains(",state="));
        let lag =
            |line: &str| line.split(',').find_map(|field| field.strip_prefix("lag=")?.parse().ok());
        let (count, worst_lag) = replicas.fold((0, 0_u64), |(count, worst), line| {
            let is_online = line.contains("state=online");
            (
                count + usize::from(is_online),
                worst.max(lag(line).filter(|_| is_online).unwrap_or(0)),
            )
        });
        // The backlog outlives the replicas, which tells a process that came after they had gone.
        self.most = self.most.max(count).max(info.contains("repl_backlog_active:1").into());
        self.lagging_since = (worst_lag >= 2).then(|| self.lagging_since.unwrap_or(now));
        count < self.most
            || worst_lag > 2
            || self.lagging_since.is_some_and(|since| now >= since + LAG_OF_TWO_FOR)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn info(lags: &[u64]) -> String {
        let line =
            |lag| format!("slave0:ip=10.0.0.1,port=6379,state=online,offset=9,lag={lag}\r\n");
        format!("role:master\r\n{}", lags.iter().map(line).collect::<String>())
    }

    #[test]
    fn a_replica_is_lost_when_it_is_gone_or_stays_silent() {
        let mut replicas = Replicas::default();
        let start = Instant::now();
        for (millis, lags, is_lost) in [
            (0, &[][..], false),
            (1, &[0, 1], false),
            (1_000, &[2, 0], false),
            (1_010, &[0, 0], false),
            (2_000, &[0, 2], false),
            (2_300, &[0, 2], true),
            (3_000, &[0, 0], false),
            (9_000, &[3, 0], true),
            (9_001, &[0], true),
        ] {
            let now = start + Duration::from_millis(millis);
            assert_eq!(replicas.some_are_lost(&info(lags), now), is_lost, "at {millis} ms");
        }
        assert!(Replicas::default().some_are_lost("role:master\r\nrepl_backlog_active:1", start));
    }
}
