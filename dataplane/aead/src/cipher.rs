//! aws-lc's ChaCha20-Poly1305, with its context on the stack.
//!
//! A context takes 584 bytes and setting one up only copies the key, so a session keeps the 32
//! bytes and each batch makes its own. aws-lc-rs can only put a context on the heap.

#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::ptr;

use aws_lc_sys as sys;

use crate::{KEY_LEN, Message, NONCE_LEN, TAG_LEN};

/// Only [`with`] makes one, so the library has been started and the context is set up.
pub(crate) struct Cipher<'a>(&'a sys::EVP_AEAD_CTX);

pub(crate) fn with<T>(key: &[u8; KEY_LEN], work: impl FnOnce(Cipher<'_>) -> T) -> T {
    aws_lc_rs::init();
    let mut context = MaybeUninit::<sys::EVP_AEAD_CTX>::zeroed();
    // SAFETY: the context is writable, the key has the stated length, and the engine may be null.
    let status = unsafe {
        let algorithm = sys::EVP_aead_chacha20_poly1305();
        let context = context.as_mut_ptr();
        sys::EVP_AEAD_CTX_init(context, algorithm, key.as_ptr(), KEY_LEN, TAG_LEN, ptr::null_mut())
    };
    assert_eq!(status, 1, "the key and the tag have the right lengths");
    // SAFETY: it was zeroed, then set up.
    let result = work(Cipher(unsafe { context.assume_init_ref() }));
    // SAFETY: the range is the context's own. This algorithm's context owns nothing to free.
    unsafe { sys::OPENSSL_cleanse(context.as_mut_ptr().cast(), size_of_val(&context)) };
    result
}

impl Cipher<'_> {
    pub fn seal(&self, message: &mut Message<'_>, associated: &[u8]) {
        let (text, tag) =
            message.body.split_last_chunk_mut::<TAG_LEN>().expect("the body has room for a tag");
        let (nonce, len, text) = (nonce(message.counter), text.len(), text.as_mut_ptr());
        // SAFETY: every pointer is valid for the length that goes with it. The output may be the
        // input itself, and the tag overlaps neither.
        let status = unsafe {
            sys::EVP_AEAD_CTX_seal_scatter(
                self.0,
                text,
                tag.as_mut_ptr(),
                &mut 0,
                TAG_LEN,
                nonce.as_ptr(),
                NONCE_LEN,
                text,
                len,
                ptr::null(),
                0,
                associated.as_ptr(),
                associated.len(),
            )
        };
        assert_eq!(status, 1, "a packet is far below the cipher's length limit");
    }

    /// The text of a message that is not authentic is zeroed.
    pub fn open(&self, message: &mut Message<'_>, associated: &[u8]) -> bool {
        let Some((text, tag)) = message.body.split_last_chunk_mut::<TAG_LEN>() else {
            return false;
        };
        let (nonce, len, text) = (nonce(message.counter), text.len(), text.as_mut_ptr());
        // SAFETY: as in `seal`.
        let status = unsafe {
            sys::EVP_AEAD_CTX_open_gather(
                self.0,
                text,
                nonce.as_ptr(),
                NONCE_LEN,
                text,
                len,
                tag.as_ptr(),
                TAG_LEN,
                associated.as_ptr(),
                associated.len(),
            )
        };
        status == 1
    }
}

fn nonce(counter: u64) -> [u8; NONCE_LEN] {
    let mut bytes = [0; NONCE_LEN];
    bytes[4..].copy_from_slice(&counter.to_le_bytes());
    bytes
}
