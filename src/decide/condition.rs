//! What a row's labels must satisfy for a permission to hold.

use std::collections::BTreeMap;
use std::rc::Rc;

use crate::interrupt::{self, Polling};
use crate::model::selector::{Label, Selector, Term, Test};

/// The labels of one row.
pub trait Labels {
    fn get(&self, key: &str) -> Label<'_>;
}

pub type LabelMap = BTreeMap<String, String>;

impl Labels for LabelMap {
    fn get(&self, key: &str) -> Label<'_> {
        BTreeMap::get(self, key).map_or(Label::Missing, |text| Label::Text(text.into()))
    }
}

/// A role's selector and its binding's. Both must match.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Narrowing {
    pub role: Option<Rc<Selector>>,
    pub binding: Option<Rc<Selector>>,
}

impl Narrowing {
    pub fn is_none(&self) -> bool {
        self.role.is_none() && self.binding.is_none()
    }

    pub fn terms(&self) -> impl Iterator<Item = &Term> {
        self.role.iter().chain(&self.binding).flat_map(|selector| selector.terms())
    }

    #[inline]
    fn holds(&self, labels: &(impl Labels + ?Sized), actor: &str) -> bool {
        let matches = |selector: &Option<Rc<Selector>>| match selector {
            Some(selector) => {
                selector.terms().iter().all(|term| term.test.holds(&labels.get(&term.key), actor))
            }
            None => true,
        };
        matches(&self.role) && matches(&self.binding)
    }
}

#[derive(Clone, Debug, Default)]
pub enum Condition {
    #[default]
    Never,
    Always,
    /// Any one of these.
    When(Rc<Vec<Narrowing>>),
}

impl Condition {
    pub fn is_never(&self) -> bool {
        matches!(self, Self::Never)
    }

    pub fn is_always(&self) -> bool {
        matches!(self, Self::Always)
    }

    /// About how much memory its selectors take.
    pub fn bytes(&self) -> usize {
        let Self::When(any) = self else { return 0 };
        let selectors = any.iter().flat_map(|narrowing| narrowing.role.iter().chain(&narrowing.binding));
        selectors.map(|selector| selector.bytes()).sum()
    }

    /// Widens this condition to hold wherever `other` does.
    pub fn or(&mut self, other: &Self) {
        match (&mut *self, other) {
            (Self::Always, _) | (_, Self::Never) => {}
            (Self::Never, _) | (_, Self::Always) => *self = other.clone(),
            (Self::When(own), Self::When(others)) => {
                for narrowing in others.iter().polling() {
                    // A repeat is harmless, so a long list is not searched to its end.
                    if !own.iter().take(32).any(|known| known == narrowing) {
                        Rc::make_mut(own).push(narrowing.clone());
                    }
                }
            }
        }
    }

    /// Without labels, only a grant with no selector counts.
    #[inline]
    pub fn holds(&self, labels: Option<&(impl Labels + ?Sized)>, actor: &str) -> bool {
        match self {
            Self::Never => false,
            Self::Always => true,
            Self::When(any) => labels.is_some_and(|labels| {
                let mut runs = any.chunks(256).enumerate();
                runs.any(|(number, run)| {
                    if number > 0 {
                        interrupt::poll();
                    }
                    run.iter().any(|each| each.holds(labels, actor))
                })
            }),
        }
    }

    /// A list that holds every value of label `key` on which this condition can hold, if there is one.
    pub fn possible_values<'a>(&'a self, key: &str, actor: &'a str) -> Option<Vec<&'a str>> {
        let any = match self {
            Self::Never => return Some(Vec::new()),
            Self::Always => return None,
            Self::When(any) => any,
        };
        let mut values = Vec::new();
        for narrowing in any.iter().polling() {
            let operands = narrowing.terms().find_map(|term| match &term.test {
                Test::In(operands) if term.key == key => Some(operands),
                _ => None,
            })?;
            values.extend(operands.iter().map(|operand| operand.resolve(actor)));
        }
        Some(values)
    }
}

impl From<Narrowing> for Condition {
    fn from(narrowing: Narrowing) -> Self {
        if narrowing.is_none() { Self::Always } else { Self::When(Rc::new(vec![narrowing])) }
    }
}
