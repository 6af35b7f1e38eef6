//! Which audit entries one identity may see.

use std::collections::BTreeSet;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::cache::memory::{Charge, OVERHEAD};
use crate::cache::rights::Rights;
use crate::cache::stamp::Sources;
use crate::cache::traces::Region;
use crate::decide::access::Access;
use crate::decide::barriers::Passes;
use crate::decide::condition::{Condition, Labels};
use crate::error::Result;
use crate::model::Model;
use crate::model::scope::{Chain, Scope};
use crate::model::settings::Operation;
use crate::pg;
use crate::store::records::StoredScope;
use crate::store::rows;
use crate::store::subject::Subject;

/// An entry names its scopes by incarnation, so a scope that reuses an id sees nothing of the earlier one.
#[derive(Default)]
pub struct AuditView {
    global: Given,
    /// For each scope with a grant, its tenant and what is granted.
    by_incarnation: FxHashMap<i64, (Scope, Given)>,
    /// The scopes that not every grant above gets into.
    barriers: FxHashMap<i64, Passes>,
}

/// By the place of each [`Passes`], what is granted that gets past so much.
type Given = [Condition; 3];

pub struct AuditViews {
    pub entries: AuditView,
    pub sensitive: AuditView,
    sources: Sources,
    _charge: Charge,
}

impl AuditView {
    fn new(model: &Model, access: &Access, operation: Operation, sources: &mut Sources) -> Result<Self> {
        let (mut view, mut searched) = (Self::default(), BTreeSet::new());
        for (grant, condition) in
            model.administration.get(&operation).into_iter().flat_map(|p| access.giving(*p))
        {
            sources.add(Subject::Scope(grant.scope.clone()));
            let given = match rows::get::<StoredScope>(&[&grant.scope])? {
                Some(scope) => {
                    let nothing_yet = (scope.chain().tenant().clone(), Given::default());
                    &mut view.by_incarnation.entry(scope.incarnation).or_insert(nothing_yet).1
                }
                None if grant.scope.is_global() => &mut view.global,
                None => continue,
            };
            given[..=grant.passes() as usize].iter_mut().for_each(|given| given.or(&condition));
            if grant.passes() < Passes::Everything && searched.insert(&grant.scope) {
                sources.add(Subject::Below(grant.scope.clone()));
                view.bar(Region::Within(&grant.scope).private_scopes()?.iter(), Passes::Everything)?;
            }
        }
        view.bar(access.walls.standing(), Passes::Walls).map(|()| view)
    }

    fn bar<'a>(&mut self, scopes: impl Iterator<Item = &'a Scope>, passes: Passes) -> Result<()> {
        for scope in scopes {
            if let Some(stored) = pg::scratch(|| rows::get::<StoredScope>(&[scope]))? {
                self.barriers.entry(stored.incarnation).or_insert(passes);
            }
        }
        Ok(())
    }

    /// An entry stays with the tenant that it was written in, also when its scope moves to another.
    pub fn shows(&self, tenant: &str, incarnations: &[i64], labels: &dyn Labels, actor: &str) -> bool {
        let mut past = Passes::Nothing;
        for incarnation in incarnations {
            let here = self.by_incarnation.get(incarnation).filter(|(own, _)| own.as_str() == tenant);
            if here.is_some_and(|(_, given)| given[past as usize].holds(Some(labels), actor)) {
                return true;
            }
            past = self.barriers.get(incarnation).map_or(past, |barrier| past.max(*barrier));
        }
        self.global[past as usize].holds(Some(labels), actor)
    }

    /// The tenants of every entry that it can show, unless it has a global grant.
    pub fn tenants(&self) -> Option<BTreeSet<&Scope>> {
        self.global[0].is_never().then(|| self.by_incarnation.values().map(|(tenant, _)| tenant).collect())
    }
}

impl Rights {
    pub fn audit_views(&self, model: &Model) -> Result<Rc<AuditViews>> {
        let kept = self.derived.borrow().clone().and_then(|kept| kept.downcast::<AuditViews>().ok());
        if let Some(views) = kept.filter(|views| views.sources.hold()) {
            return Ok(views);
        }
        let mut sources = Sources::none();
        let everything = self.around(model, &Chain::global())?;
        let entries = AuditView::new(model, &everything, Operation::Audit, &mut sources)?;
        let sensitive = AuditView::new(model, &everything, Operation::AuditSensitive, &mut sources)?;
        let _charge = Charge::new(
            OVERHEAD
                * (4 + entries.barriers.len()
                    + sensitive.barriers.len()
                    + entries.by_incarnation.len()
                    + sensitive.by_incarnation.len())
                + sources.bytes(),
        );
        let views = Rc::new(AuditViews { entries, sensitive, sources, _charge });
        self.derived.replace(Some(views.clone()));
        Ok(views)
    }
}
