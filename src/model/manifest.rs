//! Manifests: documents of kind `Role` and `RoleBinding`.

use std::collections::BTreeMap;

use super::document::Document;
use super::names::{self, fold};
use super::permission::Resource;
use super::reader::{Fields, Place};
use super::role::{Owner, Rule, Terms};
use super::scope::{GLOBAL, Scope};
use super::selector::Selector;
use super::{Model, limits};
use crate::error::{Result, error, quoted};

pub struct Entry<'a> {
    /// Where the document is, for errors that arise while it is applied.
    pub place: Place<'a>,
    pub name: String,
    pub scope: Scope,
    pub reason: Option<&'a str>,
    pub spec: Spec<'a>,
}

pub enum Spec<'a> {
    Role { terms: Terms, inherits: Vec<&'a str> },
    Binding(BindingSpec<'a>),
}

pub struct BindingSpec<'a> {
    pub role: Place<'a>,
    pub subjects: Vec<Subject<'a>>,
    pub resource: Option<Resource>,
    pub selector: Option<Selector>,
}

pub enum Subject<'a> {
    User(&'a str),
    Group(&'a str),
}

/// Reads every document, roles first. A list of documents counts as its items.
pub fn read<'a>(document: &'a Document, model: &Model) -> Result<Vec<Entry<'a>>> {
    let (mut entries, mut seen) = (Vec::<Entry<'a>>::new(), BTreeMap::new());
    for place in document.roots().flat_map(|root| root.one_or_more()) {
        let entry = read_entry(place, model)?;
        let is_role = matches!(entry.spec, Spec::Role { .. });
        let name = if is_role { fold(&entry.name).into_owned() } else { entry.name.clone() };
        if let Some(earlier) = seen.insert((is_role, entry.scope.clone(), name), entries.len()) {
            return Err(match &entries[earlier].name {
                same if *same == entry.name => place.invalid(format!("{} is declared twice", quoted(same))),
                other => place.reject(names::repeated("role", &entry.name, other)),
            });
        }
        entries.push(entry);
    }
    if entries.is_empty() {
        return Err(error!(Invalid, "invalid manifest: it holds no document"));
    }
    entries.sort_by_key(|entry| matches!(entry.spec, Spec::Binding(_)));
    Ok(entries)
}

fn read_entry<'a>(place: Place<'a>, model: &Model) -> Result<Entry<'a>> {
    let top = place.fields(&["apiVersion", "kind", "metadata", "spec"])?;
    let metadata_place = top.require("metadata")?;
    let metadata =
        metadata_place.fields(&["name", "scope", "organization", "reason", "labels", "annotations"])?;
    let scope = match (metadata.get("scope"), metadata.get("organization")) {
        (Some(scope), None) => model.scopes.parse(scope.text()?.trim()).map_err(|e| scope.locate(e))?,
        (None, Some(id)) => organization(id.text()?.trim(), model).map_err(|e| id.locate(e))?,
        _ => return Err(metadata_place.invalid("expected either \"scope\" or \"organization\"")),
    };
    let (kind, name, spec) = (top.require("kind")?, metadata.require("name")?, top.require("spec")?);
    let (name, spec) = match fold(kind.text()?).as_ref() {
        "role" => (name.parse(names::role_name)?, read_role(spec, model, &scope)?),
        "rolebinding" => {
            (name.parse(|name| names::opaque("name", name.trim()))?.to_owned(), read_binding(spec, model)?)
        }
        _ => {
            return Err(kind.invalid(format!("expected Role or RoleBinding, found {}", quoted(kind.text()?))));
        }
    };
    Ok(Entry { reason: read_reason(&metadata)?, place, name, scope, spec })
}

/// `metadata.reason`, or else the annotation of that name.
fn read_reason<'a>(metadata: &Fields<'a>) -> Result<Option<&'a str>> {
    let annotated = metadata.read("annotations", |annotations| annotations.entry("reason"))?.flatten();
    metadata.get("reason").or(annotated.as_ref()).map(Place::text).transpose()
}

/// `organization: acme` is a scope of the type with such a name, or else of the only top-level type.
fn organization(id: &str, model: &Model) -> Result<Scope> {
    let named = ["organization", "organisation", "org"].into_iter().find_map(|name| model.scopes.find(name));
    let top_level: Vec<_> = model.scopes.all().iter().filter(|kind| kind.parents == [GLOBAL]).collect();
    match (named, top_level.as_slice()) {
        (Some(kind), _) | (None, &[kind]) => model.scopes.parse(&format!("{}/{id}", kind.name)),
        _ => {
            Err(error!(Invalid, "no scope type stands for an organization")
                .hint("Write scope: type/id instead."))
        }
    }
}

fn read_role<'a>(spec: &Place<'a>, model: &Model, scope: &Scope) -> Result<Spec<'a>> {
    let (fields, owner) =
        (spec.fields(&["permissions", "inherits", "except"])?, Owner { types: &model.scopes, scope });
    let (rules, inherits) = (|| fields.items("permissions"), || fields.items("inherits"));
    limits::TENANT_RULES.check(rules()?.count() + inherits()?.count()).map_err(|e| spec.locate(e))?;
    Ok(Spec::Role {
        terms: Terms {
            rules: rules()?
                .map(|place| Rule::read(&place, &model.permissions, &owner))
                .collect::<Result<_>>()?,
            except: model.permissions.patterns(fields.items("except")?)?,
        },
        inherits: inherits()?.map(|place| place.text()).collect::<Result<_>>()?,
    })
}

fn read_binding<'a>(spec: &Place<'a>, model: &Model) -> Result<Spec<'a>> {
    let fields = spec.fields(&["role", "subjects", "scope"])?;
    let (mut resource, mut selector) = (None, None);
    if let Some(place) = fields.get("scope") {
        let narrowing = place.fields(&["resource", "selector"])?;
        resource = narrowing
            .read("resource", |at| model.permissions.resource(at.text()?).map_err(|e| at.locate(e)))?;
        selector = narrowing.read("selector", |at| Selector::parse(at.text()?).map_err(|e| at.locate(e)))?;
        if resource.is_none() && selector.is_none() {
            return Err(place.invalid("expected \"resource\", \"selector\" or both"));
        }
    }
    let subjects = fields.require("subjects")?.list()?.map(read_subject).collect::<Result<_>>()?;
    Ok(Spec::Binding(BindingSpec { role: *fields.require("role")?, subjects, resource, selector }))
}

fn read_subject<'a>(place: Place<'a>) -> Result<Subject<'a>> {
    let fields = place.fields(&["kind", "name"])?;
    let (kind, name) =
        (fields.require("kind")?, fields.require("name")?.parse(|name| names::opaque("name", name))?);
    match fold(kind.text()?).as_ref() {
        "user" => Ok(Subject::User(name)),
        "group" => Ok(Subject::Group(name)),
        _ => Err(kind.invalid(format!("expected User or Group, found {}", quoted(kind.text()?)))),
    }
}
