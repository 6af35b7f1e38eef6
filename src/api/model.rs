//! The model, and the syntax checks behind the domains.

use crate::admin;
use crate::cache;
use crate::error::Result;
use crate::host::{declared, suggest};
use crate::interrupt::Polling;
use crate::model::selector::Selector;
use crate::model::{limits, names, permission, scope};
use crate::pg::call::{SetOf, export};
use crate::pg::datum::{Json, Relation};
use crate::pg::jsonb::Jsonb;
use crate::pg::snapshot::Latest;
use crate::store::locks::Mode;

fn apply(model: &str, dry_run: bool) -> Result<SetOf<String>> {
    declared::apply(|| Ok(model), dry_run).map(SetOf::new)
}

fn apply_jsonb(model: Jsonb<'_>, dry_run: bool) -> Result<SetOf<String>> {
    declared::apply(|| model.text(&limits::DOCUMENT_BYTES), dry_run).map(SetOf::new)
}

fn export(tables: Option<bool>) -> Result<Json> {
    let mut document = cache::model()?.export();
    if tables == Some(true) {
        document["tables"] = declared::export()?;
    }
    Ok(document.into())
}

fn suggest(tenant_table: Relation) -> Result<SetOf<String>> {
    admin::require_system("suggest")?;
    Latest::run(|_| suggest::document(tenant_table)).map(SetOf::new)
}

fn rename_role(old_name: &str, new_name: &str) -> Result<bool> {
    admin::migrate("rename_role", Mode::Exclusive, |change| change.rename_role(old_name, new_name))
}

fn create_role_type(type_name: &str) -> Result<bool> {
    admin::migrate("create_role_type", Mode::Exclusive, |change| change.create_role_type(type_name))
}

/// A permission, a role, whether it is allowed, and under which selectors.
type Cell = (String, String, bool, Option<String>);

fn matrix() -> Result<SetOf<Cell>> {
    let model = cache::model()?;
    let roles = model.roles_by_level();
    let permissions = model.permissions.all().to_vec();
    Ok(SetOf::new(permissions.into_iter().flat_map(move |permission| {
        let cells = roles.iter().polling().map(|role| {
            let (allowed, selector) = role.cell(permission);
            (model.permissions.name(permission).to_owned(), role.name.clone(), allowed, selector)
        });
        cells.collect::<Vec<_>>()
    })))
}

fn render(format: &str) -> Result<String> {
    cache::model()?.render(format)
}

fn role_can(role: Option<&str>, permission: &str) -> Result<bool> {
    let model = cache::model()?;
    let permission = model.permissions.get(permission)?;
    role.map_or(Ok(false), |role| Ok(model.role(role)?.allows(permission)))
}

fn role_at_least(role: Option<&str>, minimum: &str) -> Result<bool> {
    let model = cache::model()?;
    let minimum = model.role(minimum)?;
    role.map_or(Ok(false), |role| Ok(model.role(role)?.level >= minimum.level))
}

fn check_role(value: &str) -> Result<bool> {
    names::role_name(value).map(|_| true)
}

fn check_permission(value: &str) -> Result<bool> {
    permission::split(value, true).map(|_| true)
}

fn check_scope(value: &str) -> Result<bool> {
    scope::split(value).map(|_| true)
}

fn check_selector(value: &str) -> Result<bool> {
    Selector::parse(value).map(|_| true)
}

export! {
    apply(model, dry_run);
    apply_jsonb(model, dry_run);
    export(tables);
    suggest(tenant_table);
    rename_role(old_name, new_name);
    create_role_type(type_name);
    matrix();
    render(format);
    role_can(role, permission);
    role_at_least(role, minimum);
    check_role(value);
    check_permission(value);
    check_scope(value);
    check_selector(value);
}
