//! Seeds for keys, straight from the kernel.

use rand::TryRng;

pub fn entropy() -> [u8; 32] {
    let mut bytes = [0; 32];
    rand::rngs::SysRng.try_fill_bytes(&mut bytes).expect("the kernel has random bytes");
    bytes
}
