use cascache_core::{Bytes, Codec, Error};

/// Bytes as they are, for a cache of `Bytes` or of `Vec<u8>`.
///
/// `Bytes` are not copied, so one that you keep for long also keeps the buffer it was read into.
#[derive(Debug, Clone, Copy, Default)]
pub struct Raw;

impl Codec<Bytes> for Raw {
    fn encode(&self, value: &Bytes) -> Result<Vec<u8>, Error> {
        Ok(value.to_vec())
    }

    fn decode(&self, bytes: Bytes) -> Result<Bytes, Error> {
        Ok(bytes)
    }
}

impl Codec<Vec<u8>> for Raw {
    fn encode(&self, value: &Vec<u8>) -> Result<Vec<u8>, Error> {
        Ok(value.clone())
    }

    fn decode(&self, bytes: Bytes) -> Result<Vec<u8>, Error> {
        Ok(bytes.into())
    }
}
