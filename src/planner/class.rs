//! Sorting callers by the WHERE clause that a person would write for them. Callers of one class share a plan.

use std::rc::Rc;

use super::frequencies::{self, Frequencies};
use super::proof::{self, Proof};
use super::variants::{Question, fingerprint};
use crate::cache;
use crate::cache::reach::Reach;
use crate::check::verdict::Verdict;
use crate::error::{Kind, Result};
use crate::identity::{self, Identity, running};
use crate::model::audience::ANONYMOUS;
use crate::model::scope::{Id, IdKind};
use crate::pg::planner::statistics;

/// A class is worked out as each statement starts, and reads no more scopes than this for it.
const MOST_COUNTED: usize = 8192;
const MOST_LABEL_VALUES: usize = 1024;
/// The longest list that partitions are pruned by.
const MOST_PRUNED_BY: usize = 16;

/// A column that holds ids, or a label.
#[derive(Clone, Copy, Hash)]
pub(super) struct Column {
    pub kind: IdKind,
    pub is_boolean: bool,
    /// `None` for an expression.
    pub statistics: Option<statistics::Column>,
}

/// All about one check in one query that decides its class, but for the caller.
#[derive(Hash)]
pub(super) struct Site {
    /// `None` if it is not known until run time.
    pub permission: Option<String>,
    pub scope_type: String,
    /// `None` for the scope type `global`.
    pub id: Option<Column>,
    pub has_labels: bool,
    pub labels: Vec<(String, Column)>,
    /// Whether the query itself says which scopes it is about.
    pub is_scope_named: bool,
    /// Whether the plan may do without the check, for a caller who passes it on every row.
    pub may_omit: bool,
    /// The tracked table that has a row for every id in the column, if a constraint proves that.
    pub tracked_table: Option<Proof>,
    pub pruning: Pruning,
    /// Whether the plan can have only the one restriction that suits all who have a list of scopes.
    pub is_coarse: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Pruning {
    /// The table is not partitioned by the scope column.
    None,
    AtRunTime,
    /// The plan may be used only once, so it is best made for just these scopes.
    AtPlanTime,
    /// A part of the table is on another server, which can be told only constants.
    Remotely,
}

/// A list's length and its share of the rows, each to within a factor of four.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Size {
    length: u8,
    share: u8,
}

impl Size {
    const UNCOUNTED: Self = Self { length: u8::MAX, share: u8::MAX };

    /// A share of zero is an unknown one.
    pub fn new(length: usize, share: f64) -> Self {
        let length = (length.max(1).next_power_of_two().ilog2().div_ceil(2)) as u8;
        Self { length, share: (-share.log2() / 2.0) as u8 }
    }

    pub(super) fn is_one(self) -> bool {
        self.length == 0
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Scopes {
    None,
    Listed(Size),
    Unlisted,
}

/// The values of one label that selectors let through.
#[derive(Clone, Copy, Hash)]
pub(super) enum Values {
    Listed(Size),
    /// As a constant it also finds a partial index.
    Is(bool),
}

/// What a few scopes' partitions are found by.
#[derive(Hash)]
pub(super) enum Few {
    /// There are at most this many.
    Places(i32),
    Ids(Vec<String>),
}

#[derive(Hash)]
pub(super) enum Class {
    /// Nothing is known that would help.
    Unknown,
    Nothing,
    /// With `in_scopes`, but for the rows that have no scope.
    Everything {
        in_scopes: bool,
    },
    /// A list of scopes describes them, but what is in it is not known yet.
    Unread,
    Some {
        /// Where every row passes.
        plain: Scopes,
        /// Where some do. If these are listed, the list has the plain ones too.
        narrowed: Scopes,
        /// The labels whose values the selectors list, by their place in the site's.
        labels: Vec<(usize, Values)>,
        few: Option<Few>,
    },
}

const ANYWHERE: Class =
    Class::Some { plain: Scopes::Unlisted, narrowed: Scopes::None, labels: Vec::new(), few: None };

/// The length and the share of a list so far.
#[derive(Default)]
struct Tally(usize, f64);

impl Tally {
    fn add(&mut self, id: Id<'_>, frequencies: Option<&Frequencies>) {
        *self = Self(self.0 + 1, self.1 + frequencies.map_or(0.0, |known| known.share(id)));
    }

    fn size(&self) -> Size {
        Size::new(self.0, self.1)
    }
}

impl Column {
    fn frequencies(&self) -> Option<Rc<Frequencies>> {
        Frequencies::of(self.statistics?)
    }
}

/// Either a class, or the rights that it has to be worked out from.
enum Sorted {
    Into(Class),
    By(Rc<Reach>),
}

impl Site {
    pub fn class(&self) -> Result<Class> {
        match self.sort()? {
            Sorted::Into(class) => Ok(class),
            Sorted::By(reach) => self.class_of(&reach),
        }
    }

    /// All that takes no counting.
    fn sort(&self) -> Result<Sorted> {
        let (own_kind, unread) = (self.id.map(|column| column.kind), || match self.id {
            Some(_) if !self.is_scope_named => Class::Unread,
            _ => Class::Unknown,
        });
        let Some(permission) = &self.permission else {
            let fits = cache::model()?
                .scopes
                .find(&self.scope_type)
                .is_some_and(|found| !found.is_global() && Some(found.id) == own_kind);
            return Ok(Sorted::Into(if fits && !identity::current()?.passes_every_check() {
                unread()
            } else {
                Class::Unknown
            }));
        };
        let verdict = match Verdict::reach(permission, &self.scope_type) {
            Ok((verdict, kind)) if kind == own_kind => verdict,
            // The check itself reports a name that does not exist, when it runs.
            Err(cause) if !matches!(cause.kind, Kind::Unknown | Kind::Syntax) => return Err(cause),
            _ => return Ok(Sorted::Into(Class::Unknown)),
        };
        // A statement that starts with no identity takes up the first that it meets.
        let is_settled = || !self.is_coarse && !running::source().is_blank();
        Ok(Sorted::Into(match verdict {
            Verdict::Everything
                if self.may_omit && is_settled() && identity::current()? == Identity::System =>
            {
                Class::Everything { in_scopes: false }
            }
            Verdict::Everything => Class::Unknown,
            Verdict::Nothing if is_settled() => Class::Nothing,
            Verdict::Nothing => unread(),
            Verdict::Within(reach)
                if self.is_coarse || !reach.is_read() || reach.actor() == ANONYMOUS && !is_settled() =>
            {
                if reach.global.is_never() {
                    unread()
                } else {
                    Class::Unknown
                }
            }
            // Behind a barrier, a nearer grant decides.
            Verdict::Within(reach) if reach.global.is_always() && !reach.is_everywhere()? => {
                let narrowed = if reach.outline()?.has_selectors { Scopes::Unlisted } else { Scopes::None };
                Class::Some { plain: Scopes::Unlisted, narrowed, labels: Vec::new(), few: None }
            }
            Verdict::Within(reach) if reach.global.is_always() => {
                let is_proven = |tracked| proof::has_every_scope(tracked, &reach);
                let all_exist = self.id.is_none() || self.tracked_table.map_or(Ok(false), is_proven)?;
                if self.may_omit && all_exist {
                    Class::Everything { in_scopes: self.id.is_some() }
                } else {
                    ANYWHERE
                }
            }
            Verdict::Within(reach) => return Ok(Sorted::By(reach)),
        }))
    }

    fn class_of(&self, reach: &Reach) -> Result<Class> {
        let outline = reach.outline()?;
        let is_global = self.has_labels && !reach.global.is_never();
        let has_narrowed = self.has_labels && outline.has_narrowed || is_global;
        if self.is_scope_named && outline.has_plain && !has_narrowed && !outline.is_single {
            return Ok(ANYWHERE);
        }
        let (mut plain, mut all, mut is_counted) = (Tally::default(), Tally::default(), true);
        if outline.has_plain || has_narrowed && !is_global {
            let frequencies = self.id.and_then(|column| column.frequencies());
            is_counted = reach.each_id(MOST_COUNTED, |id, is_plain| {
                all.add(id, frequencies.as_deref());
                if is_plain {
                    plain.add(id, frequencies.as_deref());
                }
            })?;
        }
        let listed = |has_grants: bool, is_empty: bool, tally: &Tally| match has_grants {
            true if !is_counted => Scopes::Listed(Size::UNCOUNTED),
            true if !is_empty => Scopes::Listed(tally.size()),
            _ => Scopes::None,
        };
        let narrowed =
            if is_global { Scopes::Unlisted } else { listed(has_narrowed, all.0 == plain.0, &all) };
        let plain = listed(outline.has_plain, plain.0 == 0, &plain);
        if (plain, narrowed) == (Scopes::None, Scopes::None) {
            return Ok(Class::Nothing);
        }
        let few = match self.pruning {
            _ if is_global || !is_counted || all.0 == 0 => None,
            Pruning::AtPlanTime | Pruning::AtRunTime if all.0 > MOST_PRUNED_BY => None,
            Pruning::AtPlanTime | Pruning::Remotely => {
                Some(Few::Ids(reach.ids(true, |ids| ids.iter().map(ToString::to_string).collect())?))
            }
            Pruning::AtRunTime if all.0 > 1 => Some(Few::Places(1 << (2 * all.size().length))),
            Pruning::AtRunTime | Pruning::None => None,
        };
        let labels = if narrowed == Scopes::None { Vec::new() } else { self.listed_labels(reach)? };
        Ok(Class::Some { plain, narrowed, labels, few })
    }

    fn listed_labels(&self, reach: &Reach) -> Result<Vec<(usize, Values)>> {
        let mut listed = Vec::new();
        for (place, (key, column)) in self.labels.iter().enumerate() {
            let (frequencies, mut tally) = (column.frequencies(), Tally::default());
            let values = reach.label_values(key, |texts| {
                if column.is_boolean {
                    let [yes, no] = ["true", "false"].map(|text| texts.contains(&text));
                    return (yes != no).then_some(Values::Is(yes));
                }
                let values = texts.into_iter().filter_map(|text| column.kind.read_label(text));
                values.for_each(|value| tally.add(value, frequencies.as_deref()));
                (tally.0 <= MOST_LABEL_VALUES).then(|| Values::Listed(tally.size()))
            })?;
            listed.extend(values.flatten().map(|values| (place, values)));
        }
        Ok(listed)
    }
}

impl Question for Site {
    fn answer(&self, key: u64) -> Result<u64> {
        let reach = match self.sort()? {
            Sorted::Into(class) => return Ok(fingerprint(&class)),
            Sorted::By(reach) => reach,
        };
        let work_out = || Ok(fingerprint(&self.class_of(&reach)?).to_ne_bytes().into());
        let bytes = reach.remember(key.wrapping_add(frequencies::generation()), work_out)?;
        Ok((*bytes).try_into().map_or(0, u64::from_ne_bytes))
    }
}
