//! Why a check passes or fails. The decision is [`Access::allows`]; this gathers the reasons around it.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::access::{Access, Grant, Obstacle, Source};
use super::condition::{Condition, LabelMap, Labels};
use crate::error::{closest, listing, quoted};
use crate::interrupt::Polling;
use crate::model::Model;
use crate::model::audience::ANONYMOUS;
use crate::model::permission::Permission;
use crate::model::role::Way;
use crate::model::scope::{Chain, GLOBAL, Scope};
use crate::model::selector::{Label, Test};
use crate::model::time::Instant;

pub struct Question<'a> {
    pub model: &'a Model,
    pub permission: Permission,
    pub scope: &'a Scope,
    /// `None` when the scope does not exist.
    pub chain: Option<&'a Chain>,
    pub labels: Option<&'a LabelMap>,
    /// Whether the asker may learn what the user holds at a scope.
    pub reveals: &'a dyn Fn(&Scope) -> bool,
    /// Whether the asker may learn that the scope does not exist.
    pub reveals_absence: bool,
}

/// A group that the user is in.
pub struct Membership {
    pub id: String,
    pub name: String,
    pub scope: Scope,
    /// The group of theirs that is nested in this one.
    pub through: Option<String>,
    /// The identity provider, for an external group.
    pub provider: Option<String>,
}

/// The user was removed from a scope.
pub struct Removal {
    pub scope: Scope,
    pub at: Option<Instant>,
    /// If so, they have lost their implicit roles too.
    pub was_home: bool,
}

/// What is known of the user besides their grants.
#[derive(Default)]
pub struct Directory {
    pub memberships: Vec<Membership>,
    /// Group names from the identity provider that matched no group.
    pub unmatched: Vec<String>,
    /// The external groups of their home scope that they are not in.
    pub other_groups: BTreeSet<String>,
    pub removals: Vec<Removal>,
}

/// The names of the groups that the asker may know of, by id.
type GroupNames<'a> = FxHashMap<&'a str, &'a str>;

pub struct TermOutcome {
    pub term: String,
    pub holds: bool,
    /// What the row has, in words.
    pub found: String,
}

/// One rule of one grant, tried on the row.
pub struct Attempt {
    pub binding: String,
    /// From the bound role down to the one that declares the rule.
    pub path: Vec<String>,
    pub rule: String,
    pub terms: Vec<TermOutcome>,
}

impl Attempt {
    pub fn holds(&self) -> bool {
        self.terms.iter().all(|term| term.holds)
    }
}

pub struct NearMiss {
    pub kind: &'static str,
    pub problem: String,
    pub fix: String,
}

#[derive(Default)]
pub struct Explanation {
    pub allowed: bool,
    pub user: Option<String>,
    pub permission: String,
    pub scope: String,
    pub labels: Option<LabelMap>,
    /// The one line that says why.
    pub reason: String,
    pub direct: Vec<String>,
    pub groups: Vec<String>,
    pub unmatched_groups: Vec<String>,
    pub attempts: Vec<Attempt>,
    pub near_misses: Vec<NearMiss>,
    pub roles_that_allow: Vec<String>,
    pub notes: Vec<String>,
}

const MOST_LISTED: usize = 10;
/// The rules that are shown being tried, besides the one that holds.
const MOST_ATTEMPTS: usize = 100;
/// How many pairs of group names are compared, in search of a typo.
const MOST_COMPARISONS: usize = 20_000;

impl Question<'_> {
    /// An explanation that the caller's rights play no part in.
    pub fn settled(&self, allowed: bool, reason: &str, miss: Option<NearMiss>) -> Explanation {
        Explanation {
            allowed,
            permission: self.model.permissions.name(self.permission).to_owned(),
            scope: self.scope.to_string(),
            labels: self.labels.cloned(),
            reason: reason.to_owned(),
            near_misses: miss.into_iter().collect(),
            ..Explanation::default()
        }
    }

    pub fn explain(&self, access: &Access, directory: &Directory) -> Explanation {
        let labels = self.labels.map(|labels| labels as &dyn Labels);
        let allowed = self.chain.is_some_and(|chain| access.allows(self.permission, chain, labels));
        let here: Vec<&Grant> = self.applying(access).filter(|grant| self.shows(grant)).collect();
        let groups: Vec<_> =
            directory.memberships.iter().polling().filter(|group| (self.reveals)(&group.scope)).collect();
        let names: GroupNames<'_> =
            groups.iter().map(|group| (group.id.as_str(), group.name.as_str())).collect();
        let ways = || {
            let usable = here
                .iter()
                .filter(|grant| access.admits(self.permission) && grant.obstacle(self.permission).is_none());
            usable.flat_map(|grant| grant.role.ways(self.permission).map(move |way| (*grant, way))).polling()
        };
        let holds = |(grant, way): &(&Grant, Way<'_>)| {
            Condition::from(grant.narrowing(way)).holds(labels, &access.user)
        };
        let shown = ways().take(MOST_ATTEMPTS).chain(ways().skip(MOST_ATTEMPTS).find(holds));
        let attempts: Vec<Attempt> =
            shown.map(|(grant, way)| self.attempt(grant, &way, &access.user, &names)).collect();
        let (mut near_misses, mut restricted) = (Vec::new(), None);
        if !allowed {
            (restricted, near_misses) = self.restrictions(access, &names);
            near_misses.extend(self.near_misses(access, &names, &attempts));
            near_misses.extend(self.removals(access, directory).chain(misspelled_groups(directory)));
        }
        let is_missed = |kind: &str| near_misses.iter().any(|miss| miss.kind == kind);
        let reason = match attempts.iter().find(|attempt| attempt.holds()) {
            Some(attempt) => &format!("via {}", attempt.binding),
            None if allowed => "via a binding in a scope that you cannot inspect",
            None if restricted.is_some() => restricted.unwrap_or_default(),
            None if !attempts.is_empty() => "no selector matches this row",
            None if is_missed("requires") => "a required role has lapsed",
            None if is_missed("removed") => "the user was removed",
            None => "no binding gives this permission here",
        };
        let own = here
            .iter()
            .polling()
            .filter(|grant| !matches!(grant.source, Source::Group(_) | Source::Audience(_)));
        let unshown = ways().count() - attempts.len();
        Explanation {
            user: Some(access.user.clone()).filter(|user| user != ANONYMOUS),
            direct: own.map(|grant| self.describe(grant, &names)).collect(),
            groups: groups.into_iter().map(describe_group).collect(),
            unmatched_groups: directory.unmatched.clone(),
            roles_that_allow: if allowed { Vec::new() } else { self.roles_that_allow(&access.user) },
            notes: (unshown > 0).then(|| format!("{unshown} more rules are not shown")).into_iter().collect(),
            attempts,
            near_misses,
            ..self.settled(allowed, reason, None)
        }
    }

    fn applies(&self, grant: &Grant) -> bool {
        self.chain.is_some_and(|chain| chain.is_within(&grant.scope))
    }

    fn applying<'a>(&'a self, access: &'a Access) -> impl Iterator<Item = &'a Grant> {
        self.chain.into_iter().flat_map(|chain| access.usable().filter(access.applying(chain)))
    }

    /// The first in a few words, and all in full.
    fn restrictions(
        &self,
        access: &Access,
        groups: &GroupNames<'_>,
    ) -> (Option<&'static str>, Vec<NearMiss>) {
        let whole = access.confinement.as_ref().map_or(access, |limit| &limit.whole);
        let is_inside =
            |chain: &&Chain| access.confinement.as_ref().is_none_or(|limit| chain.is_within(&limit.scope));
        let found = whole.unexpired().filter_map(|grant| {
            let (reason, miss) = self.restriction(whole, grant, self.chain.filter(is_inside)?)?;
            let binding =
                if self.shows(grant) { self.describe(grant, groups) } else { "a binding above".to_owned() };
            Some((reason, NearMiss { problem: format!("{binding}: {}", miss.problem), ..miss }))
        });
        let (reasons, misses): (Vec<_>, _) = found.take(MOST_LISTED).unzip();
        (reasons.first().copied(), misses)
    }

    fn shows(&self, grant: &Grant) -> bool {
        (self.reveals)(&grant.scope)
    }

    fn describe(&self, grant: &Grant, groups: &GroupNames<'_>) -> String {
        let mut text = format!("{} at {}", grant.role.name, grant.scope);
        if let Some(resource) = grant.resource {
            text += &format!(", on {} only", self.model.permissions.resource_name(resource));
        }
        if let Some(selector) = &grant.selector {
            text += &format!(", where {selector}");
        }
        if grant.starts != Instant::DAWN {
            text += &format!(", from {}", grant.starts);
        }
        if let Some(expires) = grant.expires.finite() {
            text += &format!(", until {expires}");
        }
        match &grant.source {
            Source::Direct { .. } => {}
            Source::Audience(audience) => text += &format!(", published to {}", audience.name()),
            Source::Implicit => text += ", held implicitly",
            Source::Group(id) => match groups.get(&**id) {
                Some(name) => text += &format!(", through group {name}"),
                None => text += ", through a group",
            },
        }
        match &grant.manifest {
            Some(name) => format!("{name}: {text}"),
            None => text,
        }
    }

    fn attempt(&self, grant: &Grant, way: &Way<'_>, actor: &str, groups: &GroupNames<'_>) -> Attempt {
        let narrowing = grant.narrowing(way);
        let terms = narrowing.terms().polling().map(|term| {
            let label = self.labels.map(|labels| Labels::get(labels, &term.key));
            let found = match &label {
                None => "no labels were given".to_owned(),
                Some(Label::Text(text))
                    if matches!(term.test, Test::Greater(_) | Test::Less(_)) && text.contains('.') =>
                {
                    format!(
                        "{} is {}, and a bound compares decimals only if it has a point",
                        term.key,
                        quoted(text)
                    )
                }
                Some(Label::Text(text)) => format!("{} is {}", term.key, quoted(text)),
                Some(Label::List(items)) => {
                    format!("{} is the array {}", term.key, listing(items.iter().map(|item| quoted(item))))
                }
                Some(_) => format!("the row has no label {}", quoted(&term.key)),
            };
            let holds = label.is_some_and(|label| term.test.holds(&label, actor));
            TermOutcome { term: term.to_string(), holds, found }
        });
        Attempt {
            binding: self.describe(grant, groups),
            path: grant.role.path_to(way.role),
            rule: self.model.permissions.pattern_name(way.pattern),
            terms: terms.collect(),
        }
    }

    /// A removal is no cause once they have been given something there again, unless it took an implicit role.
    fn removals(&self, access: &Access, directory: &Directory) -> impl Iterator<Item = NearMiss> {
        let is_implicit = self.model.implicit.iter().any(|role| role.ways(self.permission).next().is_some());
        directory.removals.iter().filter_map(move |removal| {
            let (user, scope) = (&access.user, &removal.scope);
            let when = removal.at.map_or(String::new(), |at| format!(" at {at}"));
            let (lost, fix) = match self.chain?.is_within(scope) {
                true if removal.was_home && is_implicit => {
                    (", and with that lost their implicit roles", "call rbac.sync_user for them again")
                }
                true if access
                    .grants
                    .iter()
                    .all(|grant| grant.scope != *scope || grant.source == Source::Implicit) =>
                {
                    ("", "grant them a role again")
                }
                _ => return None,
            };
            let problem = format!("{user} was removed from {scope}{when}{lost}");
            Some(NearMiss { kind: "removed", problem, fix: fix.to_owned() })
        })
    }

    fn near_misses(&self, access: &Access, groups: &GroupNames<'_>, attempts: &[Attempt]) -> Vec<NearMiss> {
        let mut misses = Vec::new();
        let mut miss =
            |kind: &'static str, problem: String, fix: String| misses.push(NearMiss { kind, problem, fix });
        let name = self.model.permissions.name(self.permission);
        if self.chain.is_none() && self.reveals_absence {
            let fix = "create it with rbac.create_scope, or track its table with rbac.track_scopes";
            miss("no_scope", format!("scope {} does not exist, so it allows nobody", self.scope), fix.into());
        }
        if let Some(limit) = &access.confinement {
            let by = &limit.description;
            if !self.permission.delegable && !limit.is_in_person {
                miss(
                    "limit",
                    format!("{name} is non-delegable, so the {by} never has it"),
                    "act as the user".into(),
                );
            } else if let Some(patterns) = limit.patterns.as_ref().filter(|_| !access.admits(self.permission))
            {
                let names =
                    listing(patterns.iter().map(|pattern| self.model.permissions.pattern_name(*pattern)));
                miss(
                    "limit",
                    format!("the {by} is limited to {names}"),
                    format!("create a key that lists {name}"),
                );
            }
            if !limit.scope.is_global() && !self.chain.is_some_and(|chain| chain.is_within(&limit.scope)) {
                miss(
                    "limit",
                    format!("the {by} is limited to {}", limit.scope),
                    "ask inside that scope".into(),
                );
            }
        }
        for attempt in attempts {
            for term in attempt.terms.iter().filter(|term| !term.holds).take(MOST_LISTED) {
                let problem = format!("{}: it needs {}, but {}", attempt.binding, term.term, term.found);
                let fix = match self.labels {
                    Some(_) => "change the row's labels, or grant a role without that selector",
                    None => "pass the row's labels",
                };
                miss("selector", problem, fix.into());
            }
        }
        let relevant =
            |grant: &&Grant| self.shows(grant) && grant.role.ways(self.permission).next().is_some();
        for grant in access.lapsed.iter().polling().filter(relevant).filter(|grant| self.applies(grant)) {
            let binding = self.describe(grant, groups);
            match &grant.ends_with {
                Some(required) => miss(
                    "requires",
                    format!("{binding}: it requires role {required}, which has lapsed"),
                    format!("grant {required} again, and then {}", grant.role.name),
                ),
                None => miss("expired", format!("{binding}: it has expired"), "grant it again".into()),
            }
        }
        for grant in self.applying(access).filter(relevant) {
            let binding = self.describe(grant, groups);
            match grant.obstacle(self.permission) {
                Some(Obstacle::OtherResource) => {
                    miss(
                        "resource",
                        format!("{binding}: it is for another resource"),
                        "grant it for this one".into(),
                    );
                }
                Some(Obstacle::NotDelegable) => {
                    let problem = format!("{binding}: it comes without {name}, which is non-delegable");
                    miss("non_delegable", problem, "have the system grant the role directly".into());
                }
                Some(Obstacle::NotGlobal) => {
                    let problem = format!("{binding}: it comes without {name}, which is global_only");
                    miss("global_only", problem, "grant a role that has it at global".into());
                }
                Some(Obstacle::Published) => {
                    let problem = format!("{binding}: it comes without {name}, which is for administration");
                    miss("audience", problem, "grant the role to the user".into());
                }
                Some(Obstacle::Suspended) | None => {}
            }
        }
        for grant in access
            .grants
            .iter()
            .polling()
            .filter(relevant)
            .filter(|grant| !self.applies(grant))
            .take(MOST_LISTED)
        {
            let problem = format!("{}: it is in another scope", self.describe(grant, groups));
            miss("other_scope", problem, format!("grant {} at {}", grant.role.name, self.scope));
        }
        misses
    }

    /// The model's roles that would allow it on this row, least first.
    fn roles_that_allow(&self, actor: &str) -> Vec<String> {
        // Going by types, not by the real chain, keeps this the same for a scope that does not exist.
        let kind = self.model.scopes.find(self.scope.type_name());
        let types: Vec<&String> =
            kind.into_iter().flat_map(|kind| kind.above.iter().chain([&kind.name])).collect();
        let mut roles: Vec<_> = self.model.roles.values().collect();
        roles.retain(|role| {
            let grant =
                Grant { source: Source::Direct { by_system: true }, ..Grant::plain(role, self.scope) };
            let grant = Grant { is_global: role.bindable_at(GLOBAL), ..grant };
            types.iter().any(|name| role.bindable_at(name))
                && grant.condition(self.permission).holds(self.labels, actor)
        });
        roles.sort_by_cached_key(|role| (role.level, role.lineage().count()));
        roles.into_iter().map(|role| role.name.clone()).collect()
    }
}

fn misspelled_groups(directory: &Directory) -> impl Iterator<Item = NearMiss> {
    let searched = (MOST_COMPARISONS / directory.other_groups.len().max(1)).max(1);
    directory.unmatched.iter().enumerate().filter_map(move |(number, sent)| {
        let (problem, fix) = if directory.other_groups.contains(sent) {
            (format!("group {} was created after the last sign-in", quoted(sent)), "sign in again")
        } else {
            let others = directory.other_groups.iter().take_while(|_| number < searched);
            let (sent, group) = (quoted(sent), quoted(closest(sent, others.map(String::as_str))?));
            let problem = format!("the identity provider sent group {sent}, but the group here is {group}");
            (problem, "make the two names the same, and sign in again")
        };
        Some(NearMiss { kind: "group_name", problem, fix: fix.to_owned() })
    })
}

fn describe_group(group: &Membership) -> String {
    let origin = match (&group.through, &group.provider) {
        (Some(nested), _) => format!(" (through {nested})"),
        (None, Some(provider)) => format!(" (from {provider})"),
        (None, None) => String::new(),
    };
    format!("{} at {}{origin}", group.name, group.scope)
}
