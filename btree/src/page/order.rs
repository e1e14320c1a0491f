//! Comparing keys. Most are so short that calling the C library costs more than the comparison.

use std::cmp::Ordering;

/// From this length on, the library's vectors win.
const LONG: usize = 64;

/// The same as `a.cmp(b)`.
#[inline(always)]
pub fn compare(a: &[u8], b: &[u8]) -> Ordering {
    let len = a.len().min(b.len());
    compare_alike(&a[..len], &b[..len]).then(a.len().cmp(&b.len()))
}

/// For keys of one length. A last word overlaps those before it, which are equal by then.
#[inline(always)]
fn compare_alike(a: &[u8], b: &[u8]) -> Ordering {
    let halves = |key: &[u8]| {
        let [first, last] = [key.first_chunk()?, key.last_chunk()?].map(|&x| u32::from_be_bytes(x));
        Some(u64::from(first) << 32 | u64::from(last))
    };
    if a.len() >= LONG {
        a.cmp(b)
    } else if let (Some(last_a), Some(last_b)) = (a.last_chunk(), b.last_chunk()) {
        let mut words = a.as_chunks().0.iter().zip(b.as_chunks().0);
        let (a, b) = words.find(|(a, b)| a != b).unwrap_or((last_a, last_b));
        u64::from_be_bytes(*a).cmp(&u64::from_be_bytes(*b))
    } else if let (Some(a), Some(b)) = (halves(a), halves(b)) {
        a.cmp(&b)
    } else {
        head(a).cmp(&head(b))
    }
}

/// The rest of `key` if it starts with `prefix`, and otherwise how it compares with all that do.
#[inline(always)]
pub fn after_prefix<'a>(prefix: &[u8], key: &'a [u8]) -> Result<&'a [u8], Ordering> {
    let (start, rest) = key.split_at(prefix.len().min(key.len()));
    match compare(start, prefix) {
        Ordering::Equal => Ok(rest),
        other => Err(other),
    }
}

/// The first four bytes, padded with zeros. Heads sort as their keys do, but may tie.
#[inline(always)]
pub fn head(key: &[u8]) -> u32 {
    u32::from_be_bytes(match *key {
        [a, b, c, d, ..] => [a, b, c, d],
        [a, b, c] => [a, b, c, 0],
        [a, b] => [a, b, 0, 0],
        [a] => [a, 0, 0, 0],
        [] => [0; 4],
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_of_any_length_sort_as_slices_do_wherever_they_differ() {
        let mut keys = Vec::new();
        for len in (0..26).chain(LONG - 1..=LONG + 1) {
            keys.push(vec![1u8; len]);
            for (at, byte) in (0..len).flat_map(|at| [(at, 0), (at, 0xff)]) {
                // What follows the first difference pulls the other way.
                keys.push([vec![1; at], vec![byte], vec![!byte; len - at - 1]].concat());
            }
        }
        for (a, b) in keys.iter().flat_map(|a| keys.iter().map(move |b| (a, b))) {
            assert_eq!(compare(a, b), a.cmp(b), "{a:?} {b:?}");
            assert_eq!(after_prefix(b, a), a.strip_prefix(&b[..]).ok_or(a.cmp(b)), "{a:?} {b:?}");
        }
    }
}
