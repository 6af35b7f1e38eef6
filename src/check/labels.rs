//! A row's labels, read straight from the arguments of a check.

use crate::decide::condition::Labels;
use crate::model::selector::Label;
use crate::pg::invocation::{Invocation, ScalarArgument};
use crate::pg::jsonb::Jsonb;
use crate::pg::scalar::Value;

/// A label that is an argument of its own.
pub struct LabelArgument {
    pub key: String,
    pub value: ScalarArgument,
    /// Whether it is merged into a row's jsonb, which spoils all labels if it is not an object.
    pub is_merged: bool,
}

/// The position of the jsonb argument, in every form of the check.
pub const JSON_POSITION: usize = 3;

pub struct RowLabels<'a> {
    call: Invocation<'a>,
    /// These take the place of the same keys in the jsonb argument. The last of a name counts.
    arguments: &'a [LabelArgument],
}

impl<'a> RowLabels<'a> {
    /// `None` when the jsonb argument is NULL, which makes all the labels NULL.
    #[inline(always)]
    pub fn of(call: Invocation<'a>, arguments: &'a [LabelArgument]) -> Option<Self> {
        (!call.is_null(JSON_POSITION)).then_some(Self { call, arguments })
    }
}

impl Labels for RowLabels<'_> {
    #[inline]
    fn get(&self, key: &str) -> Label<'_> {
        let json = || self.call.argument::<Jsonb<'_>>(JSON_POSITION, "labels");
        match self.arguments.iter().rfind(|argument| argument.key == key) {
            Some(argument) if argument.is_merged && !json().is_ok_and(Jsonb::is_object) => Label::Nested,
            Some(argument) => self.call.value(argument.value).map_or(Label::Missing, Value::label),
            None => json().map_or(Label::Nested, |json| json.label(key)),
        }
    }
}
