//! The fields that frames are made of.

use crate::Error;

const MAGIC: [u8; 4] = *b"CASC";
const FORMAT: u8 = 1;

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Single = 1,
    Batch = 2,
    Annotated = 3,
}

pub(crate) fn begin(kind: Kind, body_len: usize) -> Vec<u8> {
    let mut frame = Vec::with_capacity(MAGIC.len() + 2 + body_len);
    frame.extend(MAGIC);
    frame.extend([FORMAT, kind as u8]);
    frame
}

/// The size of what [`put_value`] writes.
pub(crate) fn value_len(payload: &[u8]) -> usize {
    size_of::<u64>() + size_of::<u32>() + payload.len()
}

pub(crate) fn put_value(frame: &mut Vec<u8>, version: u64, payload: &[u8]) -> Result<(), Error> {
    frame.extend(version.to_be_bytes());
    put_bytes(frame, payload)
}

pub(crate) fn put_bytes(frame: &mut Vec<u8>, bytes: &[u8]) -> Result<(), Error> {
    frame.extend(u32::try_from(bytes.len()).map_err(|_| Error::TooLarge)?.to_be_bytes());
    frame.extend_from_slice(bytes);
    Ok(())
}

pub(crate) fn put_text(frame: &mut Vec<u8>, text: &str) -> Result<(), Error> {
    frame.extend(u16::try_from(text.len()).map_err(|_| Error::TooLarge)?.to_be_bytes());
    frame.extend_from_slice(text.as_bytes());
    Ok(())
}

/// The part of a frame that is still to be read.
#[derive(Clone, Copy)]
pub(crate) struct Unread<'a>(&'a [u8]);

impl<'a> Unread<'a> {
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub(crate) fn open(bytes: &'a [u8], expected: Kind) -> Result<Self, Error> {
        let mut reader = Self(bytes);
        if reader.array()? != MAGIC {
            return Err(Error::Magic);
        }
        match reader.array()? {
            [FORMAT, kind] if kind == expected as u8 => Ok(reader),
            [FORMAT, kind] => Err(Error::Kind(kind)),
            [format, _] => Err(Error::Format(format)),
        }
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        let (head, rest) = self.0.split_first_chunk().ok_or(Error::Truncated)?;
        self.0 = rest;
        Ok(*head)
    }

    #[inline]
    fn slice(&mut self, len: usize) -> Result<&'a [u8], Error> {
        self.0.split_off(..len).ok_or(Error::Truncated)
    }

    pub(crate) fn value(&mut self) -> Result<(u64, &'a [u8]), Error> {
        Ok((u64::from_be_bytes(self.array()?), self.bytes()?))
    }

    #[inline]
    pub(crate) fn text(&mut self) -> Result<&'a str, Error> {
        let len = u16::from_be_bytes(self.array()?);
        str::from_utf8(self.slice(len.into())?).map_err(|_| Error::KeyEncoding)
    }

    pub(crate) fn bytes(&mut self) -> Result<&'a [u8], Error> {
        let len = u32::from_be_bytes(self.array()?);
        self.slice(len as usize)
    }

    pub(crate) fn finish(self) -> Result<(), Error> {
        if self.0.is_empty() { Ok(()) } else { Err(Error::TrailingBytes) }
    }
}
