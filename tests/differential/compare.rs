//! Asks a connection every kind of question, and compares its answers with the reference's.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value as Json;

use crate::dice::Dice;
use crate::reference::{Actor, GLOBAL, Holder, World, scope_type};
use crate::spelling::{array, nullable};
use crate::support::{Conn, literal};
use crate::tables::Table;
use crate::universe::{BALLAST, SCOPE_TYPES, SCOPES, USERS, flatten};

const INDEX_FORM: &str = "SET enable_seqscan = off; SET enable_indexscan = on; SET enable_bitmapscan = off";
const BITMAP_FORM: &str = "SET enable_seqscan = off; SET enable_indexscan = off; SET enable_bitmapscan = on";
const FILTER_FORM: &str = "SET enable_seqscan = on; SET enable_indexscan = off; SET enable_bitmapscan = off";

/// How often each thing was seen, to show that the runs were not trivial.
#[derive(Debug, Default)]
pub struct Tally(BTreeMap<String, usize>);

impl Tally {
    pub fn add(&mut self, what: String, count: usize) {
        *self.0.entry(what).or_default() += count;
    }

    #[track_caller]
    pub fn assert_at_least(&self, what: &str, minimum: usize) {
        let count = self.0.get(what).copied().unwrap_or(0);
        assert!(count >= minimum, "saw \"{what}\" {count} times, not {minimum}: {self:#?}");
    }
}

pub struct Comparison<'a> {
    pub conn: &'a mut Conn,
    pub world: &'a World,
    pub tables: &'a [Table],
    pub dice: &'a mut Dice,
    pub tally: &'a mut Tally,
}

fn jsonb(labels: &Json) -> String {
    nullable((!labels.is_null()).then(|| labels.to_string()))
}

fn all_scopes() -> Vec<&'static str> {
    SCOPES.into_iter().chain([GLOBAL]).collect()
}

fn pairs<A: Copy, B: Copy>(left: &[A], right: &[B]) -> Vec<(A, B)> {
    left.iter().flat_map(|a| right.iter().map(|b| (*a, *b))).collect()
}

/// Any user, any key, or nobody.
pub fn some_actor(dice: &mut Dice, world: &World) -> Actor {
    match dice.any(world.keys.keys()) {
        Some(key) if dice.percent(25) => Actor::Key(key.clone()),
        _ if dice.percent(3) => Actor::Anonymous,
        _ => Actor::User(dice.pick(&USERS).to_owned()),
    }
}

impl Comparison<'_> {
    /// The query must return just the candidates that are marked true, each once.
    fn expect(&mut self, what: &str, sql: &str, candidates: impl IntoIterator<Item = (String, bool)>) {
        let (allowed, denied): (Vec<_>, Vec<_>) = candidates.into_iter().partition(|(_, allowed)| *allowed);
        let expected: BTreeSet<String> = allowed.into_iter().map(|(row, _)| row).collect();
        let rows = self.conn.rows(sql);
        let actual: BTreeSet<String> = rows.iter().cloned().collect();
        if actual != expected || rows.len() != expected.len() {
            let (extra, missing) = (&actual - &expected, &expected - &actual);
            let (repeats, caller) = (rows.len() - actual.len(), self.conn.value("SELECT rbac.whoami()"));
            let plan = self.conn.plan(sql);
            panic!(
                "{what} differs from the reference\n{sql}\nas {caller}\nwrongly allowed: {extra:?}\n\
                 wrongly denied: {missing:?}\nrepeated rows: {repeats}\n{plan}\n{:?}",
                self.world
            );
        }
        self.tally.add(format!("{what} allows"), expected.len());
        self.tally.add(format!("{what} denies"), denied.len());
    }

    /// The questions about other users, for a caller who may ask them.
    pub fn about_everyone(&mut self) {
        let (world, scopes) = (self.world, all_scopes());
        for _ in 0..2 {
            let (permission, json) = (self.dice.pick(&world.permissions), self.dice.labels());
            let (labels, argument) = (flatten(&json), jsonb(&json));
            let can = |(user, scope)| {
                (format!("{user}|{scope}"), world.user_can(user, permission, scope, labels.as_ref()))
            };
            let sql = format!(
                "SELECT u, s FROM unnest({}) u, unnest({}) s WHERE rbac.user_can(u, '{permission}', s, {argument})",
                array(&USERS),
                array(&scopes)
            );
            self.expect("user_can", &sql, pairs(&USERS, &scopes).into_iter().map(can));

            // Nobody can list the users who hold an implicit or a published role without ever having been named.
            let scope = self.dice.pick(&scopes);
            let mut bare = world.clone();
            bare.bindings.retain(|binding| matches!(binding.holder, Holder::Audience(_)));
            let is_unknown = |user: &&str| {
                let me = Holder::User((*user).to_owned());
                !world.homes.contains_key(*user)
                    && world.bindings.iter().all(|binding| !world.belongs(&me, &binding.holder))
                    && bare.user_can(user, permission, scope, labels.as_ref())
            };
            let (unlisted, users): (Vec<_>, Vec<_>) = USERS.into_iter().partition(is_unknown);
            let sql = format!(
                "SELECT u FROM rbac.who_can('{permission}', {}, {argument}) u WHERE u <> ALL ({})",
                literal(scope),
                array(&unlisted)
            );
            let can =
                |user: &str| (user.to_owned(), world.user_can(user, permission, scope, labels.as_ref()));
            self.expect("who_can", &sql, users.into_iter().map(can));
        }
        let roles: Vec<_> =
            world.roles.iter().filter(|(_, r)| r.owner.is_none()).map(|(name, _)| name.as_str()).collect();
        let minimum = self.dice.pick(&roles);
        let sql =
            format!("SELECT r FROM unnest({}) r WHERE rbac.role_at_least(r, '{minimum}')", array(&roles));
        let ranks = |role: &&str| ((*role).to_owned(), world.level(role) >= world.level(minimum));
        self.expect("role_at_least", &sql, roles.iter().map(ranks));
    }

    /// Takes an identity for the rest of the open transaction, and asks about it.
    pub fn acting_as(&mut self, actor: &Actor) {
        self.conn.run(&match actor {
            Actor::User(user) => format!("SELECT rbac.act_as({})", literal(user)),
            Actor::Key(name) => format!("SELECT rbac.act_as_key(token) FROM tokens WHERE name = '{name}'"),
            Actor::Anonymous => "SELECT rbac.act_as(NULL)".to_owned(),
            Actor::System => "SELECT rbac.act_as_system()".to_owned(),
        });
        if *actor != Actor::System {
            self.checks(actor);
            self.lists(actor);
        }
        for table in self.dice.some(33, self.tables) {
            self.rows(actor, table);
        }
    }

    fn checks(&mut self, actor: &Actor) {
        let (world, scopes, json) = (self.world, all_scopes(), self.dice.labels());
        let (labels, argument) = (flatten(&json), jsonb(&json));
        let can = |(p, s): (&str, &str)| (format!("{p}|{s}"), world.can(actor, p, Some(s), labels.as_ref()));
        let grid = |permissions: &[&str], condition: String| {
            format!(
                "SELECT p, s FROM unnest({}) p, unnest({}) s WHERE {condition}",
                array(permissions),
                array(&scopes)
            )
        };
        let what = if matches!(actor, Actor::Key(_)) { "can under a key" } else { "can" };
        let sql = grid(&world.permissions, format!("rbac.can(p, s, {argument})"));
        self.expect(what, &sql, pairs(&world.permissions, &scopes).into_iter().map(can));

        let one = [self.dice.pick(&world.permissions)];
        let sql = grid(&one, format!("rbac.explain_json(p, s, {argument}) ->> 'decision' = 'allow'"));
        self.expect("explain_json", &sql, pairs(&one, &scopes).into_iter().map(can));

        let (role, definition) = self.dice.any(&world.roles).expect("a role");
        let mut visible = scopes.clone();
        visible.retain(|scope| definition.owner.as_ref().is_none_or(|owner| world.within(scope, owner)));
        if definition.owner.is_some() {
            // A tenant's role has a name only for the tenant's members, and a global role makes no member.
            let mut local = world.clone();
            local.bindings.retain(|binding| binding.scope != GLOBAL);
            local.roles.values_mut().for_each(|role| role.implicit = false);
            visible.retain(|scope| local.roles.keys().any(|role| local.has_role(actor, role, scope)));
        }
        let sql = format!("SELECT s FROM unnest({}) s WHERE rbac.has_role('{role}', s)", array(&visible));
        self.expect(
            "has_role",
            &sql,
            visible.iter().map(|s| ((*s).to_owned(), world.has_role(actor, role, s))),
        );
    }

    fn lists(&mut self, actor: &Actor) {
        let (world, scopes) = (self.world, all_scopes());
        let can = |(p, s): (&str, &str)| (format!("{p}|{s}"), world.can(actor, p, Some(s), None));
        let some = self.dice.some(30, scopes);
        let sql = format!("SELECT p, s FROM unnest({}) s, rbac.my_permissions(s) p", array(&some));
        self.expect("my_permissions", &sql, pairs(&world.permissions, &some).into_iter().map(can));

        let wanted = self.dice.pick(&SCOPE_TYPES);
        let all = SCOPES.into_iter().chain([BALLAST]);
        let of_type: Vec<_> = all.filter(|scope| scope_type(scope) == wanted).collect();
        let sql = format!(
            "SELECT p, s FROM unnest({}) p, rbac.my_scopes(p, '{wanted}') s",
            array(&world.permissions)
        );
        self.expect("my_scopes", &sql, pairs(&world.permissions, &of_type).into_iter().map(can));
    }

    fn rows(&mut self, actor: &Actor, table: &Table) {
        let (name, permission) = (table.shape.name, format!("{}.read", table.shape.resource));
        let mut visible = vec![];
        for (id, row) in table.rows.iter().enumerate() {
            visible.push((
                id.to_string(),
                self.world.can(actor, &permission, row.scope.as_deref(), row.labels.as_ref()),
            ));
        }
        let select = format!("SELECT id FROM {name}");
        for settings in [FILTER_FORM, self.dice.pick(&[INDEX_FORM, BITMAP_FORM])] {
            self.conn.run(settings);
            self.scan(actor, name, &select, &visible);
        }
        let (query, ids) = self.dice.any(&table.queries).expect("a query");
        self.conn.run(self.dice.pick(&[INDEX_FORM, BITMAP_FORM, FILTER_FORM]));
        self.expect("another form", query, visible.iter().filter(|(id, _)| ids.contains(id)).cloned());
        // The plan is made by whoever runs it first, and then serves everyone.
        if self.dice.percent(4) {
            self.conn.run(&format!("DEALLOCATE {name}; {}", prepare(name)));
        }
        self.conn.run(self.dice.pick(&[INDEX_FORM, INDEX_FORM, BITMAP_FORM, FILTER_FORM]));
        self.scan(actor, "generic plan", &format!("EXECUTE {name}(0)"), &visible);
    }

    fn scan(&mut self, actor: &Actor, what: &str, sql: &str, visible: &[(String, bool)]) {
        let form = if self.conn.plan(sql).contains("Index Cond") { "index" } else { "filter" };
        let who = if *actor == Actor::System { " for the system" } else { "" };
        self.expect(&format!("{what} in {form} form{who}"), sql, visible.iter().cloned());
    }
}

/// The statement for a table's generic plan. Its own condition can use no index.
pub fn prepare(table: &str) -> String {
    format!("PREPARE {table}(integer) AS SELECT id FROM {table} WHERE id + 0 >= $1")
}
