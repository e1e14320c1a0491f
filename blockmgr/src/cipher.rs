//! AES-256-GCM for blocks and log records.
//!
//! A key and nonce are never used twice: each open derives its own key from a fresh salt, and
//! counts its nonces from zero. Sealed bytes are ciphertext, tag (16), salt (16), counter (8).

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use nvcache::os::locks::RwLock;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::hkdf;

type Salt = [u8; 16];

/// Keys of earlier opens that are kept derived. Deriving one again takes a few microseconds.
const KEYS_KEPT: usize = 64;

/// A 256-bit key. Use random bytes, or the output of a password hash, never a password itself.
#[derive(Clone)]
pub struct EncryptionKey([u8; 32]);

impl EncryptionKey {
    /// Wraps the key's bytes.
    pub fn new(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    fn derive(&self, salt: &Salt) -> LessSafeKey {
        let secret = hkdf::Salt::new(hkdf::HKDF_SHA256, salt).extract(&self.0);
        let key = secret.expand(&[b"tierstone"], &AES_256_GCM).expect("32 bytes is one block");
        LessSafeKey::new(UnboundKey::from(key))
    }
}

impl From<[u8; 32]> for EncryptionKey {
    fn from(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }
}

impl fmt::Debug for EncryptionKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("EncryptionKey(..)")
    }
}

/// Seals with this open's key, and opens what any open has sealed.
pub struct Cipher {
    master: EncryptionKey,
    salt: Salt,
    key: LessSafeKey,
    counter: AtomicU64,
    earlier: RwLock<BTreeMap<Salt, Arc<LessSafeKey>>>,
}

fn nonce(counter: [u8; 8]) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..8].copy_from_slice(&counter);
    Nonce::assume_unique_for_key(nonce)
}

impl Cipher {
    /// What sealing adds.
    pub const OVERHEAD: usize = 40;

    /// `salt` must be freshly drawn.
    pub fn new(master: EncryptionKey, salt: [u8; 16]) -> Self {
        let key = master.derive(&salt);
        Self { master, salt, key, counter: AtomicU64::new(0), earlier: RwLock::default() }
    }

    /// Encrypts `buf[from..]` in place, bound to `context`.
    pub fn seal(&self, buf: &mut Vec<u8>, from: usize, context: &[u8]) {
        let trailer = self.seal_in_place(&mut buf[from..], context);
        buf.extend_from_slice(&trailer);
    }

    /// The same for all of `buf`. Returns the bytes that must follow it.
    pub fn seal_in_place(&self, buf: &mut [u8], context: &[u8]) -> [u8; Self::OVERHEAD] {
        let counter = self.counter.fetch_add(1, Ordering::Relaxed).to_le_bytes();
        let tag = self
            .key
            .seal_in_place_separate_tag(nonce(counter), Aad::from(context), buf)
            .expect("the input is far below GCM's limit");
        let mut trailer = tag.as_ref().iter().chain(&self.salt).chain(&counter);
        std::array::from_fn(|_| *trailer.next().expect("they come to the overhead"))
    }

    /// Decrypts in place. `None` means another key, another context or altered bytes.
    pub fn open(&self, buf: &mut Vec<u8>, context: &[u8]) -> Option<()> {
        let (rest, counter) = buf.split_last_chunk_mut::<8>()?;
        let (sealed, salt) = rest.split_last_chunk_mut::<16>()?;
        let earlier = (*salt != self.salt).then(|| self.earlier_key(salt));
        let key = earlier.as_deref().unwrap_or(&self.key);
        let len = key.open_in_place(nonce(*counter), Aad::from(context), sealed).ok()?.len();
        buf.truncate(len);
        Some(())
    }

    fn earlier_key(&self, salt: &Salt) -> Arc<LessSafeKey> {
        if let Some(key) = self.earlier.read().get(salt) {
            return key.clone();
        }
        let key = Arc::new(self.master.derive(salt));
        let mut earlier = self.earlier.write();
        if earlier.len() == KEYS_KEPT {
            earlier.clear();
        }
        earlier.insert(*salt, key.clone());
        key
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sealed(cipher: &Cipher) -> Vec<u8> {
        let mut buf = b"secret".to_vec();
        cipher.seal(&mut buf, 0, b"here");
        buf
    }

    #[test]
    fn a_later_open_reads_only_with_the_same_key_and_context() {
        let first = Cipher::new([1; 32].into(), [1; 16]);
        let later = Cipher::new([1; 32].into(), [2; 16]);
        let mut buf = sealed(&first);
        assert_eq!(buf.len(), 6 + Cipher::OVERHEAD);
        assert_eq!(later.open(&mut buf, b"here"), Some(()));
        assert_eq!(buf, b"secret");
        assert_eq!(later.open(&mut sealed(&first), b"there"), None);
        assert_eq!(Cipher::new([2; 32].into(), [1; 16]).open(&mut sealed(&first), b"here"), None);
    }

    #[test]
    fn the_same_bytes_never_seal_alike() {
        let first = Cipher::new([1; 32].into(), [1; 16]);
        let later = Cipher::new([1; 32].into(), [2; 16]);
        let (a, b, c) = (sealed(&first), sealed(&first), sealed(&later));
        assert!(a[..6] != b[..6] && a[..6] != c[..6]);
    }
}
