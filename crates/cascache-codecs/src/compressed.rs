use cascache_core::{Bytes, Codec, Error, ErrorKind};

const PLAIN: u8 = 0;
const LZ4: u8 = 1;

/// Compresses what its inner codec writes with LZ4, where that makes it smaller.
///
/// The stored bytes are `0x00` and the encoding, or `0x01`, the expanded size as a big-endian
/// `u32`, and an LZ4 block.
#[derive(Debug, Clone, Copy)]
pub struct Compressed<C> {
    inner: C,
    max_expanded_size: usize,
}

impl<C> Compressed<C> {
    /// `inner`, compressed.
    pub fn new(inner: C) -> Self {
        Self { inner, max_expanded_size: 16 << 20 }
    }

    /// The most bytes that a value may have uncompressed: 16 MiB by default. It is checked before
    /// anything is allocated, so a small entry cannot claim much memory.
    #[must_use]
    pub fn max_expanded_size(self, max_expanded_size: usize) -> Self {
        Self { max_expanded_size, ..self }
    }

    fn check(&self, len: usize) -> Result<u32, Error> {
        let limit = self.max_expanded_size;
        u32::try_from(len).ok().filter(|_| len <= limit).ok_or_else(|| {
            let message =
                format!("the value has {len} bytes, over the `max_expanded_size` of {limit}");
            Error::new(ErrorKind::ValueTooLarge, message)
        })
    }

    fn expand(&self, bytes: &Bytes) -> Result<Bytes, Error> {
        let corrupt = || Error::new(ErrorKind::Codec, "the bytes were not written by `Compressed`");
        match bytes[..] {
            [PLAIN, ref plain @ ..] => self.check(plain.len()).map(|_| bytes.slice(1..)),
            [LZ4, a, b, c, d, ref block @ ..] => {
                let len = u32::from_be_bytes([a, b, c, d]) as usize;
                self.check(len)?;
                let plain = lz4_flex::block::decompress(block, len).ok();
                plain.filter(|plain| plain.len() == len).map(Bytes::from).ok_or_else(corrupt)
            }
            _ => Err(corrupt()),
        }
    }
}

impl<V, C: Codec<V>> Codec<V> for Compressed<C> {
    fn encode(&self, value: &V) -> Result<Vec<u8>, Error> {
        let plain = self.inner.encode(value)?;
        let len = self.check(plain.len())?.to_be_bytes();
        let block = lz4_flex::block::compress(&plain);
        Ok(if len.len() + block.len() < plain.len() {
            [&[LZ4], &len[..], &block].concat()
        } else {
            [&[PLAIN], &plain[..]].concat()
        })
    }

    fn decode(&self, bytes: Bytes) -> Result<V, Error> {
        self.inner.decode(self.expand(&bytes)?)
    }
}
