//! Comparing decimal numbers as they are written, at any length.

use std::cmp::Ordering;

/// Its digits have no zeros at either end, and zero is not negative.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decimal<'a> {
    is_negative: bool,
    whole: &'a str,
    fraction: &'a str,
}

impl<'a> Decimal<'a> {
    /// Digits, with an optional sign before them and an optional point between them.
    pub fn read(text: &'a str) -> Option<Self> {
        let digits = text.strip_prefix(['-', '+']).unwrap_or(text);
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, "0"));
        let is_digits = |part: &&str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
        [whole, fraction].iter().all(is_digits).then(|| {
            let (whole, fraction) = (whole.trim_start_matches('0'), fraction.trim_end_matches('0'));
            Self { is_negative: text.starts_with('-') && (whole, fraction) != ("", ""), whole, fraction }
        })
    }

    pub fn compare(self, other: Self) -> Ordering {
        let size = |of: Self| (of.whole.len(), of.whole, of.fraction);
        match (self.is_negative, other.is_negative) {
            (false, false) => size(self).cmp(&size(other)),
            (true, true) => size(other).cmp(&size(self)),
            (own, others) => others.cmp(&own),
        }
    }
}
