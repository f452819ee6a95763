use cascache_core::{Bytes, Codec, Error, ErrorKind};

/// Refuses to write, and to hand its inner codec, more than a number of bytes.
#[derive(Debug, Clone, Copy)]
pub struct SizeLimit<C> {
    inner: C,
    limit: usize,
}

impl<C> SizeLimit<C> {
    /// `inner`, for encodings of at most `limit` bytes.
    pub fn new(inner: C, limit: usize) -> Self {
        Self { inner, limit }
    }

    fn check(&self, len: usize) -> Result<(), Error> {
        if len > self.limit {
            let message =
                format!("the value has {len} bytes, over the `SizeLimit` of {}", self.limit);
            return Err(Error::new(ErrorKind::ValueTooLarge, message));
        }
        Ok(())
    }
}

impl<V, C: Codec<V>> Codec<V> for SizeLimit<C> {
    fn encode(&self, value: &V) -> Result<Vec<u8>, Error> {
        let bytes = self.inner.encode(value)?;
        self.check(bytes.len())?;
        Ok(bytes)
    }

    fn decode(&self, bytes: Bytes) -> Result<V, Error> {
        self.check(bytes.len())?;
        self.inner.decode(bytes)
    }
}
