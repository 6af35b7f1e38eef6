//! Instants and lengths of time, in PostgreSQL's unit: microseconds.

use std::fmt;
use std::ops::Range;

use crate::error::{Result, error, quoted};

const SECOND: i64 = 1_000_000;
pub const HOUR: i64 = 3600 * SECOND;
pub const DAY: i64 = 24 * HOUR;

/// Microseconds since 2000-01-01 UTC, as in `timestamptz`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Instant(pub i64);

impl Instant {
    /// When something without an expiry ends. It is `timestamptz`'s `infinity`.
    pub const NEVER: Self = Self(i64::MAX);

    /// When something without a start has begun.
    pub const DAWN: Self = Self(i64::MIN);

    pub fn after(self, span: Span) -> Self {
        Self(self.0.saturating_add(span.0))
    }

    pub fn finite(self) -> Option<Self> {
        (self != Self::NEVER).then_some(self)
    }
}

/// Prints RFC 3339, in UTC, to the second.
impl fmt::Display for Instant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_leap = |year: i64| year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
        let (days, seconds) = (self.0.div_euclid(DAY), self.0.rem_euclid(DAY) / SECOND);
        // The calendar repeats every 400 years, and one such cycle starts in 2000.
        let (mut year, mut day) = (2000 + 400 * days.div_euclid(146_097), days.rem_euclid(146_097));
        while day >= 365 + i64::from(is_leap(year)) {
            day -= 365 + i64::from(is_leap(year));
            year += 1;
        }
        let mut month = 1;
        for length in [31, 28 + i64::from(is_leap(year)), 31, 30, 31, 30, 31, 31, 30, 31, 30] {
            if day < length {
                break;
            }
            day -= length;
            month += 1;
        }
        let (hour, minute, second) = (seconds / 3600, seconds / 60 % 60, seconds % 60);
        write!(f, "{year:04}-{month:02}-{:02}T{hour:02}:{minute:02}:{second:02}Z", day + 1)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub i64);

/// Each unit's length, then its spellings. The first spelling is the one printed.
const UNITS: [(i64, &[&str]); 8] = [
    (365 * DAY, &["year", "y"]),
    (30 * DAY, &["month", "mon"]),
    (7 * DAY, &["week", "w"]),
    (DAY, &["day", "d"]),
    (HOUR, &["hour", "hr", "h"]),
    (60 * SECOND, &["minute", "min", "m"]),
    (SECOND, &["second", "sec", "s"]),
    (1000, &["millisecond", "ms"]),
];

impl Span {
    /// Reads `7 days`, `1h 30m`, `1.5 hours` or `01:30:00`.
    pub fn parse(text: &str) -> Result<Self> {
        Self::read(&text.to_lowercase()).filter(|span| (1000..=100 * 365 * DAY).contains(&span.0)).ok_or_else(
            || {
                error!(Invalid, "invalid length of time {}", quoted(text))
                    .hint("Write a positive time of at most 100 years, such as \"7 days\" or \"90 minutes\".")
            },
        )
    }

    fn read(text: &str) -> Option<Self> {
        let mut rest = text.trim();
        let mut total = 0.0;
        while !rest.is_empty() {
            let digits = rest.find(|c: char| !c.is_ascii_digit() && !".:".contains(c)).unwrap_or(rest.len());
            let (number, tail) = rest.split_at(digits);
            rest = tail.trim_start();
            if number.contains(':') {
                let mut units = [HOUR, 60 * SECOND, SECOND].into_iter();
                for part in number.split(':') {
                    total += part.parse::<f64>().ok()? * units.next()? as f64;
                }
                continue;
            }
            let (unit, tail) = rest.split_at(rest.find(|c: char| !c.is_alphabetic()).unwrap_or(rest.len()));
            let spelled =
                |name: &&str| unit == *name || (name.len() > 2 && unit.strip_suffix('s') == Some(name));
            let (length, _) = UNITS.iter().find(|(_, names)| names.iter().any(spelled))?;
            total += number.parse::<f64>().ok()? * *length as f64;
            rest = tail.trim_start();
        }
        Some(Self(((total / 1000.0).round() * 1000.0) as i64))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (length, names) = UNITS[3..].iter().find(|(length, _)| self.0 % length == 0).unwrap_or(&UNITS[7]);
        let count = self.0 / length;
        write!(f, "{count} {}{}", names[0], if count == 1 { "" } else { "s" })
    }
}

/// What is left of `span` outside the `gaps`, in order.
pub fn without(span: Range<Instant>, gaps: impl IntoIterator<Item = Range<Instant>>) -> Vec<Range<Instant>> {
    let mut left = Vec::from_iter((!span.is_empty()).then_some(span));
    for gap in gaps.into_iter().filter(|gap| !gap.is_empty()) {
        let parts = left
            .iter()
            .flat_map(|part| [part.start..part.end.min(gap.start), part.start.max(gap.end)..part.end]);
        left = parts.filter(|part| !part.is_empty()).collect();
    }
    left
}

pub fn overlap(a: &Range<Instant>, b: &Range<Instant>) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}
