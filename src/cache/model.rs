//! The compiled model.

use std::cell::RefCell;
use std::rc::Rc;

use super::freshness;
use super::memory::Shelf;
use crate::error::Result;
use crate::model::Model;
use crate::pg;
use crate::store::catalog::Rel;
use crate::store::records::StoredModel;
use crate::store::rows;
use crate::store::subject::Subject;

/// The compiled model. Every check needs it, so it is kept whatever the size limit.
struct Compiled {
    version: Option<i64>,
    model: Rc<Model>,
    is_confirmed: bool,
}

thread_local! {
    static MODEL: RefCell<Option<Compiled>> = const { RefCell::new(None) };
}

pub(super) const SHELF: Shelf = Shelf {
    forget: |subject| {
        if *subject == Subject::Everything {
            MODEL.with_borrow_mut(|compiled| {
                compiled.iter_mut().for_each(|compiled| compiled.is_confirmed = false)
            });
        }
    },
    clear: || {},
    count: || 0,
    is_shared: true,
};

/// Catches up with the active snapshot, and returns the model that it sees. Every use of the cache starts here.
#[inline]
pub fn model() -> Result<Rc<Model>> {
    freshness::catch_up()?;
    let confirmed =
        |compiled: &Option<Compiled>| compiled.as_ref().filter(|c| c.is_confirmed).map(|c| c.model.clone());
    MODEL.with_borrow(confirmed).map_or_else(confirm_model, Ok)
}

#[cold]
fn confirm_model() -> Result<Rc<Model>> {
    let mut known = MODEL.take();
    let (mut version, mut model) = (None, None);
    rows::scan::<StoredModel>(Rel::ModelKey, &[], |row| {
        version = Some(row.get(0)?);
        // An earlier model is let go before the next is read.
        let same = known.take().filter(|known| known.version == version).map(|known| known.model);
        model = Some(same.map_or_else(|| pg::scratch(|| Model::stored(row.get(1)?)).map(Rc::new), Ok)?);
        Ok(false)
    })?;
    let model = model.unwrap_or_default();
    MODEL.set(Some(Compiled { version, model: model.clone(), is_confirmed: true }));
    Ok(model)
}
