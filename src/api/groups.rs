//! Groups and their members.

use crate::admin;
use crate::admin::tracking::Users;
use crate::error::Result;
use crate::pg::call::export;

fn create_group(group_name: &str, scope: &str, external: bool) -> Result<bool> {
    admin::run("create_group", |change| change.create_group(group_name, &change.scope(scope)?, external))
}

fn drop_group(group_name: &str, scope: &str) -> Result<bool> {
    admin::run("drop_group", |change| change.drop_group(group_name, &change.scope(scope)?))
}

fn add_to_group(user_id: &str, group_name: &str, scope: &str) -> Result<bool> {
    admin::run("add_to_group", |change| {
        change.add_to_group(&Users::spelling(user_id)?, group_name, &change.scope(scope)?)
    })
}

fn remove_from_group(user_id: &str, group_name: &str, scope: &str) -> Result<bool> {
    admin::run("remove_from_group", |change| {
        change.remove_from_group(&Users::spelling(user_id)?, group_name, &change.scope(scope)?)
    })
}

fn nest_group(group_name: &str, parent_group: &str, scope: &str) -> Result<bool> {
    admin::run("nest_group", |change| change.nest_group(group_name, parent_group, &change.scope(scope)?))
}

fn unnest_group(group_name: &str, parent_group: &str, scope: &str) -> Result<bool> {
    admin::run("unnest_group", |change| change.unnest_group(group_name, parent_group, &change.scope(scope)?))
}

export! {
    create_group(group_name, scope, external);
    drop_group(group_name, scope);
    add_to_group(user_id, group_name, scope);
    remove_from_group(user_id, group_name, scope);
    nest_group(group_name, parent_group, scope);
    unnest_group(group_name, parent_group, scope);
}
