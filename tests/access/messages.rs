//! Common slips in a model get a message that names them.

use crate::fixture::{App, apply, model_with, says};

#[test]
fn a_slip_in_the_syntax_is_named() {
    let mut t = App::new();
    for (model, expected) in [
        (model_with("['*']", "[*]"), "quote"),
        (model_with("['note.*',", "[*.read,"), "quote"),
        (model_with("  pinner: {", "  base: &base {level: 1}\n  pinner: {<<: *base, "), "merge key"),
        ("{\"permissions\": {}, // none yet\n \"roles\": {}}".to_owned(), "comment"),
        ("{\"permissions\": {}, /* none */ \"roles\": {}}".to_owned(), "comment"),
        (model_with("  pinner:", "  Viewer: {}\n  pinner:"), "case"),
        (model_with("note: [read,", "note: [READ, read,"), "case"),
        (model_with("  user: [", "  Note: [other]\n  user: ["), "case"),
    ] {
        says(t.root.fails(&apply(&model), "22023"), expected);
    }
}

#[test]
fn an_empty_description_is_none() {
    let mut t = App::new();
    for empty in ["''", "null", ""] {
        let model = model_with("viewer: {level: 1,", &format!("viewer: {{description: {empty}, level: 1,"));
        assert_eq!(t.root.rows(&apply(&model)), [""; 0], "{empty}");
    }
}

#[test]
fn explain_says_that_a_user_was_removed() {
    let mut t = App::new();
    t.run("olga", "SELECT rbac.remove_member('vic', 'org/1')");
    let why = |t: &mut App, user: &str| {
        t.value("olga", &format!("SELECT rbac.explain('note.read', 'org/1', NULL, '{user}')"))
    };
    assert!(why(&mut t, "vic").contains("removed"));
    assert!(!why(&mut t, "zoe").contains("removed"));
}
