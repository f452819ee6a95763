use crate::Error;
use crate::fields::Reader;

/// What a value is stored with, besides its version. The default is stored as no bytes at all.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Metadata {
    /// The schema number of the cache that stored it.
    pub schema: u32,
}

impl Metadata {
    /// Writes it.
    pub fn encode(&self) -> Vec<u8> {
        if *self == Self::default() { Vec::new() } else { self.schema.to_be_bytes().into() }
    }

    /// Reads metadata that fills `bytes` exactly.
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        if bytes.is_empty() {
            return Ok(Self::default());
        }
        let mut reader = Reader::new(bytes);
        let schema = u32::from_be_bytes(reader.array()?);
        reader.finish()?;
        Ok(Self { schema })
    }
}
