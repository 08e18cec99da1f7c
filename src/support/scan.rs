//! Tests on every byte of a short text. They go by whole blocks, which the compiler vectorises, and
//! the last block overlaps the one before. On a header value, calling `memchr` takes twice as long.

const BLOCK: usize = 16;

/// Whether any byte passes the test, which should have no branches.
#[inline]
pub(crate) fn has_byte(bytes: &[u8], test: impl Fn(u8) -> bool) -> bool {
    let within = |block: &[u8; BLOCK]| block.iter().fold(false, |found, byte| found | test(*byte));
    match bytes.last_chunk() {
        Some(last) => bytes.as_chunks().0.iter().any(within) || within(last),
        None => bytes.iter().any(|byte| test(*byte)),
    }
}

/// Whether any two neighbours do.
#[inline(always)]
pub(crate) fn has_pair(bytes: &[u8], test: impl Fn(u8, u8) -> bool) -> bool {
    let [_, seconds @ ..] = bytes else { return false };
    let firsts = &bytes[..seconds.len()];
    let within = |(firsts, seconds): (&[u8; BLOCK], &[u8; BLOCK])| {
        firsts.iter().zip(seconds).fold(false, |found, (first, second)| found | test(*first, *second))
    };
    match firsts.last_chunk().zip(seconds.last_chunk()) {
        Some(last) => firsts.as_chunks().0.iter().zip(seconds.as_chunks().0).any(within) || within(last),
        None => firsts.iter().zip(seconds).any(|(first, second)| test(*first, *second)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_match_is_found_at_every_place_in_every_length() {
        let (is_a, is_ab) = (|byte| byte == b'a', |first, second| (first, second) == (b'a', b'b'));
        for length in 0..4 * BLOCK {
            let plain = vec![b'b'; length];
            assert!(!has_byte(&plain, is_a) && !has_pair(&plain, is_ab));
            for at in 0..length {
                let mut bytes = plain.clone();
                bytes[at] = b'a';
                assert_eq!((has_byte(&bytes, is_a), has_pair(&bytes, is_ab)), (true, at + 1 < length));
            }
        }
    }
}
