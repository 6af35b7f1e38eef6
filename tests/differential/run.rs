//! One seeded run: a writer makes transactions of random changes, while three connections are compared.

use crate::changes::{self, CHANGES, Change};
use crate::compare::{Comparison, Tally, prepare, some_actor};
use crate::dice::{Dice, Story};
use crate::impact;
use crate::reference::{Actor, Binding, DAWN, GLOBAL, Holder, Role, World};
use crate::support::{Citus, Conn, Db, literal};
use crate::tables::{self, Table};
use crate::universe::{BALLAST, USERS};

const REFUSALS: [&str; 4] = ["23514", "22023", "42704", "2BP01"];

#[derive(Clone, Copy, Debug)]
enum Viewpoint {
    /// Inside the transaction that makes the changes.
    Writer,
    /// A pooled connection, with a transaction for each request.
    Reader,
    /// Inside a transaction that stays open while others commit.
    Lingerer,
}

pub struct Run<'a> {
    dice: Dice,
    story: Story,
    tally: &'a mut Tally,
    tables: Vec<Table>,
    writer: Conn,
    reader: Conn,
    lingerer: Conn,
    /// What the writer sees.
    pending: World,
    committed: World,
    /// What the lingerer sees, if it is at REPEATABLE READ.
    frozen: Option<World>,
    /// Where the tables are distributed. Its workers know only what is committed.
    citus: Option<&'a Citus>,
    _db: Db,
}

impl<'a> Run<'a> {
    pub fn new(seed: u64, cache_size: Option<&str>, tally: &'a mut Tally) -> Self {
        Self::start(seed, cache_size, tally, None)
    }

    pub fn on_citus(seed: u64, citus: &'a Citus, tally: &'a mut Tally) -> Self {
        Self::start(seed, None, tally, Some(citus))
    }

    fn start(seed: u64, cache_size: Option<&str>, tally: &'a mut Tally, citus: Option<&'a Citus>) -> Self {
        let db = citus.map_or_else(Db::new, |citus| citus.db.on(&citus.nodes[0]));
        let (mut dice, mut story) = (Dice::new(seed), Story::new(seed));
        let (world, mut root) = (dice.world(), db.root());
        story.tell(changes::apply_sql(&world) + ";");
        root.run(&changes::apply_sql(&world));
        root.run(
            "SELECT rbac.trust('app', 'app'), rbac.trust('migrator', 'admin');
             CREATE TABLE tokens (name text, token text);
             GRANT ALL ON tokens TO app, migrator",
        );
        if let Some(size) = cache_size {
            root.run(&format!("ALTER DATABASE {} SET rbac.cache_size = '{size}'", db.name()));
        }
        root.run(&format!(
            "ALTER DATABASE {} SET rbac.index_search = {}",
            db.name(),
            !seed.is_multiple_of(4)
        ));
        let tables = tables::create(&mut dice, &mut root, citus.is_some());
        let [writer, reader, mut lingerer] = ["migrator", "app", "migrator"].map(|role| {
            let mut conn = db.connect(role);
            // Citus has no generic plan for a statement with parameters.
            let mode = if citus.is_some() { "auto" } else { "force_generic_plan" };
            conn.run(&format!("SET plan_cache_mode = {mode}; SET jit = off"));
            tables::names().for_each(|table| conn.run(&prepare(table)));
            conn
        });
        lingerer.run("BEGIN");
        let (pending, committed) = (world.clone(), world);
        Self {
            dice,
            story,
            tally,
            tables,
            writer,
            reader,
            lingerer,
            pending,
            committed,
            frozen: None,
            citus,
            _db: db,
        }
    }

    /// Gives the users who never have a home so much, in an org of its own, that they are read scope by scope.
    pub fn with_ballast(mut self) -> Self {
        self.write(&format!(
            "BEGIN; SELECT rbac.create_scope('{BALLAST}');
             SELECT rbac.create_role('ballast', '{BALLAST}', jsonb_agg(jsonb_build_object(
                 'permission', 'doc.read', 'selector', 'never=' || n || repeat('x', 4000)))) FROM generate_series(1, 80) n"
        ));
        self.pending.parents.insert(BALLAST.to_owned(), GLOBAL.to_owned());
        self.pending
            .roles
            .insert("ballast".to_owned(), Role { owner: Some(BALLAST.to_owned()), ..Role::default() });
        for user in &USERS[..2] {
            let binding = Binding::plain(Holder::User((*user).to_owned()), "ballast", BALLAST);
            let sql = changes::bind(&mut self.pending, binding, "NULL");
            self.write(&sql);
        }
        self.commit();
        self
    }

    pub fn play(mut self, transactions: usize) {
        self.populate();
        for _ in 0..transactions {
            if self.dice.percent(25) {
                self.restart_lingerer();
            }
            if self.dice.percent(6) && self.citus.is_none() {
                self.let_a_binding_lapse();
            }
            self.transaction();
            self.compare(Viewpoint::Reader);
            if self.dice.percent(50) {
                self.compare(Viewpoint::Lingerer);
            }
        }
        self.refuse_dead_keys();
        for counter in ["hits", "evictions"] {
            let count = self.reader.value(&format!("SELECT {counter} FROM rbac.cache_stats()"));
            self.tally.add(format!("cache {counter}"), count.parse().expect("a count"));
        }
    }

    fn write(&mut self, sql: &str) {
        self.story.tell(format!("{sql};"));
        self.writer.run(sql);
    }

    fn commit(&mut self) {
        self.write("COMMIT");
        self.committed = self.pending.clone();
        self.citus.into_iter().for_each(Citus::catch_up);
    }

    fn populate(&mut self) {
        self.write("BEGIN");
        for _ in 0..25 {
            self.attempt("create_scope", changes::create_scope);
        }
        for _ in 0..30 {
            self.change();
            self.attempt("grant", changes::grant);
        }
        self.commit();
    }

    fn transaction(&mut self) {
        self.write("BEGIN");
        let mut savepoints = vec![];
        for _ in 0..=self.dice.below(4) {
            if self.dice.percent(25) {
                self.write("SAVEPOINT s");
                savepoints.push(self.pending.clone());
            }
            self.change();
            if self.dice.percent(25) {
                self.compare(Viewpoint::Writer);
            }
            if self.dice.percent(8) {
                self.compare(Viewpoint::Reader);
            }
            if self.dice.percent(40)
                && let Some(saved) = savepoints.pop()
            {
                if self.dice.percent(70) {
                    self.compare(Viewpoint::Writer);
                    self.write("ROLLBACK TO s");
                    self.pending = saved;
                    self.compare(Viewpoint::Writer);
                    self.tally.add("savepoint rollback".to_owned(), 1);
                }
                self.write("RELEASE s");
            }
        }
        if self.dice.percent(88) {
            self.commit();
        } else {
            self.write("ROLLBACK");
            self.pending = self.committed.clone();
        }
    }

    fn change(&mut self) {
        let weighted: Vec<_> =
            CHANGES.iter().flat_map(|change| std::iter::repeat_n(change, change.1)).collect();
        loop {
            let (kind, _, change) = self.dice.pick(&weighted);
            if self.attempt(kind, *change) {
                return;
            }
        }
    }

    /// Whether the change was possible, and accepted.
    fn attempt(&mut self, kind: &str, change: Change) -> bool {
        let mut next = self.pending.clone();
        let Some(sql) = change(&mut self.dice, &mut next) else { return false };
        next.discard_spent_bindings(&self.pending);
        let Some(flaw) = next.flaw_since(&self.pending) else {
            if kind == "apply" {
                self.tally.add(
                    "impact".to_owned(),
                    impact::compare(&mut self.writer, &mut self.dice, &self.pending, &next),
                );
            }
            self.write(&sql);
            self.pending = next;
            self.tally.add(kind.to_owned(), 1);
            return true;
        };
        self.story.tell(format!("-- to be refused: {sql}"));
        let Err(error) = self.writer.try_run(&format!("SAVEPOINT refused; {sql}")) else {
            panic!("this was accepted, though {flaw}\n{sql}");
        };
        assert!(REFUSALS.contains(&error.code().code()), "[{}] {error}\n{sql}", error.code().code());
        self.writer.run("ROLLBACK TO refused; RELEASE refused");
        self.tally.add("refusal".to_owned(), 1);
        false
    }

    /// Nothing is written when a binding expires, so nothing tells a cache about it.
    fn let_a_binding_lapse(&mut self) {
        let Some(binding) = changes::new_binding(&mut self.dice, &self.pending) else { return };
        let (Holder::User(user), mut next) = (binding.holder.clone(), self.pending.clone()) else { return };
        let sql =
            changes::bind(&mut next, Binding { starts: DAWN, expires: -1, ..binding }, "now() + '80 ms'");
        if (World { now: -2, ..next.clone() }).flaw().is_some() {
            return;
        }
        self.write(&format!("BEGIN; {sql}"));
        self.pending = next;
        self.commit();
        self.reader.as_user(&user, |conn| {
            tables::names().for_each(|table| conn.run(&format!("EXECUTE {table}(0)")));
            conn.run("SELECT rbac.my_permissions(scope) FROM rbac.scopes");
            conn.run("SELECT pg_sleep(0.08)");
            let (world, tables) = (&self.committed, &self.tables);
            Comparison { conn, world, tables, dice: &mut self.dice, tally: self.tally }
                .acting_as(&Actor::User(user.clone()));
        });
        self.tally.add("lapse".to_owned(), 1);
    }

    fn restart_lingerer(&mut self) {
        self.frozen = self.dice.percent(70).then(|| self.committed.clone());
        let level = if self.frozen.is_some() { "REPEATABLE READ" } else { "READ COMMITTED" };
        self.story.tell(format!("-- the lingerer begins at {level}"));
        self.lingerer.run("COMMIT");
        if self.dice.percent(50) {
            // Otherwise its cache is older than its snapshot.
            self.lingerer.run("SELECT rbac.user_can('ann', 'doc.read')");
        }
        self.lingerer.run(&format!("BEGIN ISOLATION LEVEL {level}; SELECT 1"));
    }

    fn compare(&mut self, viewpoint: Viewpoint) {
        if self.citus.is_some() && !matches!(viewpoint, Viewpoint::Reader) {
            return;
        }
        self.story.tell(format!("-- compare: {viewpoint:?}"));
        let (conn, world) = match viewpoint {
            Viewpoint::Writer => (&mut self.writer, &self.pending),
            Viewpoint::Reader => (&mut self.reader, &self.committed),
            Viewpoint::Lingerer => (&mut self.lingerer, self.frozen.as_ref().unwrap_or(&self.committed)),
        };
        if matches!(viewpoint, Viewpoint::Lingerer) && *world != self.committed {
            self.tally.add("old snapshot".to_owned(), 1);
        }
        let actor = some_actor(&mut self.dice, world);
        let mut comparison =
            Comparison { conn, world, tables: &self.tables, dice: &mut self.dice, tally: self.tally };
        comparison.about_everyone();
        if matches!(viewpoint, Viewpoint::Reader) {
            comparison.conn.run("BEGIN");
            comparison.acting_as(&actor);
            comparison.conn.run("COMMIT");
        } else {
            comparison.acting_as(&actor);
            if comparison.dice.percent(25) {
                comparison.acting_as(&Actor::System);
            }
            comparison.conn.run("SELECT rbac.act_as_system()");
        }
    }

    fn refuse_dead_keys(&mut self) {
        for row in self.reader.rows("SELECT name, token FROM tokens") {
            let (name, token) = row.split_once('|').expect("two columns");
            if !self.committed.keys.contains_key(name) {
                self.reader.fails(&format!("SELECT rbac.act_as_key({})", literal(token)), "28000");
            }
        }
    }
}
