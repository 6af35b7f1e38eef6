//! Finding what holds for an id, as often as once for each row of a scan.

use std::hash::{Hash, Hasher};

use rustc_hash::{FxHashMap, FxHashSet};

use super::memory::{Charge, OVERHEAD};
use crate::decide::condition::Condition;
use crate::model::scope::Id;
use crate::pg::scalar::RawId;

/// A condition for each id. A reach fills only the map for its own kind of id.
#[derive(Default)]
pub(super) struct ById {
    bigints: FxHashMap<i64, Condition>,
    uuids: FxHashMap<u128, Condition>,
    /// By their bytes, so that a row's can be looked up as it is. Each is UTF-8.
    texts: FxHashMap<Box<[u8]>, Condition>,
    /// What the texts take, and the selectors that nothing else keeps.
    pub other_bytes: usize,
}

impl ById {
    #[inline(always)]
    pub fn get(&self, id: RawId<'_>) -> Option<&Condition> {
        match id {
            RawId::Bigint(id) => self.bigints.get(&id),
            RawId::Uuid(id) => self.uuids.get(&id),
            RawId::Text(id) => self.texts.get(id),
        }
    }

    pub fn widen(&mut self, id: Id<'_>, condition: &Condition) {
        let known = match id {
            Id::Bigint(id) => self.bigints.entry(id).or_default(),
            Id::Uuid(id) => self.uuids.entry(id).or_default(),
            Id::Text(id) => {
                self.other_bytes += 32 + id.len();
                self.texts.entry(id.as_bytes().into()).or_default()
            }
        };
        known.or(condition);
    }

    pub fn iter(&self) -> impl Iterator<Item = (Id<'_>, &Condition)> {
        let bigints = self.bigints.iter().map(|(id, condition)| (Id::Bigint(*id), condition));
        let uuids = self.uuids.iter().map(|(id, condition)| (Id::Uuid(*id), condition));
        let texts = self
            .texts
            .iter()
            .filter_map(|(id, condition)| Some((Id::Text(str::from_utf8(id).ok()?), condition)));
        bigints.chain(uuids).chain(texts)
    }

    pub fn bytes(&self) -> usize {
        30 * self.bigints.capacity() + 40 * (self.uuids.capacity() + self.texts.capacity()) + self.other_bytes
    }
}

/// A text of 8 to 40 bytes, as words that may overlap. Two compare without a call or a pointer to follow.
#[derive(PartialEq, Eq)]
struct ShortText([u64; 5], usize);

impl ShortText {
    #[inline(always)]
    fn new(text: &[u8]) -> Option<Self> {
        let last = text.len().checked_sub(8).filter(|last| *last <= 32)?;
        let word =
            |at: usize| text[at.min(last)..].first_chunk().map_or(0, |bytes| u64::from_ne_bytes(*bytes));
        Some(Self([word(0), word(8), word(16), word(24), word(32)], last))
    }
}

impl Hash for ShortText {
    #[inline(always)]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let [a, b, c, d, e] = self.0;
        hasher.write_u64(a ^ b.rotate_left(13) ^ c.rotate_left(27) ^ d.rotate_left(41) ^ e.rotate_left(53));
    }
}

/// The whole-number ids on which a permission holds for every row, one bit each. Over a large table this stays in
/// the processor's nearest cache, where a hash table does not. Texts of 8 to 40 bytes are beside them.
#[derive(Default)]
pub struct IdBits {
    first: i64,
    words: Box<[u64]>,
    texts: FxHashSet<ShortText>,
    _charge: Charge,
}

impl IdBits {
    /// Empty if the ids lie too far apart.
    pub(super) fn new(known: &ById) -> Self {
        let ids = || known.bigints.iter().filter(|(_, condition)| condition.is_always()).map(|(id, _)| *id);
        let Some((first, last)) = ids().min().zip(ids().max()) else {
            let allowed = known.texts.iter().filter(|(_, condition)| condition.is_always());
            let texts: FxHashSet<_> = allowed.filter_map(|(id, _)| ShortText::new(id)).collect();
            return Self { _charge: Charge::new(OVERHEAD + 50 * texts.capacity()), texts, ..Self::default() };
        };
        let length = last.abs_diff(first) / 64 + 1;
        if length > 1024 + 2 * known.bigints.len() as u64 {
            return Self::default();
        }
        let mut words = vec![0; length as usize];
        ids()
            .map(|id| id.abs_diff(first))
            .for_each(|offset| words[offset as usize / 64] |= 1 << (offset % 64));
        Self {
            first,
            _charge: Charge::new(OVERHEAD + 8 * words.len()),
            words: words.into(),
            ..Self::default()
        }
    }

    #[inline(always)]
    pub fn contains_text(&self, id: &[u8]) -> bool {
        ShortText::new(id).is_some_and(|id| self.texts.contains(&id))
    }

    #[inline(always)]
    pub fn contains(&self, id: i64) -> bool {
        let offset = id.wrapping_sub(self.first) as u64;
        self.words.get((offset / 64) as usize).is_some_and(|word| word >> (offset % 64) & 1 != 0)
    }
}
