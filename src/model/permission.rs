//! Declared permissions, interned, and the wildcard patterns over them.

use std::collections::BTreeSet;
use std::num::NonZeroU32;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::limits;
use super::names::{self, Alphabet, fold};
use super::reader::Place;
use crate::error::{Result, error, quoted};
use crate::interrupt::Polling;

/// A place in a list, counted from 1 so that an absent one takes no more room. A model can have a million patterns.
type Number = NonZeroU32;

fn place(number: Number) -> usize {
    number.get() as usize - 1
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Resource(Number);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Action(Number);

/// A declared permission. It means something only beside the model that made it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Permission {
    index: Number,
    pub resource: Resource,
    action: Action,
    pub delegable: bool,
    /// Whether only a binding at the global scope gives it.
    pub is_global_only: bool,
    /// Whether an operation, or creating or deleting a scope, is mapped to it.
    pub administers: bool,
    /// Whether the rule `while_suspended` has it.
    pub survives_suspension: bool,
}

/// `resource.action`, where `None` is `*`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Pattern {
    pub resource: Option<Resource>,
    pub action: Option<Action>,
}

impl Pattern {
    /// Every pattern that covers this one, itself first.
    pub fn generalisations(self) -> impl Iterator<Item = Self> {
        let widen = |has_part: bool| if has_part { &[false, true][..] } else { &[false][..] };
        widen(self.resource.is_some()).iter().flat_map(move |&any_resource| {
            widen(self.action.is_some()).iter().map(move |&any_action| Self {
                resource: self.resource.filter(|_| !any_resource),
                action: self.action.filter(|_| !any_action),
            })
        })
    }

    pub fn covers(self, other: Self) -> bool {
        self.resource.is_none_or(|_| self.resource == other.resource)
            && self.action.is_none_or(|_| self.action == other.action)
    }

    pub fn is_exact(self) -> bool {
        self.resource.is_some() && self.action.is_some()
    }

    /// What both cover, if anything.
    pub fn meet(self, other: Self) -> Option<Self> {
        let both = Self { resource: self.resource.or(other.resource), action: self.action.or(other.action) };
        other.covers(both).then_some(both)
    }

    /// The part of this pattern that is about `resource`, if any. `None` keeps all of it.
    pub fn within(self, resource: Option<Resource>) -> Option<Self> {
        match (self.resource, resource) {
            (Some(own), Some(only)) if own != only => None,
            (own, only) => Some(Self { resource: own.or(only), ..self }),
        }
    }
}

impl Permission {
    pub fn pattern(self) -> Pattern {
        Pattern { resource: Some(self.resource), action: Some(self.action) }
    }

    /// The patterns that give this permission. A non-delegable one matches no wildcard.
    pub fn matching_patterns(self) -> impl Iterator<Item = Pattern> {
        self.pattern().generalisations().take(if self.delegable { 4 } else { 1 })
    }
}

/// Names by number, and numbers by folded name.
#[derive(Debug, Default)]
struct Interner {
    names: Vec<Rc<str>>,
    /// By each name as it was declared, and by its folded form.
    numbers: FxHashMap<Rc<str>, Number>,
}

impl Interner {
    #[inline]
    fn get(&self, name: &str) -> Option<Number> {
        self.numbers.get(name).or_else(|| self.numbers.get(fold(name).as_ref())).copied()
    }

    fn add(&mut self, name: &str) -> Number {
        let folded = fold(name);
        if let Some(number) = self.numbers.get(folded.as_ref()) {
            return *number;
        }
        let (number, name) = (Number::MIN.saturating_add(self.names.len() as u32), Rc::<str>::from(name));
        if *folded != *name {
            self.numbers.insert(folded.into(), number);
        }
        self.numbers.insert(name.clone(), number);
        self.names.push(name);
        number
    }

    fn name(&self, number: Number) -> &str {
        self.names.get(place(number)).map_or("", Rc::as_ref)
    }

    fn require(&self, what: &str, name: &str) -> Result<Number> {
        self.get(name).ok_or_else(|| {
            error!(Unknown, "{what} {} does not exist", quoted(name))
                .suggest(name, self.names.iter().map(Rc::as_ref))
        })
    }
}

#[derive(Debug, Default)]
pub struct Permissions {
    resources: Interner,
    actions: Interner,
    names: Interner,
    all: Vec<Permission>,
    by_parts: FxHashMap<(Resource, Action), Number>,
    /// Each listed name that differs from an earlier one only in case, and so is the same permission.
    pub respelled: Vec<(String, Permission)>,
}

/// The last of these in a permission's name sets off the action. Either names the same permission.
pub const SEPARATORS: [char; 2] = ['.', ':'];

/// Checks the syntax of `resource.action`, and returns the two names. `None` is a wildcard.
pub fn split(text: &str, wildcards: bool) -> Result<(Option<String>, Option<String>)> {
    if wildcards && text.trim() == "*" {
        return Ok((None, None));
    }
    let Some((resource, action)) = text.rsplit_once(SEPARATORS) else {
        return Err(names::syntax_error("permission", text, text.len(), "expected resource.action"));
    };
    let part = |offset: usize, part: &str, alphabet| match part.trim() {
        "*" if wildcards => Ok(None),
        _ => names::name_within("permission", text, offset, part, alphabet).map(Some),
    };
    Ok((part(0, resource, Alphabet::Resource)?, part(resource.len() + 1, action, Alphabet::Plain)?))
}

impl Permissions {
    pub(super) fn declare_resource(&mut self, name: &str) -> Resource {
        Resource(self.resources.add(name))
    }

    pub(super) fn declare(&mut self, resource: Resource, action_name: &str) -> Result<()> {
        self.declare_as(resource, action_name, &format!("{}.{action_name}", self.resource_name(resource)))
    }

    /// Declares a permission by its whole name, which it then prints as.
    pub(super) fn declare_whole(&mut self, text: &str) -> Result<()> {
        let (resource, action) = split(text, false)?;
        let (resource, action) = (resource.unwrap_or_default(), action.unwrap_or_default());
        let name = format!("{resource}{}{action}", text.rmatches(SEPARATORS).next().unwrap_or("."));
        if let Some(earlier) = self.find(&name) {
            let (later, first) = (name.replace(':', "."), self.name(earlier).replace(':', "."));
            if later == first {
                return Err(names::repeated("permission", &later, &first));
            }
            limits::PERMISSIONS.check(self.respelled.len() + 1)?;
            self.respelled.push((name, earlier));
            return Ok(());
        }
        let resource = self.declare_resource(&resource);
        self.declare_as(resource, &action, &name)
    }

    fn declare_as(&mut self, resource: Resource, action_name: &str, whole_name: &str) -> Result<()> {
        limits::PERMISSIONS.check(self.all.len() + 1)?;
        let (action, index) =
            (Action(self.actions.add(action_name)), Number::MIN.saturating_add(self.all.len() as u32));
        if let Some(earlier) = self.by_parts.insert((resource, action), index) {
            let earlier = self.names.name(earlier).rsplit(SEPARATORS).next().unwrap_or_default();
            return Err(names::repeated("action", action_name, earlier));
        }
        self.names.add(whole_name);
        self.all.push(Permission {
            index,
            resource,
            action,
            delegable: true,
            is_global_only: false,
            administers: false,
            survives_suspension: false,
        });
        Ok(())
    }

    pub(super) fn mark(&mut self, name: &str, mark: fn(&mut Permission)) -> Result<()> {
        let index = place(self.get(name)?.index);
        self.all.get_mut(index).into_iter().for_each(mark);
        Ok(())
    }

    pub(super) fn mark_surviving(&mut self, patterns: &[Pattern]) {
        for permission in self.all.iter_mut().polling().filter(|_| !patterns.is_empty()) {
            permission.survives_suspension =
                permission.matching_patterns().any(|own| patterns.binary_search(&own).is_ok());
        }
    }

    /// Reads a list of permissions and wildcards. The result is sorted.
    pub fn patterns<'a>(&self, places: impl Iterator<Item = Place<'a>>) -> Result<Vec<Pattern>> {
        let patterns: BTreeSet<_> =
            places.map(|place| place.parse(|text| self.pattern(text))).collect::<Result<_>>()?;
        Ok(Vec::from_iter(patterns))
    }

    pub fn pattern_names(&self, patterns: &[Pattern]) -> Vec<String> {
        Vec::from_iter(BTreeSet::from_iter(patterns.iter().map(|pattern| self.pattern_name(*pattern))))
    }

    pub(super) fn mark_administering(&mut self, permission: &mut Permission) {
        permission.administers = true;
        self.all[place(permission.index)] = *permission;
    }

    pub fn all(&self) -> &[Permission] {
        &self.all
    }

    pub fn resources(&self) -> impl Iterator<Item = &str> {
        self.resources.names.iter().map(Rc::as_ref)
    }

    #[inline]
    pub fn find(&self, name: &str) -> Option<Permission> {
        self.all.get(place(self.names.get(name).or_else(|| self.by_other_separator(name))?)).copied()
    }

    #[cold]
    fn by_other_separator(&self, name: &str) -> Option<Number> {
        let (resource, action) = name.rsplit_once(SEPARATORS)?;
        self.by_parts
            .get(&(Resource(self.resources.get(resource)?), Action(self.actions.get(action)?)))
            .copied()
    }

    /// As [`Permissions::find`]. In a sorted list, a name is often one of the next few after `earlier`, and trying those
    /// is faster than the search.
    pub(super) fn find_after(&self, earlier: Option<Permission>, name: &str) -> Option<Permission> {
        let next = earlier.map_or(0, |earlier| place(earlier.index) + 1);
        let near = self.names.names.iter().skip(next).take(4).position(|known| **known == *name);
        near.map_or_else(|| self.find(name), |offset| self.all.get(next + offset).copied())
    }

    pub fn get(&self, name: &str) -> Result<Permission> {
        if let Some(permission) = self.find(name) {
            return Ok(permission);
        }
        let (resource, action) = split(name, false)?;
        self.find(&format!("{}.{}", resource.unwrap_or_default(), action.unwrap_or_default())).ok_or_else(
            || {
                error!(Unknown, "permission {} does not exist", quoted(name))
                    .hint("Declare it in the model, and call rbac.apply.")
                    .suggest(name, self.names.names.iter().map(Rc::as_ref))
            },
        )
    }

    pub fn resource(&self, name: &str) -> Result<Resource> {
        self.resources.require("resource", &names::resource_name(name)?).map(Resource)
    }

    /// Reads a permission or a wildcard. Every name in it must be declared.
    pub fn pattern(&self, text: &str) -> Result<Pattern> {
        if let Some(permission) = self.find(text) {
            return Ok(permission.pattern());
        }
        match split(text, true)? {
            (Some(_), Some(_)) => self.get(text).map(Permission::pattern),
            (resource, action) => Ok(Pattern {
                resource: resource.map(|name| self.resource(&name)).transpose()?,
                action: action.map(|name| self.actions.require("action", &name).map(Action)).transpose()?,
            }),
        }
    }

    /// The one declared permission that `pattern` names, if it has no wildcard.
    pub fn exact(&self, pattern: Pattern) -> Option<Permission> {
        let index = self.by_parts.get(&pattern.resource.zip(pattern.action)?)?;
        self.all.get(place(*index)).copied()
    }

    pub fn name(&self, permission: Permission) -> &str {
        self.names.name(permission.index)
    }

    pub fn resource_name(&self, resource: Resource) -> &str {
        self.resources.name(resource.0)
    }

    pub fn pattern_name(&self, pattern: Pattern) -> String {
        match (self.exact(pattern), pattern.resource, pattern.action) {
            (Some(permission), ..) => self.name(permission).to_owned(),
            (None, None, None) => "*".to_owned(),
            (None, resource, action) => format!(
                "{}.{}",
                resource.map_or("*", |resource| self.resource_name(resource)),
                action.map_or("*", |action| self.actions.name(action.0))
            ),
        }
    }
}
