//! An input as a series of steps, each a byte that says what to do and the bytes to do it with.

/// Unlike a length, it lets the fuzzer insert and delete bytes without garbling later steps.
const SEPARATOR: [u8; 3] = [0xfe, 0xed, 0x0a];
const MAX_STEPS: usize = 48;

pub fn steps(mut input: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    let next = move || {
        let (&action, rest) = input.split_first()?;
        let end = rest.array_windows().position(|bytes| *bytes == SEPARATOR);
        input = end.map_or(&[], |end| &rest[end + SEPARATOR.len()..]);
        Some((action, &rest[..end.unwrap_or(rest.len())]))
    };
    std::iter::from_fn(next).take(MAX_STEPS)
}

pub fn of(steps: &[(u8, &[u8])]) -> Vec<u8> {
    Vec::from_iter(steps.iter().map(|(action, bytes)| [&[*action], *bytes].concat()))
        .join(&SEPARATOR[..])
}

/// A script of one step.
pub fn only(action: u8, bytes: impl AsRef<[u8]>) -> Vec<u8> {
    of(&[(action, bytes.as_ref())])
}

/// For a step that lets time pass: from nothing to over four minutes.
pub fn span(bytes: &[u8]) -> std::time::Duration {
    std::time::Duration::from_millis(4 * u64::from(bytes.first().copied().unwrap_or(0)).pow(2))
}

/// Flips the bits of `mask`, and appends what is left of it.
pub fn damage(message: &mut Vec<u8>, mask: &[u8]) {
    message.resize(message.len().max(mask.len()), 0);
    message.iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
}
