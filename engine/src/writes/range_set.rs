//! A set of keys, as ranges that neither overlap nor touch.

use tierstone_btree::KeyRange;

use super::map::RowMap;
use super::row::Row;

/// Each range is a row: its start is the key, and its end the value.
#[derive(Clone, Default)]
pub(crate) struct RangeSet(RowMap);

impl RangeSet {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The last range that starts below `key`.
    fn last_below(&self, key: &[u8]) -> Option<KeyRange> {
        let place = self.0.first_value(&KeyRange::new(&[], key), true)?;
        let (start, end) = place.key_and_value();
        Some(KeyRange::new(start, end))
    }

    /// The range that holds `key`.
    #[inline]
    pub fn around(&self, key: &[u8]) -> Option<KeyRange> {
        if self.is_empty() {
            return None;
        }
        self.last_below(&KeyRange::only(key).end).filter(|range| range.contains(key))
    }

    /// The range that holds the first key of `range`, or its last if `backward`.
    pub fn entered_by(&self, range: &KeyRange, backward: bool) -> Option<KeyRange> {
        match backward {
            false => self.around(&range.start),
            true => self.last_below(&range.end).filter(|last| last.end >= range.end),
        }
    }

    pub fn insert(&mut self, mut range: KeyRange) {
        if range.is_empty() {
            return;
        }
        let up_to = |key: &[u8]| self.last_below(&KeyRange::only(key).end);
        if let Some(last) = up_to(&range.end).filter(|last| last.end >= range.start) {
            if range.start < last.start {
                up_to(&range.start)
                    .filter(|first| first.end >= range.start)
                    .inspect(|first| range.widen(first));
            }
            range.widen(&last);
            if range.start < last.start {
                self.0.remove(&range);
            }
        }
        self.0.insert(Row::new(&range.start, Some(&range.end)));
    }

    /// Its ranges, in order.
    pub fn to_vec(&self) -> Vec<KeyRange> {
        self.0
            .iter_from(&[])
            .map(|row| KeyRange::new(row.key, row.value.unwrap_or_default()))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use tierstone_btree::hash;

    use super::*;

    #[test]
    fn it_holds_the_keys_of_all_that_was_inserted_in_the_fewest_ranges() {
        for seed in 0..50u8 {
            let (mut set, mut model) = (RangeSet::default(), [false; 256]);
            for n in 0..40 {
                let [start, len] =
                    [200, 12].map(|below| (hash(&[seed, n, below]) % u64::from(below)) as u8);
                set.insert(KeyRange::new(&[start], &[start + len]));
                model[start.into()..(start + len).into()].fill(true);
                assert!(
                    (0..=255).all(|key| set.around(&[key]).is_some() == model[usize::from(key)])
                );
                assert_eq!(
                    set.to_vec().len(),
                    model.split(|held| !held).filter(|run| !run.is_empty()).count()
                );
            }
        }
    }
}
