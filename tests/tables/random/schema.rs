//! The app that a run works on, in one of several shapes.
//!
//! `orgs` and `folders` are scopes. `members` and `guests` give roles in them, and `users` gives global ones and is
//! tracked as users too. `notes` and `files` are protected, and have a row for every id that a scope can have.

use crate::dice::Dice;
use crate::support::Conn;

pub const USERS: [&str; 5] = ["ann", "bob", "cat", "dan", "eve"];
pub const ROLES: [&str; 3] = ["viewer", "editor", "admin"];
/// Orgs and folders have ids from 1 to this.
pub const IDS: usize = 5;
pub const TRACKED: [&str; 5] = ["orgs", "folders", "members", "guests", "users"];

#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    /// Plain tables with foreign keys that cascade.
    Keyed,
    /// The same, but for `orgs` and `users`, which are partitioned by id.
    KeyedPartitions,
    /// No keys, and every table is partitioned by `shard`, so that rows can change partition.
    Sharded,
    /// No keys, and every table has an inheritance child.
    Inherited,
}

pub struct Shape {
    pub layout: Layout,
    pub has_enum: bool,
    pub has_triggers: bool,
    /// Otherwise the tables' owner is untrusted, and only the superuser is the system.
    pub is_owner_trusted: bool,
    pub are_members_protected: bool,
    /// Whether roles in folders come from [`HELD`], and not from `guests` itself.
    pub has_view: bool,
}

/// Without foreign keys, a folder has to name its parent in full.
const PLACE: &str = ", place text GENERATED ALWAYS AS (coalesce('folder/' || parent_id::text, 'org/' || org_id::text)) STORED";

/// A guest counts while they have an account. One who is a guest of a folder's parent may also read it.
const HELD: &str = "
    SELECT folder_id, user_id, g.role FROM guests g JOIN users u ON u.id = user_id
    UNION ALL SELECT f.id, user_id, 'viewer' FROM folders f JOIN guests ON folder_id = parent_id";

const TRIGGERS: &str = "
    CREATE FUNCTION meddle() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        PERFORM public.notes_seen();
        CASE TG_ARGV[0]
        WHEN 'look' THEN NULL;
        WHEN 'evict' THEN DELETE FROM public.guests WHERE user_id = OLD.user_id;
                          DELETE FROM public.members WHERE org_id = OLD.org_id AND user_id = 'eve' AND OLD.user_id = 'dan';
        WHEN 'furnish' THEN INSERT INTO public.folders (id, org_id) SELECT NEW.id, NEW.id
                            WHERE NOT EXISTS (SELECT FROM public.folders WHERE id = NEW.id);
        WHEN 'tidy' THEN UPDATE public.folders SET parent_id = NULL WHERE id = NEW.id AND id = 4;
                         DELETE FROM public.folders WHERE id = NEW.id AND id = 5 AND parent_id IS NULL;
        END CASE;
        RETURN coalesce(NEW, OLD);
    END $$;
    CREATE TRIGGER look BEFORE INSERT OR DELETE ON members FOR EACH ROW EXECUTE FUNCTION meddle('look');
    CREATE TRIGGER evict AFTER DELETE ON members FOR EACH ROW EXECUTE FUNCTION meddle('evict');
    CREATE TRIGGER then_furnish AFTER INSERT ON orgs FOR EACH ROW EXECUTE FUNCTION meddle('furnish');
    CREATE TRIGGER first_tidy AFTER INSERT ON folders FOR EACH ROW EXECUTE FUNCTION meddle('tidy');";

impl Shape {
    pub fn random(dice: &mut Dice) -> Self {
        Self {
            layout: dice.pick(&[
                Layout::Keyed,
                Layout::KeyedPartitions,
                Layout::Sharded,
                Layout::Sharded,
                Layout::Inherited,
            ]),
            has_enum: dice.percent(40),
            has_triggers: dice.percent(60),
            is_owner_trusted: dice.percent(60),
            are_members_protected: dice.percent(40),
            has_view: dice.percent(40),
        }
    }

    fn is_keyed(&self) -> bool {
        matches!(self.layout, Layout::Keyed | Layout::KeyedPartitions)
    }

    /// The bounds of the part `{table}_b`, which comes and goes. An inheritance child has none.
    pub fn part(&self, table: &str) -> Option<&'static str> {
        match (self.layout, table) {
            (Layout::Sharded, _) => Some("FOR VALUES IN (1)"),
            (Layout::KeyedPartitions, "orgs") => Some("FOR VALUES IN (3, 4)"),
            (Layout::KeyedPartitions, "users") => Some("FOR VALUES IN ('dan', 'eve')"),
            (Layout::Inherited, _) => Some(""),
            _ => None,
        }
    }

    pub fn create_part(&self, table: &str) -> String {
        match self.part(table) {
            Some("") => format!("CREATE TABLE {table}_b () INHERITS ({table})"),
            Some(bounds) => format!("CREATE TABLE {table}_b PARTITION OF {table} {bounds}"),
            None => String::new(),
        }
    }

    fn create(&self, table: &str, columns: &str, keys: &str) -> String {
        let is_keyed = self.is_keyed();
        let create = format!(
            "CREATE TABLE {table} ({columns}, shard int DEFAULT 0{})",
            if is_keyed { format!(", {keys}") } else { String::new() }
        );
        let key = if is_keyed { "id" } else { "shard" };
        match self.part(table) {
            Some("") | None => format!("{create}; {};\n", self.create_part(table)),
            Some(_) => format!(
                "{create} PARTITION BY LIST ({key}); CREATE TABLE {table}_a PARTITION OF {table} DEFAULT; {};\n",
                self.create_part(table)
            ),
        }
    }

    pub fn sql(&self) -> String {
        let role = if self.has_enum { "rank" } else { "text" };
        let tables = [
            self.create("users", "id text, role text", "PRIMARY KEY (id)"),
            self.create("orgs", "id bigint", "PRIMARY KEY (id)"),
            self.create(
                "folders",
                &format!("id bigint, parent_id bigint, org_id bigint{}", if self.is_keyed() { "" } else { PLACE }),
                "PRIMARY KEY (id), FOREIGN KEY (parent_id) REFERENCES folders ON DELETE SET NULL, FOREIGN KEY (org_id) REFERENCES orgs ON DELETE CASCADE",
            ),
            self.create(
                "members",
                &format!("org_id bigint, user_id text, role {role}, sponsor text"),
                "PRIMARY KEY (org_id, user_id), FOREIGN KEY (org_id, sponsor) REFERENCES members ON DELETE CASCADE,
                 FOREIGN KEY (org_id) REFERENCES orgs ON DELETE CASCADE, FOREIGN KEY (user_id) REFERENCES users ON DELETE CASCADE",
            ),
            self.create("guests", "folder_id bigint, user_id text, role text", "FOREIGN KEY (folder_id) REFERENCES folders ON DELETE CASCADE"),
        ];
        format!(
            "SET ROLE migrator; CREATE TYPE rank AS ENUM ('viewer', 'editor', 'admin');
             {tables}
             CREATE TABLE notes AS SELECT generate_series(1, {IDS})::bigint org_id, 0 edits; CREATE INDEX ON notes (org_id);
             CREATE TABLE files AS SELECT generate_series(1, {IDS})::bigint folder_id, 0 edits; CREATE INDEX ON files (folder_id);
             CREATE FUNCTION notes_seen() RETURNS bigint[] LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = '' AS
                 $$ BEGIN RETURN ARRAY(SELECT org_id FROM public.notes); END $$;
             INSERT INTO users VALUES ('ann'), ('bob'), ('cat'), ('dan'), ('eve'); INSERT INTO orgs VALUES (1), (2), (3);
             INSERT INTO members VALUES (1, 'ann', 'admin'), (1, 'bob', 'viewer'), (2, 'cat', 'admin'), (2, 'dan', 'editor'), (3, 'bob', 'admin');
             INSERT INTO members VALUES (2, 'eve', 'viewer', 'dan'), (1, 'dan', 'viewer', 'bob');
             INSERT INTO folders VALUES (1, NULL, 1), (2, 1, 1), (3, NULL, 2); INSERT INTO guests VALUES (2, 'eve', 'editor');
             CREATE VIEW held AS {held}; {tracking};
             SELECT rbac.protect('notes', 'note', 'org', 'org_id'), rbac.protect('files', 'note', 'folder', 'folder_id');
             SELECT rbac.create_group('staff', 'global'), rbac.grant_group_role('staff', 'viewer', 'global');
             {protection}{triggers}
             RESET ROLE; {distrust}",
            tables = tables.concat(),
            held = if self.has_view { HELD } else { "SELECT" },
            tracking = TRACKED.map(|table| self.track(table, "role")).join("; "),
            protection = if self.are_members_protected { "SELECT rbac.protect('members', 'note', 'org', 'org_id');" } else { "" },
            triggers = if self.has_triggers { TRIGGERS } else { "" },
            distrust = if self.is_owner_trusted { "" } else { "SELECT rbac.distrust('migrator')" },
        )
    }

    /// The calls that track a table. `role` is the present name of that column in `members`.
    pub fn track(&self, table: &str, role: &str) -> String {
        match table {
            "orgs" => "SELECT rbac.track_scopes('orgs', 'org')".to_owned(),
            "folders" if !self.is_keyed() => {
                "SELECT rbac.track_scopes('folders', 'folder', 'id', 'place')".to_owned()
            }
            "folders" => {
                "SELECT rbac.track_scopes('folders', 'folder', 'id', 'parent_id', 'org_id')".to_owned()
            }
            "members" => {
                format!("SELECT rbac.track_members('members', 'user_id', '{role}', 'org', 'org_id')")
            }
            "guests" if self.has_view => {
                "SELECT rbac.track_members('held', 'user_id', 'role', 'folder', 'folder_id')".to_owned()
            }
            "guests" => {
                "SELECT rbac.track_members('guests', 'user_id', 'role', 'folder', 'folder_id')".to_owned()
            }
            _ => "SELECT rbac.track_members('users', 'id', 'role', 'global'), rbac.track_users('users')"
                .to_owned(),
        }
    }
}

/// The present name of the role column of `members`.
pub fn role_column(connection: &mut Conn) -> String {
    connection.value(
        "SELECT attname FROM pg_attribute WHERE attrelid = 'members'::regclass AND attname LIKE 'role%'",
    )
}
