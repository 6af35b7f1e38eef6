//! What a row's labels must satisfy for a permission to hold.

use std::collections::BTreeMap;
use std::rc::Rc;

use crate::interrupt::Polling;
use crate::model::selector::{Label, Selector, Term, Test};

/// The labels of one row.
pub trait Labels {
    fn get(&self, key: &str) -> Label<'_>;
}

pub type LabelMap = BTreeMap<String, Label<'static>>;

impl Labels for LabelMap {
    fn get(&self, key: &str) -> Label<'_> {
        match BTreeMap::get(self, key) {
            Some(Label::Text(text)) => Label::Text(text.as_ref().into()),
            other => other.cloned().unwrap_or(Label::Missing),
        }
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

/// Narrowings of which any one is enough.
#[derive(Clone, Debug, Default)]
pub struct Choices {
    own: Vec<Narrowing>,
    /// Long lists are shared and not copied, because one grant's may hold in a great many scopes.
    shared: Vec<Rc<Choices>>,
}

impl Choices {
    const SHORT: usize = 8;

    fn is_short(&self) -> bool {
        self.own.len() <= Self::SHORT && self.shared.is_empty()
    }

    #[inline]
    fn any<'a, F: FnMut(&'a Narrowing) -> bool>(&'a self, test: &mut F) -> bool {
        let (first, rest) = self.own.split_at(self.own.len().min(Self::SHORT));
        first.iter().any(&mut *test)
            || rest.iter().polling().any(&mut *test)
            || self.shared.iter().polling().any(|more| more.any(test))
    }
}

impl From<Vec<Narrowing>> for Choices {
    fn from(own: Vec<Narrowing>) -> Self {
        Self { own, shared: Vec::new() }
    }
}

#[derive(Clone, Debug, Default)]
pub enum Condition {
    #[default]
    Never,
    Always,
    When(Rc<Choices>),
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
        let (Self::When(choices), mut bytes) = (self, 0) else { return 0 };
        choices.any(&mut |each| {
            bytes += each.role.iter().chain(&each.binding).map(|selector| selector.bytes()).sum::<usize>();
            false
        });
        bytes
    }

    /// Empty unless it depends on labels.
    pub fn narrowings(&self) -> Vec<&Narrowing> {
        let (Self::When(choices), mut all) = (self, Vec::new()) else { return Vec::new() };
        choices.any(&mut |each| {
            all.push(each);
            false
        });
        all
    }

    /// Widens this condition to hold wherever `other` does.
    pub fn or(&mut self, other: &Self) {
        match (&mut *self, other) {
            (Self::Always, _) | (_, Self::Never) => {}
            (Self::Never, _) | (_, Self::Always) => *self = other.clone(),
            (Self::When(own), Self::When(others)) => {
                if Rc::strong_count(own) > 1 && !own.is_short() {
                    *own = Rc::new(Choices { own: Vec::new(), shared: vec![own.clone()] });
                }
                if !others.is_short() {
                    return Rc::make_mut(own).shared.push(others.clone());
                }
                for narrowing in &others.own {
                    // A repeat is harmless, so a long list is not searched to its end.
                    if !own.own.iter().take(32).any(|known| known == narrowing) {
                        Rc::make_mut(own).own.push(narrowing.clone());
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
            Self::When(choices) => {
                labels.is_some_and(|labels| choices.any(&mut |each| each.holds(labels, actor)))
            }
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
        let is_open = any.any(&mut |narrowing| {
            let operands = narrowing.terms().find_map(|term| match &term.test {
                Test::In(operands) if term.key == key => Some(operands),
                _ => None,
            });
            values.extend(operands.into_iter().flatten().map(|operand| operand.resolve(actor)));
            operands.is_none()
        });
        values.sort_unstable();
        values.dedup();
        (!is_open).then_some(values)
    }
}

impl From<Narrowing> for Condition {
    fn from(narrowing: Narrowing) -> Self {
        if narrowing.is_none() { Self::Always } else { Self::When(Rc::new(vec![narrowing].into())) }
    }
}
