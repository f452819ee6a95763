use cascache_core::{Bytes, Codec, Error, ErrorKind};

/// A `String` as its own bytes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Utf8;

impl Codec<String> for Utf8 {
    fn encode(&self, value: &String) -> Result<Vec<u8>, Error> {
        Ok(value.as_bytes().to_vec())
    }

    fn decode(&self, bytes: Bytes) -> Result<String, Error> {
        String::from_utf8(bytes.into())
            .map_err(|_| Error::new(ErrorKind::Codec, "the stored bytes are not UTF-8"))
    }
}
