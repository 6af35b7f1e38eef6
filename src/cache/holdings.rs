//! Reading what a user holds, directly and through groups: everywhere, or in one part of the tree.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;

use pgrx::pg_sys;
use rustc_hash::{FxHashMap, FxHashSet};

use super::memory::{self, Charge, OVERHEAD, Shelf};
use super::roles::{self, Roles};
use super::stamp::Sources;
use super::traces::{self, Region};
use super::{freshness, kept, restrictions, tree};
use crate::decide::access::{Access, Grant, Source};
use crate::decide::barriers::Walls;
use crate::error::Result;
use crate::interrupt::Polling;
use crate::model::Model;
use crate::model::audience::{ANONYMOUS, Audience};
use crate::model::role::Role;
use crate::model::scope::{Chain, GLOBAL, Scope};
use crate::model::selector::Selector;
use crate::model::time::{self, Instant};
use crate::pg::datum::ToSql;
use crate::pg::table::Bound;
use crate::pg::{self, snapshot};
use crate::store::catalog::{self, Rel};
use crate::store::records::{Binding, Membership, User};
use crate::store::rows;
use crate::store::subject::Subject;

/// The bindings of one group, and the groups that it is nested in.
pub(super) struct GroupRights {
    pub grants: Vec<Grant>,
    pub parents: Vec<String>,
    /// What reading it took of a reader's room.
    weight: usize,
    /// The tenants' roles that it holds.
    sources: Sources,
    _charge: Charge,
}

thread_local! {
    static GROUPS: RefCell<FxHashMap<Box<str>, Rc<GroupRights>>> = RefCell::default();
}

pub(super) const SHELF: Shelf = Shelf {
    forget: |subject| {
        if let Subject::Group(id) = subject {
            GROUPS.with_borrow_mut(|groups| groups.remove(id));
        }
    },
    clear: || drop(GROUPS.take()),
    count: || GROUPS.with_borrow(FxHashMap::len),
    is_shared: true,
};

/// What a membership counts as: following it takes as long as reading several bindings.
const MEMBERSHIP_BYTES: usize = 512;

fn source(holder: &str, is_group: bool, by_system: bool) -> Source {
    match is_group {
        true => Audience::of_group(holder).map_or_else(|| Source::Group(holder.into()), Source::Audience),
        false => Source::Direct { by_system },
    }
}

/// One reading. It fails with a limit's error if what it reads does not fit in its room.
pub struct Reader<'a> {
    pub(super) roles: Roles<'a>,
    /// Roles below this level are left out, unless another requires them.
    least_level: i32,
    /// Whether it reads what the user has given up and still keeps.
    has_kept: bool,
    /// When something that it has read, and left out of the result, begins.
    pub(super) next_start: Instant,
    /// The groups that it has read under a model that is not the stored one.
    groups: FxHashMap<Box<str>, Rc<GroupRights>>,
}

impl<'a> Reader<'a> {
    pub fn new(model: &'a Model) -> Self {
        Self::within(model, usize::MAX)
    }

    pub(super) fn within(model: &'a Model, room: usize) -> Self {
        Self {
            roles: Roles::within(model, room),
            least_level: 0,
            has_kept: true,
            next_start: Instant::NEVER,
            groups: FxHashMap::default(),
        }
    }

    /// For a model that is not the stored one, and so has to stay out of the cache. A role that it lacks gives nothing.
    pub fn supposing(model: &'a Model) -> Self {
        let mut reader = Self::new(model).without_caching().lasting();
        reader.roles.is_supposed = true;
        reader
    }

    /// Leaves out what is kept only until the commit.
    pub fn lasting(self) -> Self {
        Self { has_kept: false, ..self }
    }

    /// Readies it for another user.
    pub fn again(&mut self) -> &mut Self {
        self.roles.make_room();
        self
    }

    /// What all that it has read rests on, besides the user.
    pub(super) fn sources(&self) -> &Sources {
        &self.roles.sources
    }

    /// For a reading so large that it would put all else out of the cache.
    pub(super) fn without_caching(mut self) -> Self {
        self.roles.caches = false;
        self
    }

    /// For finding out whether someone's rank is at least `level`.
    pub fn for_rank(self, level: i32) -> Self {
        Self { least_level: level, ..self }
    }

    /// A tenant's role.
    pub fn role(&mut self, name: &str, owner: &Scope) -> Result<Rc<Role>> {
        self.roles.stored(name, Some(owner))
    }

    /// A stored binding as it is evaluated.
    pub fn grant(&mut self, binding: &Binding) -> Result<Grant> {
        let permissions = &self.roles.model.permissions;
        let grant = Grant {
            resource: binding.resource.as_deref().map(|name| permissions.resource(name)).transpose()?,
            selector: binding.selector.as_deref().map(Selector::parse).transpose()?.map(Rc::new),
            starts: binding.starts_at.unwrap_or(Instant::DAWN),
            expires: binding.expires_at,
            source: source(&binding.holder, binding.is_group, binding.by_system),
            manifest: binding.manifest.as_deref().map(Rc::from),
            ..Grant::plain(&self.roles.stored(&binding.role, binding.role_owner.as_ref())?, &binding.scope)
        };
        self.roles.spend(grant.bytes() + grant.role.condition_bytes()).map(|()| grant)
    }

    fn is_wanted(&self, Grant { role, scope, .. }: &Grant) -> bool {
        let model = self.roles.model;
        role.level >= self.least_level
            || model.affects_other_grants(&role.name, false)
            || model.scopes.nearest_wins(scope)
    }

    fn grants_by_key(&mut self, key: &[&dyn ToSql], grants: &mut Vec<Grant>) -> Result<()> {
        pg::scratch(|| {
            rows::each(Rel::BindingsKey, key, |binding: Binding| {
                grants.push(self.grant(&binding)?);
                Ok(true)
            })
        })
    }

    /// All of a holder's own grants. The primary key's index has all of one that is neither narrowed nor a manifest's.
    fn all_grants(&mut self, id: &str, is_group: bool) -> Result<Vec<Grant>> {
        let mut grants = Vec::new();
        if snapshot::is_serializable() {
            return self.grants_by_key(&[&id, &is_group], &mut grants).map(|()| grants);
        }
        let table = catalog::open(Rel::Bindings, pg_sys::AccessShareLock)?;
        table.scan_index_only(
            Rel::BindingsKey.id()?,
            &[Bound::Is(&id), Bound::Is(&is_group)],
            &mut |entry| {
                let (scope, role, variant): (Scope, &str, &str) =
                    (entry.get(2)?, entry.get(3)?, entry.get(4)?);
                if !variant.is_empty() {
                    return self.grants_by_key(&[&id, &is_group, &scope, &role, &variant], &mut grants);
                }
                let role = self.roles.stored(role, entry.get::<Option<Scope>>(5)?.as_ref())?;
                let (expires, source) = (entry.get(6)?, source(id, is_group, entry.get(7)?));
                let starts = entry.get::<Option<Instant>>(8)?.unwrap_or(Instant::DAWN);
                let grant = Grant { starts, expires, source, ..Grant::plain(&role, &scope) };
                self.roles.spend(grant.bytes() + grant.role.condition_bytes()).map(|()| grants.push(grant))
            },
        )?;
        Ok(grants)
    }

    /// A holder's own grants at the chain's scopes, and with `is_deep` at all below it.
    pub(super) fn near_grants(
        &mut self,
        id: &str,
        is_group: bool,
        chain: &Chain,
        is_deep: bool,
    ) -> Result<Vec<Grant>> {
        let mut scopes: BTreeSet<Scope> = chain.all().iter().cloned().collect();
        if is_deep {
            scopes.append(&mut Region::Within(chain.scope()).bound_scopes(id, is_group)?);
        }
        let mut grants = Vec::new();
        for scope in &scopes {
            pg::scratch(|| {
                traces::each_binding_at(id, is_group, scope, |binding| {
                    let grant = self.grant(&binding)?;
                    let is_wanted = self.is_wanted(&grant);
                    grants.extend(is_wanted.then_some(grant));
                    Ok(is_wanted)
                })
            })?;
        }
        Ok(grants)
    }

    /// The ids of the groups that a holder is directly in.
    fn parents(&mut self, id: &str, is_group: bool) -> Result<Vec<String>> {
        let mut parents = Vec::new();
        rows::each(Rel::MembershipsKey, &[&id, &is_group], |membership: Membership| {
            parents.push(membership.group_id);
            self.roles.spend(MEMBERSHIP_BYTES).map(|()| true)
        })?;
        Ok(parents)
    }

    pub(super) fn group(&mut self, id: &str) -> Result<Rc<GroupRights>> {
        let cached = match self.roles.is_supposed {
            true => self.groups.get(id).cloned(),
            false => memory::look_up(&GROUPS, |entries| {
                entries.get(id).filter(|group| group.sources.hold()).cloned()
            }),
        };
        if let Some(group) = cached {
            self.roles.sources.include(&group.sources);
            return self.roles.spend(group.weight).map(|()| group);
        }
        let (room, mut sources) = (self.roles.room(), Sources::none());
        let (grants, parents) = pg::scratch(|| Ok((self.all_grants(id, true)?, self.parents(id, true)?)))?;
        let mut seen = FxHashSet::default();
        let held = grants.iter().polling().map(|grant| &grant.role).filter(|role| role.owner.is_some());
        held.filter(|role| seen.insert(Rc::as_ptr(role)))
            .flat_map(|role| roles::sources(role))
            .for_each(|source| sources.add(source));
        let bytes = sources.bytes() + grants.iter().map(Grant::bytes).sum::<usize>();
        let _charge = Charge::new(OVERHEAD * (3 + parents.len()) + bytes);
        let group =
            Rc::new(GroupRights { weight: room - self.roles.room(), grants, parents, sources, _charge });
        if self.roles.caches {
            memory::keep(&GROUPS, |entries| drop(entries.insert(id.into(), group.clone())));
        } else if self.roles.is_supposed {
            self.groups.insert(id.into(), group.clone());
        }
        Ok(group)
    }

    /// The grants of the given groups, and of every group that they are nested in. `read` gives one's grants and parents.
    fn through_groups(
        &mut self,
        mut waiting: Vec<String>,
        read: impl Fn(&mut Self, &str) -> Result<(Vec<Grant>, Vec<String>)>,
    ) -> Result<Vec<Grant>> {
        let (mut seen, mut grants) = (FxHashSet::default(), Vec::new());
        while let Some(id) = waiting.pop() {
            if !seen.contains(&id) {
                self.roles.sources.add(Subject::holder(&id, true));
                let (own, parents) = read(self, &id)?;
                grants.extend(own);
                waiting.extend(parents);
                seen.insert(id);
            }
        }
        Ok(grants)
    }

    fn all_through_groups(&mut self, groups: Vec<String>) -> Result<Vec<Grant>> {
        self.through_groups(groups, |reader, id| {
            let group = reader.group(id)?;
            Ok((group.grants.clone(), group.parents.clone()))
        })
    }

    /// The unexpired grants that come with being in a group.
    pub fn of_group(&mut self, id: &str) -> Result<Vec<Grant>> {
        freshness::catch_up()?;
        let mut grants = self.all_through_groups(vec![id.to_owned()])?;
        grants.retain(|grant| grant.expires > snapshot::statement_start());
        Ok(grants)
    }

    pub(super) fn everything(&mut self, user: &str) -> Result<Access> {
        let mut grants = self.all_grants(user, false)?;
        // Between statements, a role that another requires can only be missing by its times.
        if self.roles.is_supposed
            || grants.iter().any(|grant| grant.span() != (Instant::DAWN..Instant::NEVER))
        {
            self.limit_to_required(&mut grants)?;
        }
        let groups = self.parents(user, false)?;
        grants.extend(self.all_through_groups(groups)?);
        grants.extend(kept::of(user, None).into_iter().filter(|_| self.has_kept));
        self.finish(user, grants)
    }

    /// What a user holds at the chain's scope. What they hold elsewhere costs next to nothing, however much it is.
    pub fn along(&mut self, user: &str, chain: &Chain) -> Result<Access> {
        self.near(user, chain, false)
    }

    /// The same, with what they hold below that scope.
    pub fn around(&mut self, user: &str, chain: &Chain) -> Result<Access> {
        self.near(user, chain, true)
    }

    fn near(&mut self, user: &str, chain: &Chain, is_deep: bool) -> Result<Access> {
        freshness::catch_up()?;
        let mut grants = self.near_grants(user, false, chain, is_deep)?;
        self.limit_to_required(&mut grants)?;
        let mut groups = Region::Among(chain.all()).groups(user)?;
        if is_deep {
            groups.extend(Region::Within(chain.scope()).groups(user)?);
        }
        let read = |reader: &mut Self, id: &str| {
            pg::scratch(|| Ok((reader.near_grants(id, true, chain, is_deep)?, reader.parents(id, true)?)))
        };
        grants.extend(self.through_groups(groups.into_iter().map(|group| group.id).collect(), read)?);
        for grant in kept::of(user, (!is_deep).then(|| chain.all())).into_iter().filter(|_| self.has_kept) {
            if chain.is_within(&grant.scope) || tree::is_within(&grant.scope, chain.scope())? {
                grants.push(grant);
            }
        }
        self.finish(user, grants)
    }

    fn finish(&mut self, user: &str, mut grants: Vec<Grant>) -> Result<Access> {
        let (model, mut walls) = (self.roles.model, Walls::new(snapshot::statement_start()));
        if model.scopes.any_nearest_wins() {
            grants
                .iter()
                .polling()
                .filter(|grant| model.scopes.nearest_wins(&grant.scope))
                .for_each(|grant| walls.add(grant));
        }
        if !model.implicit.is_empty() && user != ANONYMOUS {
            match rows::get::<User>(&[&user])? {
                Some(user) if user.is_removed => {}
                user => grants.extend(implicit_grants(model, user.as_ref().map(|user| &user.home))),
            }
        }
        restrictions::suspend(user, &mut grants, &mut self.roles.sources)?;
        Ok(Access::new(user, grants, walls))
    }

    /// Leaves each of a user's own grants whose role `requires` another only the times in which they have that one.
    fn limit_to_required(&mut self, grants: &mut Vec<Grant>) -> Result<()> {
        // A required role may require another, so this runs until nothing moves.
        let (now, mut moved) =
            (snapshot::statement_start(), grants.iter().any(|grant| !grant.role.requires.is_empty()));
        while std::mem::take(&mut moved) {
            let (mut spans, mut others) = (FxHashMap::<(Scope, String), Vec<_>>::default(), Vec::new());
            for grant in grants.iter().polling().filter(|grant| !grant.is_narrowed()) {
                spans.entry((grant.scope.clone(), grant.role.name.clone())).or_default().push(grant.span());
            }
            for grant in grants.iter_mut().polling().filter(|grant| !grant.role.requires.is_empty()) {
                self.roles.sources.add(Subject::Scope(grant.scope.clone()));
                let chain = tree::chain(&grant.scope)?;
                for required in &grant.role.clone().requires {
                    let above = chain.iter().flat_map(Chain::all);
                    let held =
                        above.filter_map(|scope| spans.get(&(scope.clone(), required.clone()))).flatten();
                    let gaps = time::without(grant.span(), held.cloned());
                    if gaps.is_empty() {
                        continue;
                    }
                    let mut left = time::without(grant.span(), gaps);
                    let last = left.pop().unwrap_or(Instant::DAWN..Instant::DAWN);
                    let (end, ends_with) = (grant.expires, Some(required.as_str().into()));
                    let part = |span: Range<Instant>| Grant {
                        ends_with: if span.end < end { ends_with.clone() } else { grant.ends_with.clone() },
                        starts: span.start,
                        expires: span.end,
                        ..grant.clone()
                    };
                    others.extend(left.into_iter().filter(|span| span.end > now).map(part));
                    (*grant, moved) = (part(last), true);
                }
            }
            grants.append(&mut others);
        }
        Ok(())
    }
}

/// The implicit roles of a user whose home is `home`.
pub fn implicit_grants(model: &Model, home: Option<&Scope>) -> Vec<Grant> {
    let scope = home.cloned().unwrap_or_else(Scope::global);
    let held = model.implicit.iter().filter(|role| match home {
        Some(home) => role.bindable_at(home.type_name()),
        None => role.at.is_some() && role.bindable_at(GLOBAL),
    });
    held.map(|role| Grant { source: Source::Implicit, ..Grant::plain(role, &scope) }).collect()
}

/// Every user who has a binding, or is in a group.
pub fn holders() -> Result<BTreeSet<String>> {
    let mut users = BTreeSet::new();
    let mut add = |id: String, is_group: bool| {
        users.extend((!is_group).then_some(id));
        Ok(true)
    };
    rows::each(Rel::BindingsKey, &[], |row: Binding| add(row.holder, row.is_group))?;
    rows::each(Rel::MembershipsKey, &[], |row: Membership| add(row.member, row.is_group))?;
    Ok(users)
}
