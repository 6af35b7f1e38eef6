//! Which audit entries one identity may see.

use std::collections::BTreeSet;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::cache::memory::{Charge, OVERHEAD};
use crate::cache::rights::Rights;
use crate::cache::stamp::Sources;
use crate::decide::access::Access;
use crate::decide::condition::{Condition, Labels};
use crate::error::Result;
use crate::model::Model;
use crate::model::scope::{Chain, Scope};
use crate::model::settings::Operation;
use crate::store::records::StoredScope;
use crate::store::rows;
use crate::store::subject::Subject;

/// An entry names its scopes by incarnation, so a scope that reuses an id sees nothing of the earlier one.
#[derive(Default)]
pub struct AuditView {
    pub global: Condition,
    /// For each scope with a grant, its tenant and the condition.
    by_incarnation: FxHashMap<i64, (Scope, Condition)>,
}

pub struct AuditViews {
    pub entries: AuditView,
    pub sensitive: AuditView,
    sources: Sources,
    _charge: Charge,
}

impl AuditView {
    fn new(model: &Model, access: &Access, operation: Operation, sources: &mut Sources) -> Result<Self> {
        let mut view = Self::default();
        for (grant, condition) in
            model.administration.get(&operation).into_iter().flat_map(|p| access.giving(*p))
        {
            if grant.scope.is_global() {
                view.global.or(&condition);
                continue;
            }
            sources.add(Subject::Scope(grant.scope.clone()));
            if let Some(scope) = rows::get::<StoredScope>(&[&grant.scope])? {
                let nothing_yet = (scope.chain().tenant().clone(), Condition::Never);
                view.by_incarnation.entry(scope.incarnation).or_insert(nothing_yet).1.or(&condition);
            }
        }
        Ok(view)
    }

    /// An entry stays with the tenant that it was written in, also when its scope moves to another.
    pub fn shows(&self, tenant: &str, incarnations: &[i64], labels: &dyn Labels, actor: &str) -> bool {
        let local = incarnations.iter().filter_map(|incarnation| self.by_incarnation.get(incarnation));
        let mut conditions = local.filter(|(own, _)| own.as_str() == tenant).map(|(_, condition)| condition);
        self.global.holds(Some(labels), actor)
            || conditions.any(|condition| condition.holds(Some(labels), actor))
    }

    /// The tenants of every entry that it can show, unless it has a global grant.
    pub fn tenants(&self) -> Option<BTreeSet<&Scope>> {
        self.global.is_never().then(|| self.by_incarnation.values().map(|(tenant, _)| tenant).collect())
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
            OVERHEAD * (4 + entries.by_incarnation.len() + sensitive.by_incarnation.len()) + sources.bytes(),
        );
        let views = Rc::new(AuditViews { entries, sensitive, sources, _charge });
        self.derived.replace(Some(views.clone()));
        Ok(views)
    }
}
