//! From a document to a validated [`Model`].

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::document::Document;
use super::names::{self, fold};
use super::permission::Permissions;
use super::reader::{Fields, Place};
use super::role::{Owner, Role, Rule};
use super::scope::{GLOBAL, Gate, IdKind, Scope, ScopeType, ScopeTypes};
use super::settings::{self, Rules};
use super::{Model, limits};
use crate::error::{Error, Kind, Result, error, quoted};
use crate::interrupt::{self, Polling};

/// Gives a role's rules, by its name, if they are not in the document.
type RulesApart<'a> = &'a dyn Fn(&str, &Permissions, &Owner<'_>) -> Option<Result<Vec<Rule>>>;

impl Model {
    pub fn parse(text: &str) -> Result<Self> {
        Self::read(&Document::parse("model", text)?)
    }

    /// The section `tables` is no part of a model, and is left to the caller.
    pub fn read(document: &Document) -> Result<Self> {
        Self::read_with(document, &|_, _, _| None)
    }

    pub(super) fn read_with(document: &Document, rules_apart: RulesApart<'_>) -> Result<Self> {
        let top = document.root()?.fields(&[
            "$schema",
            "scopes",
            "permissions",
            "roles",
            "administration",
            "rules",
            "tables",
        ])?;
        let mut permissions = read_permissions(top.require("permissions")?)?;
        let rules = top.read("rules", |place| Rules::read(place, &mut permissions))?.unwrap_or_default();
        let mut administration = top
            .read("administration", |at| settings::read_administration(at, &permissions))?
            .unwrap_or_default();
        let drafts = read_drafts(top.require("roles")?)?;
        let declared = top.get("scopes").filter(|place| !place.is_null()).map(Place::entries).transpose()?;
        let (mut scopes, creators) = read_scopes(&declared.unwrap_or_default(), &permissions)?;
        let gates = scopes.0.iter_mut().flat_map(|kind| [&mut kind.create, &mut kind.delete]);
        let gates = gates
            .filter_map(|gate| if let Gate::Holders(permission) = gate { Some(permission) } else { None });
        gates
            .chain(administration.values_mut())
            .for_each(|permission| permissions.mark_administering(permission));

        let mut linker = Linker {
            drafts: &drafts,
            scopes: &scopes,
            permissions: &permissions,
            rules_apart,
            done: BTreeMap::new(),
        };
        for draft in drafts.values() {
            linker.role(draft, &mut Vec::new())?;
        }
        let roles = linker.done;
        for (key, draft) in &drafts {
            check_requires(key, draft, &roles)?;
        }
        for (index, place) in creators {
            let role = find(&roles, &place, |role| &role.name)?;
            let kind = &mut scopes.0[index];
            if !role.bindable_at(&kind.name) {
                return Err(place.invalid(format!("role \"{}\" cannot be bound at {}", role.name, kind.name)));
            }
            kind.creator_role = Some(role.name.clone());
        }
        let having = |test: fn(&Role) -> bool| roles.values().filter(|role| test(role)).cloned().collect();
        let mut exclusions = BTreeMap::<String, BTreeSet<String>>::new();
        for (role, other) in
            roles.values().flat_map(|role| role.excludes.iter().map(|other| (&role.name, other)))
        {
            exclusions.entry(role.clone()).or_default().insert(other.clone());
            exclusions.entry(other.clone()).or_default().insert(role.clone());
        }
        let model = Self {
            exclusions,
            has_granters: roles.values().any(|role| !role.may_grant.is_empty()),
            implicit: having(|role| role.implicit),
            required: roles.values().flat_map(|role| role.requires.iter().cloned()).collect(),
            administration,
            scopes,
            permissions,
            roles,
            rules,
        };
        for (key, role) in &model.roles {
            if let Some([a, b]) = model.conflict(role, role) {
                let problem =
                    format!("nobody could hold it, because \"{a}\" excludes \"{b}\", and it comes with both");
                return Err(drafts[key].key.invalid(problem));
            }
        }
        if let Some([a, b]) =
            model.implicit.iter().find_map(|a| model.implicit.iter().find_map(|b| model.conflict(a, b)))
        {
            let problem = format!("it excludes \"{b}\", and everyone holds both implicitly");
            return Err(drafts[fold(a).as_ref()].key.invalid(problem));
        }
        Ok(model)
    }
}

fn read_permissions(place: &Place<'_>) -> Result<Permissions> {
    let mut permissions = Permissions::default();
    if let Ok(mut names) = place.list() {
        return names
            .try_for_each(|name| name.parse(|name| permissions.declare_whole(name)))
            .map(|()| permissions);
    }
    for (name, key, actions) in place.entries()? {
        let resource = permissions.declare_resource(&names::resource_name(name).map_err(|e| key.reject(e))?);
        for action in actions.list()? {
            action.parse(|name| permissions.declare(resource, &names::name("action", name)?))?;
        }
    }
    Ok(permissions)
}

/// The scope types, and each `creator_role` that is still to be looked up, by the index of its type.
type ReadScopes<'a> = (ScopeTypes, Vec<(usize, Place<'a>)>);

fn read_scopes<'a>(
    entries: &[(&str, Place<'a>, Place<'a>)],
    permissions: &Permissions,
) -> Result<ReadScopes<'a>> {
    let mut scopes = ScopeTypes::default();
    let mut declared = Vec::new();
    for (name, key, place) in entries {
        if fold(name) == GLOBAL {
            let fields = place.fields(&["one_role_per_member"])?;
            scopes.0[0].one_role_per_member =
                fields.read("one_role_per_member", Place::bool)?.unwrap_or(false);
            continue;
        }
        let index = scopes.0.len();
        limits::SCOPE_TYPES.check(index).map_err(|e| key.reject(e))?;
        let fields = place.fields(&[
            "id",
            "parent",
            "one_role_per_member",
            "nearest_wins",
            "creator_role",
            "create",
            "delete",
        ])?;
        let gate = |key: &str| {
            fields.read(key, |place| read_gate(place, permissions)).map(Option::unwrap_or_default)
        };
        scopes.0.push(ScopeType {
            index,
            name: names::name("scope type", name).map_err(|e| key.reject(e))?,
            id: fields.read("id", read_id_kind)?.unwrap_or_default(),
            one_role_per_member: fields.read("one_role_per_member", Place::bool)?.unwrap_or(false),
            nearest_wins: fields.read("nearest_wins", Place::bool)?.unwrap_or(false),
            create: gate("create")?,
            delete: gate("delete")?,
            ..ScopeType::default()
        });
        declared.push((index, key, fields));
    }
    for (index, _, fields) in &declared {
        let parents = fields.read("parent", |place| read_type_list(place, &scopes))?;
        scopes.0[*index].parents = parents.unwrap_or_else(|| vec![GLOBAL.to_owned()]);
    }
    for (index, key, _) in &declared {
        let mut above = scopes.0[*index].parents.clone();
        let mut next = 0;
        while let Some(kind) = above.get(next).and_then(|name| scopes.find(name)) {
            interrupt::poll();
            let new: Vec<_> = kind.parents.iter().filter(|name| !above.contains(name)).cloned().collect();
            above.extend(new);
            next += 1;
        }
        if !above.iter().any(|name| name == GLOBAL) {
            let cycle = error!(Invalid, "its parents form a cycle that never reaches global");
            return Err(key.reject(cycle.hint("A type that nests in itself lists another parent too.")));
        }
        scopes.0[*index].above = above;
    }
    let creators =
        declared.iter().filter_map(|(index, _, fields)| Some((*index, *fields.get("creator_role")?)));
    Ok((scopes, creators.collect()))
}

fn read_id_kind(place: &Place<'_>) -> Result<IdKind> {
    let name = fold(place.text()?);
    let kind = IdKind::ALL.into_iter().find(|kind| kind.name() == name);
    kind.ok_or_else(|| place.invalid(format!("expected text, bigint or uuid, found {}", quoted(&name))))
}

fn read_gate(place: &Place<'_>, permissions: &Permissions) -> Result<Gate> {
    match place.as_bool() {
        Some(true) => Ok(Gate::AnyUser),
        Some(false) => Ok(Gate::SystemOnly),
        None => place.parse(|name| permissions.get(name)).map(Gate::Holders),
    }
}

fn read_type_list(place: &Place<'_>, scopes: &ScopeTypes) -> Result<Vec<String>> {
    let read = |item: Place<'_>| item.parse(|name| Ok(scopes.get(name)?.name.clone()));
    let mut types = place.one_or_more().map(read).collect::<Result<Vec<_>>>()?;
    types.sort();
    types.dedup();
    if types.is_empty() { Err(place.invalid("expected at least one scope type")) } else { Ok(types) }
}

/// A role whose references to other roles are not followed yet.
struct Draft<'a> {
    name: String,
    key: Place<'a>,
    fields: Fields<'a>,
}

fn read_drafts<'a>(place: &Place<'a>) -> Result<BTreeMap<String, Draft<'a>>> {
    const KEYS: [&str; 13] = [
        "permissions",
        "except",
        "reaches_private",
        "excludes",
        "may_grant",
        "inherits",
        "level",
        "at",
        "implicit",
        "requires",
        "min_holders",
        "max_holders",
        "description",
    ];
    let entries = place.entries()?;
    limits::ROLES.check(entries.len()).map_err(|e| place.reject(e))?;
    let mut drafts = BTreeMap::new();
    for (name, key, role) in entries {
        let name = names::role_name(name).map_err(|e| key.reject(e))?;
        drafts.insert(fold(&name).into_owned(), Draft { name, key, fields: role.fields(&KEYS)? });
    }
    Ok(drafts)
}

/// The role that `place` names.
fn find<'a, T>(
    roles: &'a BTreeMap<String, T>,
    place: &Place<'_>,
    name_of: fn(&T) -> &String,
) -> Result<&'a T> {
    place.parse(|name| {
        roles.get(fold(name).as_ref()).ok_or_else(|| {
            error!(Unknown, "role {} does not exist", quoted(name))
                .suggest(name, roles.values().map(|role| name_of(role).as_str()))
        })
    })
}

struct Linker<'a> {
    drafts: &'a BTreeMap<String, Draft<'a>>,
    scopes: &'a ScopeTypes,
    permissions: &'a Permissions,
    rules_apart: RulesApart<'a>,
    done: BTreeMap<String, Rc<Role>>,
}

impl<'a> Linker<'a> {
    /// Builds a role after all that it inherits. `heirs` are the roles waiting for it.
    fn role(&mut self, draft: &'a Draft<'a>, heirs: &mut Vec<&'a str>) -> Result<Rc<Role>> {
        let Draft { name, key, fields } = draft;
        if let Some(role) = self.done.get(fold(name).as_ref()) {
            return Ok(role.clone());
        }
        limits::INHERITANCE_DEPTH.check(heirs.len()).map_err(|e| key.reject(e))?;
        heirs.push(name);
        let mut parents = Vec::new();
        for place in fields.items("inherits")? {
            let parent = find(self.drafts, &place, |draft| &draft.name)?;
            if let Some(start) = heirs.iter().position(|heir| *heir == parent.name) {
                let cycle = heirs[start..].join(" -> ");
                return Err(place.invalid(format!("inheritance cycle: {cycle} -> {}", parent.name)));
            }
            parents.push(self.role(parent, heirs)?);
        }
        heirs.pop();

        let owner = Owner { types: self.scopes, scope: &Scope::global() };
        let rule = |place: Place<'_>| Rule::read(&place, self.permissions, &owner).map_err(as_invalid_model);
        let required = fields.read("requires", |place| find(self.drafts, place, |draft| &draft.name))?;
        let description =
            fields.get("description").filter(|place| !place.is_null()).map(Place::text).transpose()?;
        let named = |key: &str| {
            let names = fields
                .items(key)?
                .map(|place| Ok(find(self.drafts, &place, |draft| &draft.name)?.name.clone()));
            names.collect::<Result<BTreeSet<_>>>().map(Vec::from_iter)
        };
        limits::EXCEPTIONS.check(fields.items("except")?.count()).map_err(|e| key.reject(e))?;
        let role = Role {
            except: self.permissions.patterns(fields.items("except")?)?,
            reaches_private: fields.read("reaches_private", Place::bool)?.unwrap_or(false),
            excludes: named("excludes")?,
            may_grant: named("may_grant")?,
            name: name.clone(),
            description: description.filter(|text| !text.trim().is_empty()).map(str::to_owned),
            declared_level: fields.read("level", |place| place.count(0))?,
            at: fields.read("at", |place| read_type_list(place, self.scopes))?,
            implicit: fields.read("implicit", Place::bool)?.unwrap_or(false),
            requires: required.map(|draft| draft.name.clone()).into_iter().collect(),
            min_holders: fields.read("min_holders", |place| place.count(0))?.filter(|least| *least > 0),
            max_holders: fields.read("max_holders", |place| place.count(1))?,
            rules: (self.rules_apart)(name, self.permissions, &owner)
                .unwrap_or_else(|| fields.items("permissions")?.map(rule).collect())?,
            parents,
            ..Role::default()
        };
        if role.min_holders.zip(role.max_holders).is_some_and(|(least, most)| least > most) {
            return Err(key.invalid("min_holders is above max_holders"));
        }
        if role.implicit && (role.max_holders.is_some() || required.is_some()) {
            return Err(
                key.invalid("everyone holds an implicit role, so it has no max_holders and no requires")
            );
        }
        let role = role.finish().map_err(|e| key.reject(e))?;
        self.done.insert(fold(name).into_owned(), role.clone());
        Ok(role)
    }
}

/// In a model, a name that is undeclared or misspelled is a fault of the document.
fn as_invalid_model(cause: Error) -> Error {
    match cause.kind {
        Kind::Unknown | Kind::Syntax => {
            Error { kind: Kind::Invalid, message: format!("invalid {}", cause.message), ..cause }
        }
        _ => cause,
    }
}

fn check_requires(key: &str, draft: &Draft<'_>, roles: &BTreeMap<String, Rc<Role>>) -> Result<()> {
    let required = |role: &&Rc<Role>| roles.get(fold(role.requires.first()?).as_ref());
    let mut chain = std::iter::successors(roles.get(key), required).skip(1).take(roles.len()).polling();
    match draft.fields.get("requires") {
        Some(place) if chain.any(|role| role.name == draft.name) => {
            Err(place.invalid(format!("cycle: role \"{}\" ends up requiring itself", draft.name)))
        }
        _ => Ok(()),
    }
}
