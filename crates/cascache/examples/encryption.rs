//! Encryption as a decorator of any codec.
//!
//! It hides values from whoever can read the store. A codec does not see keys, so it cannot stop
//! whoever can write there from moving a value to another key.

use cascache::codec::Json;
use cascache::{Bytes, Cache, Codec, Composed, Error, ErrorKind, Provider, QuickCacheProvider};
use chacha20poly1305::aead::{Aead, Generate, KeyInit};
use chacha20poly1305::{Key, XChaCha20Poly1305, XNonce};

/// Stores a random nonce, then the sealed bytes of the inner codec.
struct Encrypted<C> {
    inner: C,
    cipher: XChaCha20Poly1305,
}

impl<V, C: Codec<V>> Codec<V> for Encrypted<C> {
    fn encode(&self, value: &V) -> Result<Vec<u8>, Error> {
        let nonce = XNonce::generate();
        let sealed = self.cipher.encrypt(&nonce, &self.inner.encode(value)?[..]);
        let sealed =
            sealed.map_err(|_| Error::new(ErrorKind::Codec, "cannot encrypt the value"))?;
        Ok([&nonce[..], &sealed].concat())
    }

    /// After a change of key, old entries fail here and are simply loaded again.
    fn decode(&self, bytes: Bytes) -> Result<V, Error> {
        let open = |(nonce, sealed): (&[u8; 24], _)| self.cipher.decrypt(nonce.into(), sealed).ok();
        let plain = bytes.split_first_chunk().and_then(open);
        self.inner.decode(
            plain.ok_or_else(|| Error::new(ErrorKind::Codec, "cannot decrypt the value"))?.into(),
        )
    }
}

#[cfg_attr(test, test)]
fn main() -> Result<(), Error> {
    let codec = Encrypted { inner: Json, cipher: XChaCha20Poly1305::new(&Key::generate()) };
    cascache_testkit::conformance::codec(&codec, &[String::from("a sample")]);

    let provider = QuickCacheProvider::new(1 << 20);
    let notes = Cache::builder("note").build(Composed::new(provider.clone(), codec))?;
    futures_executor::block_on(async {
        notes.get_or_load("1", || async { Ok::<_, Error>(String::from("a secret")) }).await?;
        let stored = provider.get("cas:v1:val:s:4:note:1").await?.expect("an entry");
        assert!(!String::from_utf8_lossy(&stored).contains("secret"));
        println!("stored:    {stored:?}\nread back: {:?}", notes.get("1").await?.expect("a hit"));
        Ok(())
    })
}
