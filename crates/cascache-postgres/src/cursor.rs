//! How far the log has been read.
//!
//! The cursor is a snapshot. Transactions commit in another order than they began, so a serial number
//! or a highest id would skip some. And the oldest running id would stall behind one long transaction.

use std::fmt;

/// Which transactions had ended at one moment, as PostgreSQL writes it: `xmin:xmax:running,running`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Snapshot {
    xmin: u64,
    /// No transaction from this one on had ended.
    xmax: u64,
    /// Those below `xmax` that had not either, in order.
    running: Vec<u64>,
}

impl Snapshot {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (xmin, rest) = text.split_once(':')?;
        let (xmax, running) = rest.split_once(':')?;
        let running = running.split_terminator(',').map(|id| id.parse().ok());
        let snapshot = Self {
            xmin: xmin.parse().ok()?,
            xmax: xmax.parse().ok()?,
            running: running.collect::<Option<_>>()?,
        };
        snapshot.is_valid().then_some(snapshot)
    }

    /// The server refuses any other, and would do so at every catch-up.
    fn is_valid(&self) -> bool {
        let is_id = |id: u64| id as u32 != 0;
        is_id(self.xmin)
            && is_id(self.xmax)
            && self.xmin <= self.xmax
            && self.running.is_sorted_by(|a, b| a < b)
            && self.running.iter().all(|id| (self.xmin..self.xmax).contains(id))
    }

    fn sees(&self, id: u64) -> bool {
        id < self.xmax && self.running.binary_search(&id).is_err()
    }

    /// Whether it sees every transaction that `other` sees.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        let mut unseen = self.running.iter().copied().chain(self.xmax..other.xmax);
        !unseen.any(|id| other.sees(id))
    }
}

impl fmt::Display for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let running: Vec<_> = self.running.iter().map(u64::to_string).collect();
        write!(f, "{}:{}:{}", self.xmin, self.xmax, running.join(","))
    }
}

/// Says that the cache was cleared in `epoch`, and that all which `snapshot` sees has been invalidated.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Cursor {
    pub(crate) epoch: String,
    pub(crate) snapshot: Snapshot,
}

impl Cursor {
    /// `None` for any bytes that are no cursor.
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let (epoch, snapshot) = str::from_utf8(bytes).ok()?.split_once(' ')?;
        let epoch = epoch.bytes().all(|digit| digit.is_ascii_hexdigit()).then(|| epoch.into())?;
        Some(Self { epoch, snapshot: Snapshot::parse(snapshot)? })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        format!("{} {}", self.epoch, self.snapshot).into()
    }

    pub(crate) fn has_passed(&self, other: &Self) -> bool {
        self.epoch == other.epoch && self.snapshot.covers(&other.snapshot)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::btree_set;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn golden_bytes() {
        let cursor = Cursor::decode(b"0af3 7:12:7,9").unwrap();
        assert_eq!(cursor.snapshot, Snapshot { xmin: 7, xmax: 12, running: vec![7, 9] });
        assert_eq!(cursor.encode(), b"0af3 7:12:7,9");
        assert!(cursor.has_passed(&Cursor::decode(b"0af3 7:7:").unwrap()));
        assert!(!cursor.has_passed(&Cursor::decode(b"0af4 7:7:").unwrap()));
        for bytes in ["", "0af3", "0af3 9:7:", "0af3 0:7:", "0af3 7:12:9,7", "0af3 7:9:9", "' 7:7:"]
        {
            assert_eq!(Cursor::decode(bytes.as_bytes()), None, "{bytes}");
        }
    }

    fn snapshots() -> impl Strategy<Value = Snapshot> {
        (1..8_u64, btree_set(1..8_u64, 0..5)).prop_map(|(xmax, running)| {
            let running: Vec<_> = running.range(..xmax).copied().collect();
            Snapshot { xmin: running.first().copied().unwrap_or(xmax), xmax, running }
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 2_048,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn to_cover_is_to_see_all_that_the_other_sees(one in snapshots(), other in snapshots()) {
            prop_assert_eq!(one.covers(&other), (0..9).all(|id| one.sees(id) || !other.sees(id)));
            prop_assert_eq!(Snapshot::parse(&one.to_string()), Some(one));
        }
    }
}
