//! Reading and building expressions.

use pgrx::pg_sys::{self, BoolExprType, List, Node, NodeTag, Oid};

use crate::model::scope::Id;
use crate::pg::{datum, jsonb, lookup, node};

#[derive(Clone, Copy)]
pub struct Expr(pub(super) *mut Node);

pub struct Call {
    pub function: Oid,
    pub arguments: Vec<Expr>,
}

/// `left op right`, or with `is_any`, `left op ANY (right)`.
pub struct Operation {
    pub operator: Oid,
    pub left: Expr,
    pub right: Expr,
    pub is_any: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Junction {
    And,
    Or,
}

/// # Safety
/// `list` is null or a list of expressions.
pub(super) unsafe fn all_in(list: *mut List) -> Vec<Expr> {
    // SAFETY: the caller's promise.
    unsafe { node::slice(list) }.iter().map(|item| Expr(*item)).collect()
}

pub(super) fn list_of(items: impl IntoIterator<Item = Expr>) -> *mut List {
    node::list(items.into_iter().map(|item| item.0))
}

impl PartialEq for Expr {
    fn eq(&self, other: &Self) -> bool {
        // SAFETY: both are nodes.
        unsafe { pg_sys::equal(self.0.cast(), other.0.cast()) }
    }
}

impl Operation {
    pub fn function(&self) -> Oid {
        // SAFETY: a catalog look-up by id.
        unsafe { pg_sys::get_opcode(self.operator) }
    }

    /// The function that estimates it.
    pub fn estimator(&self) -> Oid {
        // SAFETY: a catalog look-up by id.
        unsafe { pg_sys::get_oprrest(self.operator) }
    }

    pub fn is_equality(&self) -> bool {
        self.estimator() == pg_sys::F_EQSEL.into()
    }

    pub fn is_leakproof(&self) -> bool {
        // SAFETY: a catalog look-up by id.
        unsafe { pg_sys::get_func_leakproof(self.function()) }
    }

    /// The side that is compared with something which is the same for every row.
    pub fn fixed_side(&self) -> Option<Expr> {
        let flipped = (!self.is_any).then_some((self.right, self.left));
        let mut orders = [(self.left, self.right)].into_iter().chain(flipped);
        orders.find(|(side, other)| other.is_fixed() && !side.is_fixed()).map(|(side, _)| side)
    }
}

/// Reading.
impl Expr {
    pub(super) fn view<'a, T>(self, tag: NodeTag) -> Option<&'a T> {
        // SAFETY: each caller pairs a tag with its own struct.
        unsafe { node::cast(self.0, tag) }
    }

    fn items(list: *mut List) -> Vec<Self> {
        // SAFETY: each caller passes a node's list of expressions.
        unsafe { all_in(list) }
    }

    /// None for anything but a [`Expr::call`].
    ///
    /// # Safety
    /// `node` is null or an expression.
    pub(in crate::pg) unsafe fn arguments_of(node: *mut Node) -> Vec<Self> {
        Self(node).call().map(|call| call.arguments).unwrap_or_default()
    }

    /// Whether `is_wanted` holds for it, or for a condition among its ANDs and ORs.
    pub fn has_part(self, is_wanted: &impl Fn(Self) -> bool) -> bool {
        is_wanted(self)
            || self
                .junction()
                .is_some_and(|(_, parts)| parts.into_iter().any(|part| part.has_part(is_wanted)))
    }

    pub fn junction(self) -> Option<(Junction, Vec<Self>)> {
        let both = self.view::<pg_sys::BoolExpr>(NodeTag::T_BoolExpr)?;
        let junction = match both.boolop {
            BoolExprType::AND_EXPR => Junction::And,
            BoolExprType::OR_EXPR => Junction::Or,
            _ => return None,
        };
        Some((junction, Self::items(both.args)))
    }

    /// `None` also for a call that passes its variadic arguments as one array.
    pub fn call(self) -> Option<Call> {
        let call = self.view::<pg_sys::FuncExpr>(NodeTag::T_FuncExpr).filter(|call| !call.funcvariadic)?;
        Some(Call { function: call.funcid, arguments: Self::items(call.args) })
    }

    pub fn operation(self) -> Option<Operation> {
        let any =
            self.view::<pg_sys::ScalarArrayOpExpr>(NodeTag::T_ScalarArrayOpExpr).filter(|any| any.useOr);
        let plain = self.view::<pg_sys::OpExpr>(NodeTag::T_OpExpr).map(|op| (op.opno, op.args));
        let (operator, sides) = plain.or(any.map(|op| (op.opno, op.args)))?;
        let &[left, right] = Self::items(sides).as_slice() else { return None };
        Some(Operation { operator, left, right, is_any: any.is_some() })
    }

    /// The elements of `ARRAY[...]`.
    pub fn elements(self) -> Option<Vec<Self>> {
        self.view::<pg_sys::ArrayExpr>(NodeTag::T_ArrayExpr).map(|array| Self::items(array.elements))
    }

    /// All that an index could answer this condition by: itself, and what it compares or tests.
    pub fn operands(self) -> Vec<Self> {
        let sides = self.operation().map(|operation| vec![operation.left, operation.right]);
        let rows = || {
            let rows = self.view::<pg_sys::RowCompareExpr>(NodeTag::T_RowCompareExpr)?;
            Some([rows.largs, rows.rargs].map(Self::items).concat())
        };
        let tested =
            || self.view::<pg_sys::NullTest>(NodeTag::T_NullTest).map(|test| vec![Self(test.arg.cast())]);
        let inner = sides.or_else(|| self.call().map(|call| call.arguments)).or_else(rows).or_else(tested);
        [self].into_iter().chain(inner.into_iter().flatten()).collect()
    }

    /// The position of a column's table in its query, and the column's number. It looks through a binary cast.
    pub fn column(self) -> Option<(u32, i16)> {
        // SAFETY: this is an expression.
        let column = Self(unsafe { node::uncast(self.0) }).view::<pg_sys::Var>(NodeTag::T_Var)?;
        (column.varlevelsup == 0).then_some((column.varno as u32, column.varattno))
    }

    /// The column of a type such as `citext` that this casts to text, if it does.
    pub fn loose_column(self) -> Option<Self> {
        let unpadded = self
            .call()
            .filter(|cast| cast.function == pg_sys::F_TEXT_BPCHAR.into())
            .and_then(|cast| cast.arguments.first().copied());
        // SAFETY: this is an expression.
        let inner = Self(unsafe { node::uncast(unpadded.unwrap_or(self).0) });
        (inner.column().is_some() && datum::is_loose_text(inner.compared_type())).then_some(inner)
    }

    fn constant<'a>(self) -> Option<&'a pg_sys::Const> {
        self.view(NodeTag::T_Const)
    }

    pub fn is_constant(self) -> bool {
        self.constant().is_some()
    }

    /// Whether it is a constant, or one of the statement's own parameters.
    pub fn is_given(self) -> bool {
        // SAFETY: this is an expression.
        let inner = Self(unsafe { node::uncast(self.0) });
        let parameter = inner.view::<pg_sys::Param>(NodeTag::T_Param);
        inner.is_constant()
            || parameter.is_some_and(|parameter| parameter.paramkind == pg_sys::ParamKind::PARAM_EXTERN)
    }

    pub fn is_null(self) -> bool {
        self.constant().is_some_and(|constant| constant.constisnull)
    }

    pub fn as_text(self) -> Option<String> {
        // SAFETY: this is an expression.
        unsafe { node::constant_text(self.0) }
    }

    pub fn as_boolean(self) -> Option<bool> {
        let known = self.constant().filter(|it| it.consttype == pg_sys::BOOLOID && !it.constisnull);
        known.map(|constant| constant.constvalue.value() as u8 != 0)
    }

    pub fn declared_type(self) -> Oid {
        // SAFETY: this is an expression.
        unsafe { pg_sys::exprType(self.0) }
    }

    /// The type whose operators it is compared by.
    pub fn compared_type(self) -> Oid {
        Some(lookup::base_type(self.declared_type()))
            .filter(|of| *of != pg_sys::VARCHAROID)
            .unwrap_or(pg_sys::TEXTOID)
    }

    pub fn collation(self) -> Oid {
        // SAFETY: this is an expression.
        unsafe { pg_sys::exprCollation(self.0) }
    }

    /// Whether evaluating it once more costs little and changes nothing.
    pub fn is_repeatable(self) -> bool {
        // SAFETY: this is an expression.
        self.is_constant()
            || unsafe { !pg_sys::contain_volatile_functions(self.0) && !pg_sys::contain_subplans(self.0) }
    }

    /// Whether it has one value for a whole scan.
    pub fn is_fixed(self) -> bool {
        self.is_constant() || !self.reads_a_column() && self.is_repeatable()
    }

    pub fn reads_a_column(self) -> bool {
        // SAFETY: this is an expression.
        !self.is_constant() && unsafe { pg_sys::contain_var_clause(self.0) }
    }

    /// Where a call, an array or a constant keeps its place in the query's text. A negative one means "nowhere", and PostgreSQL
    /// copies it along, so it can carry a tag.
    fn location(self) -> Option<*mut i32> {
        // SAFETY: the node is read as its tag says.
        unsafe {
            match (*self.0).type_ {
                NodeTag::T_FuncExpr => Some(&raw mut (*self.0.cast::<pg_sys::FuncExpr>()).location),
                NodeTag::T_ArrayExpr => Some(&raw mut (*self.0.cast::<pg_sys::ArrayExpr>()).location),
                NodeTag::T_Const => Some(&raw mut (*self.0.cast::<pg_sys::Const>()).location),
                _ => None,
            }
        }
    }

    /// What [`Expr::tagged`] gave it. No SQL text can.
    pub fn tag(self) -> Option<u8> {
        // SAFETY: the pointer is to a field of this node.
        u8::try_from(-2 - unsafe { *self.location()? }).ok()
    }
}

/// Building. The caller sees to it that types match, as the parser would.
impl Expr {
    /// For a call, an array or a constant that has just been built.
    pub fn tagged(self, tag: u8) -> Self {
        // SAFETY: the pointer is to a field of this node.
        self.location().into_iter().for_each(|location| unsafe { *location = -2 - i32::from(tag) });
        self
    }

    pub fn copy(self) -> Self {
        // SAFETY: this is a node.
        Self(unsafe { node::copy(self.0) })
    }

    fn of_value(of: Oid, value: Option<pg_sys::Datum>) -> Self {
        let (mut length, mut is_by_value) = (0, false);
        // SAFETY: the value is of that type, whose layout is looked up.
        Self(unsafe {
            pg_sys::get_typlenbyval(of, &mut length, &mut is_by_value);
            let (collation, datum) = (pg_sys::get_typcollation(of), value.unwrap_or(pg_sys::Datum::null()));
            pg_sys::makeConst(of, -1, collation, length.into(), datum, value.is_none(), is_by_value).cast()
        })
    }

    pub fn null(of: Oid) -> Self {
        Self::of_value(of, None)
    }

    pub fn text(text: &str) -> Self {
        Self::of_value(pg_sys::TEXTOID, Some(datum::text_datum(text)))
    }

    pub fn boolean(value: bool) -> Self {
        Self::of_value(pg_sys::BOOLOID, Some(value.into()))
    }

    pub fn integer(value: i32) -> Self {
        Self::of_value(pg_sys::INT4OID, Some(value.into()))
    }

    pub fn empty_jsonb() -> Self {
        Self::of_value(pg_sys::JSONBOID, Some(jsonb::parse("{}")))
    }

    /// NULL for an id that the type cannot hold.
    pub fn id(id: Id<'_>, of: Oid) -> Self {
        Self::of_value(of, datum::id(id, of))
    }

    pub fn ids<'a>(ids: impl IntoIterator<Item = Id<'a>>, of: Oid) -> Self {
        Self::of_value(lookup::array_type(of), Some(datum::ids(ids, of)))
    }

    pub fn array(of: Oid, elements: impl IntoIterator<Item = Self>) -> Self {
        let array = pg_sys::ArrayExpr {
            xpr: pg_sys::Expr { type_: NodeTag::T_ArrayExpr },
            array_typeid: lookup::array_type(of),
            element_typeid: of,
            elements: list_of(elements),
            location: -1,
            ..Default::default()
        };
        Self(node::allocate(array).cast())
    }

    pub fn calling(function: Oid, returns: Oid, arguments: impl IntoIterator<Item = Self>) -> Self {
        let (form, none) = (pg_sys::CoercionForm::COERCE_EXPLICIT_CALL, Oid::INVALID);
        // SAFETY: a catalog look-up by id, and a new node.
        Self(unsafe {
            pg_sys::makeFuncExpr(
                function,
                returns,
                list_of(arguments),
                pg_sys::get_typcollation(returns),
                none,
                form,
            )
            .cast()
        })
    }

    /// `self = other`, or `self = ANY (other)` if that is an array.
    pub fn equals(self, other: Self, collation: Oid) -> Self {
        let of = self.compared_type();
        // SAFETY: catalog look-ups by id, and new nodes. A domain and a varchar are stored as the compared type is.
        unsafe {
            let operator = (*pg_sys::lookup_type_cache(of, pg_sys::TYPECACHE_EQ_OPR as i32)).eq_opr;
            let mut own = self.copy();
            if self.declared_type() != of {
                let form = pg_sys::CoercionForm::COERCE_IMPLICIT_CAST;
                own = Self(
                    pg_sys::makeRelabelType(node::uncast(own.0).cast(), of, -1, self.collation(), form)
                        .cast(),
                );
            }
            let (opfuncid, args) = (pg_sys::get_opcode(operator), list_of([own, other]));
            Self(if other.declared_type() == of {
                node::allocate(pg_sys::OpExpr {
                    xpr: pg_sys::Expr { type_: NodeTag::T_OpExpr },
                    opno: operator,
                    opfuncid,
                    opresulttype: pg_sys::BOOLOID,
                    inputcollid: collation,
                    args,
                    location: -1,
                    ..Default::default()
                })
                .cast()
            } else {
                node::allocate(pg_sys::ScalarArrayOpExpr {
                    xpr: pg_sys::Expr { type_: NodeTag::T_ScalarArrayOpExpr },
                    opno: operator,
                    opfuncid,
                    useOr: true,
                    inputcollid: collation,
                    args,
                    location: -1,
                    ..Default::default()
                })
                .cast()
            })
        }
    }

    pub fn negated(self) -> Self {
        // SAFETY: it only fills in a node.
        Self(unsafe { pg_sys::makeBoolExpr(BoolExprType::NOT_EXPR, list_of([self.copy()]), -1) }.cast())
    }

    pub fn is_not_null(self) -> Self {
        let test = pg_sys::NullTest {
            xpr: pg_sys::Expr { type_: NodeTag::T_NullTest },
            arg: self.copy().0.cast(),
            nulltesttype: pg_sys::NullTestType::IS_NOT_NULL,
            argisrow: false,
            location: -1,
        };
        Self(node::allocate(test).cast())
    }

    /// The conditions that this one is the junction of. The junction of none is TRUE for AND, and FALSE for OR.
    pub fn split(self, by: Junction) -> Vec<Self> {
        match self.junction() {
            Some((junction, parts)) if junction == by => parts,
            _ if self.as_boolean() == Some(by == Junction::And) => Vec::new(),
            _ => vec![self],
        }
    }

    /// It comes out flat and without constants inside, as the planner wants it.
    pub fn join(by: Junction, parts: impl IntoIterator<Item = Self>) -> Self {
        let parts: Vec<Self> = parts.into_iter().flat_map(|part| part.split(by)).collect();
        let operator = if by == Junction::And { BoolExprType::AND_EXPR } else { BoolExprType::OR_EXPR };
        match (parts.iter().find(|part| part.as_boolean().is_some()), parts.as_slice()) {
            (Some(only), _) | (_, [only]) => *only,
            (_, []) => Self::boolean(by == Junction::And),
            // SAFETY: it only fills in a node.
            _ => Self(unsafe { pg_sys::makeBoolExpr(operator, list_of(parts), -1) }.cast()),
        }
    }
}

/// A list of conditions that all have to hold, in a query or a plan.
#[derive(Clone, Copy)]
pub struct Conditions(pub(super) *mut *mut List);

impl Conditions {
    pub fn get(self) -> Vec<Expr> {
        // SAFETY: the pointer is to a field that holds such a list.
        unsafe { all_in(*self.0) }
    }

    /// The old list is left as it is, because something else may have it too.
    pub fn set(self, conditions: impl IntoIterator<Item = Expr>) {
        // SAFETY: as above.
        unsafe { *self.0 = list_of(Expr::join(Junction::And, conditions).split(Junction::And)) }
    }
}
