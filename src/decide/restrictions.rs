//! Naming the restriction that has denied a check.

use super::access::{Access, Grant, Suspension};
use super::barriers::Passes;
use super::explain::{NearMiss, Question};
use crate::model::scope::{Chain, Mark};

impl Question<'_> {
    /// Why a grant that would give the permission at the chain's scope does not. It comes with a few words for the decision.
    pub(super) fn restriction(
        &self,
        access: &Access,
        grant: &Grant,
        chain: &Chain,
    ) -> Option<(&'static str, NearMiss)> {
        let position = chain.position(&grant.scope)?;
        let miss = |reason, kind, problem: String, fix: &str| {
            Some((reason, NearMiss { kind, problem, fix: fix.to_owned() }))
        };
        let name = self.model.permissions.name(self.permission);
        if grant.role.ways(self.permission).next().is_none() {
            let excepting = grant.role.excepting(self.permission)?;
            let problem = format!("role {} has {name} under except", excepting.name);
            return miss(
                "the role excepts this permission",
                "except",
                problem,
                "grant another role that has it",
            );
        }
        let inside = "grant a role there, or give the role reaches_private in the model";
        match (grant.suspension, access.walls.barriers(chain).before(position)) {
            (Some(Suspension::OfUser), _) => miss(
                "the user is suspended",
                "suspended",
                format!("{} is suspended", access.user),
                "call rbac.resume for them",
            ),
            (Some(Suspension::OfScope), _) if !self.permission.survives_suspension => {
                let scope = chain.marked(Mark::Suspended).last()?;
                let problem = format!("{scope} is suspended, and while_suspended does not list {name}");
                miss("the scope is suspended", "suspended", problem, "call rbac.resume for that scope")
            }
            (_, Passes::Everything) if grant.passes() < Passes::Everything => {
                let problem = format!("{} is private", chain.marked(Mark::Private).next()?);
                miss("the scope is private", "private", problem, inside)
            }
            (_, Passes::Walls) if grant.passes() < Passes::Walls => {
                let scope = chain.all().get(access.walls.barriers(chain).wall)?;
                let problem = format!("they have a binding at {scope}, whose type has nearest_wins");
                miss("a nearer binding wins", "nearest_wins", problem, inside)
            }
            _ if grant.starts > access.walls.now => {
                let problem = format!("it starts at {}", grant.starts);
                miss(
                    "the binding has not started",
                    "not_started",
                    problem,
                    "wait, or grant it again without starts_at",
                )
            }
            _ => None,
        }
    }
}
