//! The slots of a Cluster.

use std::ops::RangeInclusive;

pub(super) const SLOTS: u16 = 16_384;
pub(super) const ALL_SLOTS: RangeInclusive<u16> = 0..=SLOTS - 1;

/// Each range of slots and its owner, in order. Outside a Cluster one primary owns them all.
pub(super) type Owners<T> = Vec<(RangeInclusive<u16>, T)>;

/// The Cluster slot of `key`: the CRC16 of its `{tag}`, or of all of it if it has none.
pub(super) fn slot_of(key: &[u8]) -> u16 {
    let tag = key.iter().position(|byte| *byte == b'{').and_then(|open| {
        let rest = &key[open + 1..];
        Some(&rest[..rest.iter().position(|byte| *byte == b'}')?])
    });
    crc16::State::<crc16::XMODEM>::calculate(tag.filter(|tag| !tag.is_empty()).unwrap_or(key))
        % SLOTS
}

#[cfg(test)]
mod tests {
    use super::slot_of;

    #[test]
    fn slots_follow_the_cluster_specification() {
        assert_eq!(slot_of(b"123456789"), 0x31c3);
        assert_eq!(slot_of(b"a{123456789}b{c}"), 0x31c3);
        assert_eq!(slot_of(b"a{{b}}"), slot_of(b"{b"));
        assert_ne!(slot_of(b"a{}{123456789}"), 0x31c3);
    }
}
