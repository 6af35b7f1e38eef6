//! Work that a transaction has put off, and that a rollback to a savepoint undoes as it does rows.

use std::cell::RefCell;
use std::rc::Rc;

use super::snapshot;

struct Item<T> {
    work: Rc<T>,
    added_in: u32,
    /// The subtransaction that has taken it. If that rolls back, it is to do again.
    taken_in: Option<u32>,
}

pub struct Agenda<T>(RefCell<Vec<Item<T>>>);

impl<T> Agenda<T> {
    pub const fn new() -> Self {
        Self(RefCell::new(Vec::new()))
    }

    pub fn add(&self, work: T) {
        let item = Item { work: Rc::new(work), added_in: snapshot::subtransaction(), taken_in: None };
        self.0.borrow_mut().push(item);
    }

    /// All that is still to do, oldest first.
    pub fn take(&self) -> Vec<Rc<T>> {
        let mut items = self.0.borrow_mut();
        let open = items.iter_mut().filter(|item| item.taken_in.is_none());
        let take = |item: &mut Item<T>| {
            item.taken_in = Some(snapshot::subtransaction());
            item.work.clone()
        };
        open.map(take).collect()
    }

    /// Undoes what this subtransaction and later ones did. Zero is the whole transaction.
    pub fn roll_back(&self, subtransaction: u32) {
        self.0.borrow_mut().retain_mut(|item| {
            item.taken_in.take_if(|taken_in| *taken_in >= subtransaction);
            item.added_in < subtransaction
        });
    }
}
