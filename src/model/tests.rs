use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::scope::{Id, IdKind};
use super::selector::{Label, Operand, Selector, Term, Test};
use super::time::{DAY, HOUR, Instant, Span};
use super::{Model, diff, document, manifest, stored};
use crate::error::{Error, Kind};

pub fn seeded() -> Config {
    Config { cases: 512, rng_seed: RngSeed::Fixed(20), failure_persistence: None, ..Config::default() }
}

const MODEL: &str = r#"{
  "scopes": {"org": {"id": "uuid"}, "project": {"id": "bigint", "parent": "org"}},
  "permissions": {"note": ["view", "edit"], "Café": ["view"], "user": ["impersonate"]},
  "roles": {
    "viewer": {"level": 1, "permissions": ["*.view"]},
    "author": {"inherits": ["viewer"], "permissions": [{"permission": "note.edit", "selector": "author=self"}]},
    "owner": {"level": 4, "at": ["org"], "permissions": ["*"], "max_holders": 1}},
  "rules": {"non_delegable": ["user.impersonate"], "invitation_ttl": "36 hours"}}"#;

fn refusal(text: &str) -> Error {
    Model::parse(text).expect_err(text)
}

fn allows(model: &Model, role: &str, permission: &str) -> bool {
    model.role(role).unwrap().allows(model.permissions.get(permission).unwrap())
}

#[test]
fn wildcards_inheritance_and_levels() {
    let model = Model::parse(MODEL).unwrap();
    assert!(allows(&model, "AUTHOR", "cafe\u{301}.VIEW"));
    assert!(!allows(&model, "author", "note.edit"), "only with its selector");
    assert!(allows(&model, "owner", "note.edit"));
    assert!(!allows(&model, "owner", "user.impersonate"), "no wildcard matches it");
    assert_eq!(model.role("author").unwrap().level, 1);
}

#[test]
fn an_export_reads_back_as_the_same_model() {
    let model = Model::parse(MODEL).unwrap();
    let again = Model::parse(&model.export().to_string()).unwrap();
    assert_eq!(diff::changes(&model, &again), Vec::<String>::new());
    assert_eq!(again.export()["rules"]["invitation_ttl"], "36 hours");
}

#[test]
fn every_difference_has_a_line() {
    let model = Model::parse(MODEL).unwrap();
    for (from, to, line) in [
        (r#""level": 1"#, r#""level": 2"#, "change role viewer: set level to 2"),
        (r#""at": ["org"], "#, "", "change role owner: unset at"),
        ("author=self", "owner=self", "change role author: add note.edit where owner=self to permissions"),
        (r#""id": "uuid""#, r#""id": "text""#, "change scope type org: set id to text"),
        (r#""note": ["#, r#""spare": [], "note": ["#, "add empty resource spare"),
        (r#""owner":"#, r#""Owner":"#, "respell role owner as Owner"),
        ("36 hours", "7 days", "change rules: unset invitation_ttl"),
    ] {
        let lines = diff::changes(&model, &Model::parse(&MODEL.replace(from, to)).unwrap());
        assert_eq!(lines.first().map(String::as_str), Some(line));
    }
}

#[test]
fn yaml_as_people_save_it_is_the_same_model() {
    let clean = Model::parse(
        r#"{"permissions": {"a": ["on"]}, "roles": {"no": {"permissions": ["a.on"]}, "x": {"inherits": ["no"]}}}"#,
    );
    let saved = "\u{feff}---\r\npermissions:\r\n  a : [ on ]\r\nroles:  # none\r\n  no: &base\r\n    permissions: [' A.On ']\r\n  x: {inherits: [NO]}\r\n";
    assert_eq!(Model::parse(saved).unwrap().export(), clean.unwrap().export());
}

#[test]
fn a_broken_model_names_its_path_and_line() {
    let roles = |roles: &str| format!("permissions: {{a: [b]}}\nscopes: {{org: {{}}}}\nroles:\n{roles}");
    for (text, expected) in [
        (
            roles("  r: {permissions: [a.b, a.c]}"),
            r#"roles.r.permissions[1] (line 4): permission "a.c" does not exist"#,
        ),
        (roles("  r: {inherits: [s]}\n  s: {inherits: [r]}"), "(line 5): inheritance cycle: r -> s -> r"),
        (roles("  r: {}\n  R: {}"), r#"(line 5): repeated key "R""#),
        (roles("  r: {levl: 1}"), r#"roles.r.levl (line 4): unknown key "levl""#),
        (roles("  r: {level: high}"), "expected a whole number"),
        (roles("  r: {at: []}"), "at least one scope type"),
        (roles("  r: {at: }"), "expected a string"),
        (roles("  r: {permissions: [{permission: a.b, selector: }]}"), "expected a string"),
        (roles("  r: {permissions: [{permission: a.b, selector: ''}]}"), "at position 1"),
        (roles("  r: {min_holders: 2, max_holders: 1}"), "min_holders is above max_holders"),
        (roles("  r: {requires: r}"), "requiring itself"),
        (roles("  r: {permissions: ['b.*']}"), r#"resource "b" does not exist"#),
        ("{\"permissions\": {},\n \"roles\": {},\n \"roles\": {}}".to_owned(), "(line 3): repeated key"),
        ("{\"permissions\": {},\n \"roles\": {,}}".to_owned(), "invalid JSON at line 2"),
        ("permissions: {}".to_owned(), r#"missing key "roles""#),
        (
            "permissions: {}\nroles: {}\nscopes: {a: {parent: b}, b: {parent: a}}".to_owned(),
            "never reaches global",
        ),
        (String::new(), "expected one document"),
        ("model.yaml".to_owned(), "expected an object, found model.yaml"),
        ("// a comment\n{}".to_owned(), "JSON has no comments"),
        ("{ // a comment\n\"permissions\": {}}".to_owned(), "line 1, column 3: JSON has no comments"),
        ("{\"permissions\": {}, /* a comment */\n}".to_owned(), "JSON has no comments"),
        ("{\"permissions\": {} # a comment\n}".to_owned(), "JSON has no comments"),
        ("{\"permissions\": {}}\n// a comment".to_owned(), "line 2, column 1: JSON has no comments"),
        (roles("  r: {permissions: [*]}"), "line 4, column 21: an unquoted *"),
        (roles("  r:\n    permissions:\n      - *"), "an unquoted *"),
        (roles("  r: {permissions: [a.b, *.b]}"), "an unquoted *"),
        ("{\"roles\": {\"r\": {\"permissions\": [*]}}}".to_owned(), "an unquoted *"),
        (roles("  r: &r {level: 1}\n  s: {<<: *r}"), "(line 5): YAML merge keys"),
        (roles("  <<: {r: {}}"), "YAML merge keys"),
        (roles("  Chief: {}\n  chief: {}"), r#""chief": it differs from "Chief" only in case"#),
        ("permissions: {a: [b, B]}\nroles: {}".to_owned(), r#""B": it differs from "b" only in case"#),
        ("permissions: {a: [], A: []}\nroles: {}".to_owned(), "only in case"),
        (
            roles("  r: {permissions: [{verb: b, resource: a, scope: org/1}]}"),
            "is for org/1, and its role belongs to global",
        ),
    ] {
        let error = refusal(&text);
        assert_eq!(error.kind, Kind::Invalid, "{error}");
        assert!(error.message.contains(expected), "{error}");
    }
    assert_eq!(refusal(&roles("  r: {levl: 1}")).hint.as_deref(), Some("Did you mean \"level\"?"));
}

#[test]
fn an_empty_description_is_none() {
    for description in ["", "''", "null", "'  '"] {
        let model = Model::parse(&format!("permissions: {{}}\nroles:\n  r:\n    description: {description}"))
            .unwrap();
        assert_eq!(model.role("r").unwrap().description, None, "{description}");
    }
}

#[test]
fn too_many_nodes_are_refused_and_what_was_stored_still_opens() {
    let json = format!("[{}0]", "0,".repeat(1_000_000));
    let aliased = format!("a: &a [{}]\nb: [{}]", "x,".repeat(1000), "*a,".repeat(1000));
    for refused in
        [document::Document::parse_json("model", &json), document::Document::parse("model", &aliased)]
    {
        assert!(refused.is_err_and(|error| error.kind == Kind::Limit && error.message.contains("nodes")));
    }
    assert!(document::Document::stored("model", &json).is_ok());
}

#[test]
fn depth_and_aliases_are_bounded() {
    let chain = |length: usize| {
        let roles: String =
            (1..=length).map(|at| format!("  r{at}: {{inherits: [r{}]}}\n", at - 1)).collect();
        Model::parse(&format!("permissions: {{}}\nroles:\n  r0: {{}}\n{roles}"))
    };
    assert!(chain(32).is_ok());
    assert_eq!(chain(33).unwrap_err().kind, Kind::Limit);
    let bomb: String = (1..12)
        .map(|at| format!("a{at}: &a{at} [{}]\n", vec![format!("*a{}", at - 1); 9].join(",")))
        .collect();
    for text in [
        format!("a0: &a0 [x]\n{bomb}"),
        "[".repeat(100_000),
        r#"{"a":"#.repeat(100_000),
        "- ".repeat(100_000),
    ] {
        assert_eq!(refusal(&text).kind, Kind::Limit, "{text:.20}");
    }
}

#[test]
fn scopes_are_normalised_by_their_kind_of_id() {
    let scopes = Model::parse(MODEL).unwrap().scopes;
    let parse = |text: &str| scopes.parse(text).map(|scope| scope.to_string()).map_err(|error| error.kind);
    assert_eq!(
        parse("ORG/{A0EEBC999C0B4EF8BB6D6BB9BD380A11}"),
        Ok("org/a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11".into())
    );
    assert_eq!(parse("project/+007"), Ok("project/7".into()));
    assert_eq!(parse("Global"), Ok("global".into()));
    for bad in
        ["", "org", "org/", "/1", "global/1", "project/1/2", "project/9223372036854775808", "org/a0eebc99"]
    {
        assert_eq!(parse(bad), Err(Kind::Syntax), "{bad}");
    }
    assert_eq!(parse("team/1"), Err(Kind::Unknown));
    assert_eq!(IdKind::Text.read("a/b "), Some(Id::Text("a/b ")));
}

#[test]
fn selectors_mean_what_they_do_in_kubernetes() {
    for (selector, matching, missing, other) in [
        ("k=v", "v", false, "w"),
        ("k == v", "v", false, "V"),
        ("k!=v", "w", true, "v"),
        ("k in (a, b)", "b", false, "c"),
        ("k notin (a,b)", "c", true, "a"),
        ("k>9", "10", false, "9"),
        ("k<9", "-1", false, "1.5"),
        ("k=self", "me", false, "self"),
        (r#"k="self""#, "self", false, "me"),
        (r#"k="a \"b\", \\c""#, r#"a "b", \c"#, false, "a"),
        ("k=", "", false, "v"),
    ] {
        let test = Selector::parse(selector).unwrap().terms()[0].test.clone();
        let outcomes =
            [Label::Text(matching.into()), Label::Missing, Label::Text(other.into()), Label::Nested];
        assert_eq!(
            outcomes.map(|label| test.holds(&label, "me")),
            [true, missing, false, false],
            "{selector}"
        );
    }
}

#[test]
fn selector_errors_give_the_position_in_characters() {
    for (text, position) in [
        ("", 1),
        ("a=b,", 5),
        ("a in b", 6),
        ("a in (b", 8),
        ("a>x", 3),
        ("\"é\"=b c", 7),
        ("a=\"b", 3),
        ("!a=b", 3),
    ] {
        let error = Selector::parse(text).unwrap_err();
        assert_eq!(error.kind, Kind::Syntax);
        assert!(error.message.contains(&format!("at position {position}:")), "{error}");
    }
    assert_eq!(Selector::parse(&"a,".repeat(3000)).unwrap_err().kind, Kind::Limit);
}

#[test]
fn times_read_and_print() {
    for (text, micros) in [
        ("7 days", 7 * DAY),
        ("1h 30m", 3 * HOUR / 2),
        ("1.5 Hours", 3 * HOUR / 2),
        ("01:30:00", 3 * HOUR / 2),
        ("250ms", 250_000),
    ] {
        assert_eq!(Span::parse(text), Ok(Span(micros)));
    }
    for bad in ["", "7", "soon", "-1 day", "0 days", "1 fortnight"] {
        assert!(Span::parse(bad).is_err(), "{bad}");
    }
    assert_eq!(Instant(59 * DAY + HOUR).to_string(), "2000-02-29T01:00:00Z");
    assert_eq!(Instant(-1).to_string(), "1999-12-31T23:59:59Z");
}

pub fn terms(
    text: impl Strategy<Value = String> + Clone,
    key: impl Strategy<Value = String>,
) -> impl Strategy<Value = Vec<Term>> {
    let operands = prop::collection::vec(
        prop_oneof![3 => text.prop_map(Operand::Text), 1 => Just(Operand::Actor)],
        1..3,
    );
    let test = prop_oneof![
        operands.clone().prop_map(Test::In),
        operands.prop_map(Test::NotIn),
        Just(Test::Exists),
        Just(Test::Missing),
        (-1i64..4).prop_map(Test::Greater),
        (-1i64..4).prop_map(Test::Less),
    ];
    prop::collection::vec((key, test).prop_map(|(key, test)| Term { key, test }), 1..3)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_printed_selector_reads_back(terms in terms("self|in|notin|.{0,6}", "in|notin|.{0,6}")) {
        let selector = Selector::of(&terms);
        prop_assert_eq!(selector.terms(), &terms[..]);
        prop_assert_eq!(Selector::parse(&selector.to_string()), Ok(selector));
    }

    #[test]
    fn any_text_is_a_selector_or_a_syntax_error(text in r#"([a-c=!,()<>"\\ é1-]|in|notin|self){0,12}|.{0,20}"#) {
        match Selector::parse(&text) {
            Ok(selector) => prop_assert_eq!(Selector::parse(&selector.to_string()), Ok(selector)),
            Err(error) => prop_assert_eq!(error.kind, Kind::Syntax),
        }
    }

    #[test]
    fn a_damaged_document_is_read_or_refused(at in 0..MODEL.len(), cut in 0..8usize, insert in r#"[\[\]{}:,"&*!|>'#\n -]{0,3}"#) {
        let text: String = MODEL.chars().take(at).chain(insert.chars()).chain(MODEL.chars().skip(at + cut)).collect();
        match Model::parse(&text) {
            Ok(model) => prop_assert!(Model::parse(&model.export().to_string()).is_ok()),
            Err(error) => prop_assert_eq!(error.kind, Kind::Invalid),
        }
        let as_manifest = document::Document::parse("manifest", &text).and_then(|nodes| manifest::read(&nodes, &Model::default()).map(|all| all.len()));
        prop_assert!(as_manifest.is_err());
    }
}

#[test]
fn a_stored_model_is_the_same_packed_or_not() {
    let exported = Model::parse(MODEL).unwrap().export();
    let packed = stored::pack(exported.clone());
    for text in [exported.to_string(), packed.to_string()] {
        assert_eq!(Model::stored(&text).unwrap().export(), exported);
    }
    let mut damaged = packed;
    damaged["distinct_rules"].as_array_mut().unwrap().pop();
    assert_eq!(Model::stored(&damaged.to_string()).unwrap_err().kind, Kind::State);
}
