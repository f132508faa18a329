//! How an attribute is computed: by an aggregate, a window or a subquery.

use std::rc::Rc;
use std::sync::Arc;

use datafusion::functions_aggregate::count::count_udaf;
use datafusion::logical_expr::expr::NullTreatment;
use datafusion::logical_expr::{AggregateUDF, WindowFrame, WindowUDF};

use super::attribute_id::AttributeId;
use super::stage::Stage;
use crate::expr::parse::Ast;

#[derive(Clone)]
pub enum Derivation {
    /// Only the grouping of its SELECT computes it.
    Aggregate(Rc<AggregateCall>),
    /// One bit for each of these keys, set where the grouping set lacks it. None stands for all.
    GroupingId(Rc<[Ast]>),
    Window(Rc<WindowCall>),
    /// Whether the subquery has a row.
    Exists(Rc<RowSubquery>),
    /// One of the subquery's aggregates.
    SubqueryAggregate(Rc<AggregateSubquery>),
    /// A value that is computed once, however often it is named.
    Shared(Rc<Ast>),
    /// `IN (subquery)`.
    Membership {
        value: Rc<Ast>,
        /// Whether the value is TRUE, which is all that a filter needs, and costs less.
        is_found: AttributeId,
    },
}

impl Derivation {
    /// The expressions that the plan which lacks the attribute must evaluate for it.
    pub fn operands(&self) -> Vec<&Ast> {
        match self {
            Self::Aggregate(_) | Self::GroupingId(_) => Vec::new(),
            Self::Window(call) => call.operands(),
            Self::Exists(subquery) => subquery.correlation.iter().collect(),
            Self::SubqueryAggregate(subquery) => subquery.correlation.iter().collect(),
            Self::Shared(value) | Self::Membership { value, .. } => vec![value],
        }
    }
}

/// A call of one of DataFusion's aggregates.
#[derive(Clone, PartialEq)]
pub struct AggregateCall {
    pub function: Arc<AggregateUDF>,
    pub args: Vec<Ast>,
    pub is_distinct: bool,
    pub ignores_nulls: bool,
    pub filter: Option<Ast>,
    pub order: Vec<SortKey>,
}

impl AggregateCall {
    pub fn new(function: Arc<AggregateUDF>, args: Vec<Ast>) -> Self {
        Self {
            function,
            args,
            is_distinct: false,
            ignores_nulls: false,
            filter: None,
            order: Vec::new(),
        }
    }

    pub fn count_rows() -> Self {
        Self::new(count_udaf(), vec![Ast::long(1)])
    }

    pub fn is_count(&self) -> bool {
        self.function == count_udaf()
    }

    pub fn operands(&self) -> impl Iterator<Item = &Ast> {
        let keys = self.order.iter().map(|key| &key.value);
        self.args.iter().chain(&self.filter).chain(keys)
    }

    pub fn null_treatment(&self) -> Option<NullTreatment> {
        self.ignores_nulls.then_some(NullTreatment::IgnoreNulls)
    }
}

#[derive(Clone, PartialEq)]
pub struct SortKey {
    pub value: Ast,
    pub is_ascending: bool,
    pub has_nulls_first: bool,
}

impl SortKey {
    pub fn ascending(value: Ast) -> Self {
        Self {
            value,
            is_ascending: true,
            has_nulls_first: true,
        }
    }

    pub fn descending(value: Ast) -> Self {
        Self {
            value,
            is_ascending: false,
            has_nulls_first: false,
        }
    }
}

#[derive(Clone)]
pub struct WindowSpecification {
    pub partition: Vec<Ast>,
    pub order: Vec<SortKey>,
    pub frame: WindowFrame,
}

pub enum WindowKind {
    Aggregate(AggregateCall),
    /// A function of the rows' positions.
    Positional {
        function: Arc<WindowUDF>,
        args: Vec<Ast>,
        ignores_nulls: bool,
    },
}

pub struct WindowCall {
    pub kind: WindowKind,
    pub window: WindowSpecification,
}

impl WindowSpecification {
    pub fn is_sliding(&self) -> bool {
        !self.frame.is_ever_expanding()
    }
}

impl WindowKind {
    pub fn args(&self) -> &[Ast] {
        match self {
            Self::Aggregate(call) => &call.args,
            Self::Positional { args, .. } => args,
        }
    }
}

impl WindowCall {
    pub fn operands(&self) -> Vec<&Ast> {
        let keys = self.window.order.iter().map(|key| &key.value);
        let args = self.kind.args().iter();
        args.chain(&self.window.partition).chain(keys).collect()
    }
}

/// Rows, of which each outer row sees those that satisfy the correlation.
#[derive(Clone)]
pub struct RowSubquery {
    pub rows: Stage,
    pub correlation: Vec<Ast>,
}

/// Aggregates of the rows that each outer row sees.
pub struct AggregateSubquery {
    pub rows: Stage,
    pub correlation: Vec<Ast>,
    pub calls: Vec<(AttributeId, Rc<AggregateCall>)>,
    /// The attributes before this one are the outer query's.
    pub first_own: AttributeId,
}
