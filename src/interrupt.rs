//! Lets plain Rust obey a cancel request and `statement_timeout`, without knowing about PostgreSQL.

use std::sync::OnceLock;

static POLL: OnceLock<fn()> = OnceLock::new();

/// `poll` unwinds if the work is to end.
pub fn install(poll: fn()) {
    POLL.get_or_init(|| poll);
}

/// Every loop whose length a user chooses calls this. It costs a few nanoseconds.
#[inline]
pub fn poll() {
    if let Some(poll) = POLL.get() {
        poll();
    }
}

pub trait Polling: Iterator + Sized {
    /// Polls before each item.
    fn polling(self) -> impl Iterator<Item = Self::Item> {
        self.inspect(|_| poll())
    }
}

impl<I: Iterator> Polling for I {}
