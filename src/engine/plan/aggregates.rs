//! The aggregate functions, over groups and over windows.
//!
//! Each is a recipe: our expressions before and after one or two of DataFusion's aggregates, used
//! only on the types for which those give Spark's results.

use std::rc::Rc;
use std::sync::Arc;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION, DataType as ArrowType};
use datafusion::functions_aggregate::{
    array_agg::array_agg_udaf,
    average::avg_udaf,
    bit_and_or_xor::{bit_and_udaf, bit_or_udaf, bit_xor_udaf},
    count::count_udaf,
    covariance::{covar_pop_udaf, covar_samp_udaf},
    first_last::{first_value_udaf, last_value_udaf},
    min_max::{max_udaf, min_udaf},
    sum::sum_udaf,
    variance::{var_pop_udaf, var_samp_udaf},
};
use datafusion::functions_window::nth_value::{first_value_udwf, last_value_udwf};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{AggregateUDF, Expr, cast};

use super::calls::CallSyntax;
use super::derivations::{AggregateCall, Derivation, SortKey, WindowKind, WindowSpecification};
use super::names::{ClauseScope, Precedence};
use super::stage::Stage;
use super::{BlockId, Planner};
use crate::error::{Result, bail};
use crate::expr::arithmetic::Arithmetic;
use crate::expr::compare::Comparison;
use crate::expr::for_queries as internal;
use crate::expr::parse::{Ast, Syntax};
use crate::protocol::schema::DataType;

/// The digits that Spark adds to a decimal for its sum, and to both its parts for its average.
const SUM_DIGITS: u8 = 10;
const AVERAGE_DIGITS: u8 = 4;
/// Holds any long.
const LONG_DECIMAL: DataType = DataType::Decimal(20, 0);

const PERCENTILES: [&str; 2] = ["percentile_cont", "percentile_disc"];
const PICKS: [&str; 5] = ["first", "first_value", "any_value", "last", "last_value"];
const LISTS: [&str; 4] = ["collect_list", "array_agg", "listagg", "string_agg"];
const OTHERS: &[&str] = &[
    "count",
    "count_if",
    "approx_count_distinct",
    "sum",
    "try_sum",
    "avg",
    "mean",
    "min",
    "max",
    "min_by",
    "max_by",
    "bool_and",
    "every",
    "bool_or",
    "some",
    "any",
    "bit_and",
    "bit_or",
    "bit_xor",
    "variance",
    "var_samp",
    "var_pop",
    "std",
    "stddev",
    "stddev_samp",
    "stddev_pop",
    "corr",
    "covar_samp",
    "covar_pop",
    "collect_set",
    "median",
    "mode",
    "percentile",
    "percentile_approx",
    "approx_percentile",
];

pub fn is_aggregate(name: &str) -> bool {
    [&PERCENTILES[..], &PICKS, &LISTS, OTHERS]
        .iter()
        .any(|names| names.contains(&name))
}

/// The rows that an aggregate is of.
enum AggregatedRows {
    Group(BlockId),
    Window(Box<WindowSpecification>),
}

/// Follows the recipe for one call.
struct Recipe<'p, 'e> {
    planner: &'p mut Planner<'e>,
    rows: AggregatedRows,
    is_distinct: bool,
    filter: Option<Ast>,
    order: Vec<SortKey>,
}

impl Planner<'_> {
    pub(super) fn aggregate_function(
        &mut self,
        call: &CallSyntax<'_>,
        scope: &ClauseScope<'_>,
    ) -> Result<Ast> {
        let name = call.name.as_str();
        let mut inner = ClauseScope {
            clause: "an aggregate",
            windows: None,
            ..*scope
        };
        let rows = match (call.over, scope.aggregates) {
            (Some(_), _) if call.is_distinct || call.filter.is_some() => {
                bail!(Unsupported, "a window takes neither DISTINCT nor FILTER")
            }
            (Some(over), _) => {
                AggregatedRows::Window(Box::new(self.window_specification(over, scope)?))
            }
            (None, Some(block)) => {
                inner.aggregates = None;
                inner.precedence = Precedence::Column;
                AggregatedRows::Group(block)
            }
            (None, None) => bail!(
                InvalidInput,
                "an aggregate cannot stand in {}",
                scope.clause
            ),
        };
        if call.has_star && (name != "count" || call.is_distinct) {
            bail!(InvalidInput, "only count, without DISTINCT, takes *");
        }
        if call.ignores_nulls.is_some() && !PICKS.contains(&name) {
            bail!(
                InvalidInput,
                "it takes neither IGNORE NULLS nor RESPECT NULLS"
            );
        }
        if !call.order.is_empty() && ![&PERCENTILES[..], &PICKS, &LISTS].concat().contains(&name) {
            bail!(InvalidInput, "it takes no ORDER BY");
        }

        let mut args = self.expressions(call.args.iter().copied(), &inner)?;
        if call.has_star {
            args.push(Ast::long(1));
        }
        args.extend(call.ignores_nulls.map(Ast::boolean));
        let mut filters: Vec<_> = scope.aggregate_filter.cloned().into_iter().collect();
        if let Some(filter) = call.filter {
            filters.push(self.condition(filter, &inner)?);
        }
        let mut recipe = Recipe {
            rows,
            is_distinct: call.is_distinct,
            filter: (!filters.is_empty()).then(|| Ast::new(Syntax::And, filters)),
            order: self.sort_keys(call.order, &inner)?,
            planner: self,
        };
        recipe.follow(name, &args)
    }

    /// The attribute that holds `call` for each group of the SELECT `block`.
    pub(super) fn add_aggregate(
        &mut self,
        block: BlockId,
        call: AggregateCall,
        result: DataType,
    ) -> Ast {
        for &(other_block, id) in &self.aggregates {
            if other_block == block
                && matches!(&self.attribute(id).derivation, Some(Derivation::Aggregate(other)) if **other == call)
            {
                return self.read(id);
            }
        }
        let id = self.add_computed(call.function.name(), result, &call.args);
        self.aggregates.push((block, id));
        self.derive_by(id, Derivation::Aggregate(Rc::new(call)))
    }

    pub(super) fn lower_aggregate(
        &mut self,
        stage: &mut Stage,
        call: &AggregateCall,
    ) -> Result<Expr> {
        let args = self.aggregate_arguments(stage, call)?;
        let filter = self.arguments(stage, call.filter.as_slice())?.pop();
        let order = self.lower_sort_keys(stage, &call.order)?;
        Ok(Expr::AggregateFunction(AggregateFunction::new_udf(
            call.function.clone(),
            args,
            call.is_distinct,
            filter.map(Box::new),
            order,
            call.null_treatment(),
        )))
    }

    /// DataFusion's sums wrap, so a decimal that leaves no room is summed in 256 bits.
    pub(super) fn aggregate_arguments(
        &mut self,
        stage: &mut Stage,
        call: &AggregateCall,
    ) -> Result<Vec<Expr>> {
        let mut args = self.arguments(stage, &call.args)?;
        if call.function == sum_udaf()
            && let DataType::Decimal(precision, scale) = self.type_of(&call.args[0])?
            && precision + SUM_DIGITS > DECIMAL128_MAX_PRECISION
        {
            let wide = ArrowType::Decimal256(DECIMAL256_MAX_PRECISION - SUM_DIGITS, scale as i8);
            args = vec![cast(args.remove(0), wide)];
        }
        Ok(args)
    }
}

impl Recipe<'_, '_> {
    fn follow(&mut self, name: &str, args: &[Ast]) -> Result<Ast> {
        match (name, args) {
            ("count", [_, ..]) => self.count(args),
            ("approx_count_distinct", [value] | [value, _]) => {
                self.is_distinct = true;
                self.count(std::slice::from_ref(value))
            }
            ("count_if", [test]) => {
                let test = self.boolean(test)?;
                self.count(&[Ast::when(test, Ast::long(1), Ast::null())])
            }
            ("sum", [value]) => self.sum(value, Ast::cast_to),
            ("try_sum", [value]) if !self.is_decimal(value)? => self.sum(value, Ast::try_cast_to),
            ("avg" | "mean", [value]) => self.average(value),
            ("min", [value]) => self.extreme(min_udaf(), value),
            ("max", [value]) => self.extreme(max_udaf(), value),
            ("min_by", [value, key]) => self.value_at_first(value, SortKey::ascending(key.clone())),
            ("max_by", [value, key]) => {
                self.value_at_first(value, SortKey::descending(key.clone()))
            }
            ("bool_and" | "every", [test]) => self.extreme(min_udaf(), &self.boolean(test)?),
            ("bool_or" | "some" | "any", [test]) => self.extreme(max_udaf(), &self.boolean(test)?),
            ("bit_and", [value]) => self.bits(bit_and_udaf(), value),
            ("bit_or", [value]) => self.bits(bit_or_udaf(), value),
            ("bit_xor", [value]) => self.bits(bit_xor_udaf(), value),
            (_, [value]) if PICKS.contains(&name) => self.pick(name, value, None),
            (_, [value, ignores_nulls]) if PICKS.contains(&name) => {
                self.pick(name, value, Some(ignores_nulls))
            }
            ("variance" | "var_samp", [value]) => self.variance(var_samp_udaf(), value),
            ("var_pop", [value]) => self.variance(var_pop_udaf(), value),
            ("std" | "stddev" | "stddev_samp", [_]) => {
                Ok(Ast::call("sqrt", [self.follow("var_samp", args)?]))
            }
            ("stddev_pop", [_]) => Ok(Ast::call("sqrt", [self.follow("var_pop", args)?])),
            ("corr", [x, y]) => self.correlation(x, y),
            ("covar_samp", [x, y]) => self.of_pairs(covar_samp_udaf(), x, y),
            ("covar_pop", [x, y]) => self.of_pairs(covar_pop_udaf(), x, y),
            ("collect_list" | "array_agg", [value]) => self.collect(value),
            ("collect_set", [value]) => {
                let key = self.planner.key(value.clone(), "it")?;
                self.is_distinct = matches!(self.rows, AggregatedRows::Group(_));
                Ok(Ast::call("array_distinct", [self.collect(&key)?]))
            }
            ("listagg" | "string_agg", [value]) => self.concatenate(value, Ast::string("")),
            ("listagg" | "string_agg", [value, separator]) => {
                let separator =
                    self.planner
                        .constant(separator, &DataType::String, "the separator")?;
                let separator = separator.as_text().unwrap_or_default();
                self.concatenate(value, Ast::string(separator))
            }
            ("mode", [value]) => {
                let key = self.planner.key(value.clone(), "it")?;
                let values = self.collect(&key)?;
                Ok(Ast::call(internal::MODE, [self.null_like(value)?, values]))
            }
            ("median", [value]) => self.percentile(value, &Ast::double(0.5)),
            ("percentile", [value, fraction]) => self.percentile(value, fraction),
            (
                "percentile_approx" | "approx_percentile",
                [value, fraction] | [value, fraction, _],
            ) => self.value_at_rank(value, fraction),
            ("percentile_cont" | "percentile_disc", [fraction]) => {
                self.within_group(name, fraction)
            }
            _ => bail!(
                InvalidInput,
                "it cannot take these {} arguments",
                args.len()
            ),
        }
    }

    /// One of DataFusion's aggregates, with the call's DISTINCT and FILTER.
    fn call(
        &mut self,
        function: Arc<AggregateUDF>,
        args: Vec<Ast>,
        result: DataType,
    ) -> Result<Ast> {
        let mut call = AggregateCall::new(function, args);
        call.is_distinct = self.is_distinct;
        self.add(call, result)
    }

    fn add(&mut self, mut call: AggregateCall, result: DataType) -> Result<Ast> {
        if let Some(filter) = &self.filter {
            // DataFusion evaluates the arguments for all rows, and those left out must not fail.
            for arg in &mut call.args {
                if !arg.args.is_empty() {
                    *arg = Ast::when(filter.clone(), arg.clone(), Ast::null());
                }
            }
            let terms = [filter.clone()].into_iter().chain(call.filter);
            call.filter = Some(Ast::new(Syntax::And, terms.collect()));
        }
        if call.is_distinct {
            for arg in &mut call.args {
                *arg = self.planner.key(arg.clone(), "DISTINCT")?;
            }
        }
        match &self.rows {
            AggregatedRows::Group(block) => Ok(self.planner.add_aggregate(*block, call, result)),
            AggregatedRows::Window(_) if !call.order.is_empty() || call.is_distinct => {
                bail!(Unsupported, "it is not supported over a window")
            }
            AggregatedRows::Window(window) => {
                Ok(self
                    .planner
                    .add_window_call(WindowKind::Aggregate(call), window, result))
            }
        }
    }

    /// Whether rows leave the window as it moves. DataFusion then subtracts them, which floats do
    /// not survive.
    fn is_sliding(&self) -> bool {
        matches!(&self.rows, AggregatedRows::Window(window) if window.is_sliding())
    }

    fn is_decimal(&self, value: &Ast) -> Result<bool> {
        Ok(matches!(
            self.planner.type_of(value)?,
            DataType::Decimal(..)
        ))
    }

    fn null_like(&self, value: &Ast) -> Result<Ast> {
        Ok(Ast::null().cast_to(self.planner.type_of(value)?))
    }

    fn boolean(&self, test: &Ast) -> Result<Ast> {
        match self.planner.type_of(test)? {
            DataType::Boolean | DataType::Void | DataType::String => {
                self.planner.cast(test.clone(), &DataType::Boolean)
            }
            other => bail!(InvalidInput, "it takes a condition, not a {other}"),
        }
    }

    fn double(&self, value: &Ast) -> Result<Ast> {
        let data_type = self.planner.type_of(value)?;
        if !data_type.is_numeric() && !matches!(data_type, DataType::String | DataType::Void) {
            bail!(InvalidInput, "it takes a number, not a {data_type}");
        }
        self.planner.cast(value.clone(), &DataType::Double)
    }

    /// The rows in which none of `values` is NULL.
    fn count(&mut self, values: &[Ast]) -> Result<Ast> {
        let counted = match values {
            [value] if self.planner.type_of(value)? != DataType::Void => value.clone(),
            _ => {
                let nulls = values.iter().cloned().map(Ast::is_null).collect();
                Ast::when(Ast::new(Syntax::Or, nulls), Ast::null(), Ast::tuple(values))
            }
        };
        self.call(count_udaf(), vec![counted], DataType::Long)
    }

    /// `narrow` makes a long of the exact sum of longs.
    fn sum(&mut self, value: &Ast, narrow: fn(Ast, DataType) -> Ast) -> Result<Ast> {
        match self.planner.type_of(value)? {
            DataType::Decimal(precision, scale) => {
                let precision = (precision + SUM_DIGITS).min(DECIMAL128_MAX_PRECISION);
                self.call(
                    sum_udaf(),
                    vec![value.clone()],
                    DataType::Decimal(precision, scale),
                )
            }
            DataType::Long => {
                let exact = self.sum(&value.clone().cast_to(LONG_DECIMAL), narrow)?;
                Ok(narrow(exact, DataType::Long))
            }
            narrower if narrower.is_integer() => {
                let long = value.clone().cast_to(DataType::Long);
                self.call(sum_udaf(), vec![long], DataType::Long)
            }
            _ if self.is_sliding() => Ok(Ast::call(
                internal::SUM,
                [self.collect(&self.double(value)?)?],
            )),
            _ => self.call(sum_udaf(), vec![self.double(value)?], DataType::Double),
        }
    }

    fn average(&mut self, value: &Ast) -> Result<Ast> {
        if let DataType::Decimal(precision, scale) = self.planner.type_of(value)? {
            let widen = |digits: u8| (digits + AVERAGE_DIGITS).min(DECIMAL128_MAX_PRECISION);
            let result = Ast::null().cast_to(DataType::Decimal(widen(precision), widen(scale)));
            let sum = self.sum(value, Ast::cast_to)?;
            let count = self
                .count(std::slice::from_ref(value))?
                .cast_to(LONG_DECIMAL);
            return Ok(Ast::call(internal::QUOTIENT, [result, sum, count]));
        }
        let value = self.double(value)?;
        if self.is_sliding() {
            let sum = self.sum(&value, Ast::cast_to)?;
            return Ok(sum.arithmetic(Arithmetic::Divide, self.count(&[value])?));
        }
        self.call(avg_udaf(), vec![value], DataType::Double)
    }

    /// `function` is DataFusion's minimum or maximum.
    fn extreme(&mut self, function: Arc<AggregateUDF>, value: &Ast) -> Result<Ast> {
        let data_type = self.planner.type_of(value)?;
        let key = self.planner.key(value.clone(), "it")?;
        if data_type.is_float() {
            // DataFusion does not put NaN last.
            let bits = Ast::call(internal::ORDERED_BITS, [value.clone()]);
            let extreme = self.add(AggregateCall::new(function, vec![bits]), DataType::Long)?;
            Ok(Ast::call(internal::FLOAT_OF_BITS, [extreme]).cast_to(data_type))
        } else if data_type.is_primitive() {
            self.add(AggregateCall::new(function, vec![key]), data_type)
        } else if data_type == DataType::Void {
            self.extreme(function, &key.cast_to(DataType::Long))
                .map(|null| null.cast_to(DataType::Void))
        } else if function == min_udaf() {
            self.value_at_first(value, SortKey::ascending(value.clone()))
        } else {
            self.value_at_first(value, SortKey::descending(value.clone()))
        }
    }

    /// `value` in the first row by `key`, of those whose key is not NULL.
    fn value_at_first(&mut self, value: &Ast, mut key: SortKey) -> Result<Ast> {
        let mut call = AggregateCall::new(first_value_udaf(), vec![value.clone()]);
        call.filter = Some(key.value.clone().is_null().negated());
        key.value = self.planner.key(key.value, "it")?;
        call.order = vec![key];
        self.add(call, self.planner.type_of(value)?)
    }

    fn bits(&mut self, function: Arc<AggregateUDF>, value: &Ast) -> Result<Ast> {
        let data_type = self.planner.type_of(value)?;
        if !data_type.is_integer() {
            bail!(InvalidInput, "it takes an integer, not a {data_type}");
        }
        self.refuse_sliding()?;
        self.call(function, vec![value.clone()], data_type)
    }

    fn refuse_sliding(&self) -> Result<()> {
        if self.is_sliding() {
            bail!(Unsupported, "its window must start at UNBOUNDED PRECEDING");
        }
        Ok(())
    }

    /// The first or last value.
    fn pick(&mut self, name: &str, value: &Ast, ignores_nulls: Option<&Ast>) -> Result<Ast> {
        let is_last = name.starts_with("last");
        let result = self.planner.type_of(value)?;
        let function = if is_last {
            last_value_udaf()
        } else {
            first_value_udaf()
        };
        let mut call = AggregateCall::new(function, vec![value.clone()]);
        call.order = std::mem::take(&mut self.order);
        if let Some(flag) = ignores_nulls {
            let flag = self
                .planner
                .constant(flag, &DataType::Boolean, "its second argument")?;
            call.ignores_nulls = flag.is_true();
        }
        match &self.rows {
            AggregatedRows::Window(window) if call.order.is_empty() => {
                let kind = WindowKind::Positional {
                    function: if is_last {
                        last_value_udwf()
                    } else {
                        first_value_udwf()
                    },
                    args: call.args,
                    ignores_nulls: call.ignores_nulls,
                };
                Ok(self.planner.add_window_call(kind, window, result))
            }
            _ => self.add(call, result),
        }
    }

    fn variance(&mut self, function: Arc<AggregateUDF>, value: &Ast) -> Result<Ast> {
        let value = self.double(value)?;
        if self.is_sliding() || self.is_distinct {
            let lost_degrees = Ast::long((function == var_samp_udaf()).into());
            return Ok(Ast::call(
                internal::VARIANCE,
                [self.collect(&value)?, lost_degrees],
            ));
        }
        self.moment(function, vec![value])
    }

    /// A variance or covariance. DataFusion's of one row is 0, even if that is NaN or infinite.
    fn moment(&mut self, function: Arc<AggregateUDF>, values: Vec<Ast>) -> Result<Ast> {
        let mut zero = Ast::double(0.0);
        for value in &values {
            zero = zero.arithmetic(Arithmetic::Multiply, value.clone());
        }
        let zero_or_nan = self.call(sum_udaf(), vec![zero], DataType::Double)?;
        let moment = self.call(function, values, DataType::Double)?;
        Ok(moment.arithmetic(Arithmetic::Add, zero_or_nan))
    }

    fn correlation(&mut self, x: &Ast, y: &Ast) -> Result<Ast> {
        let covariance = self.of_pairs(covar_pop_udaf(), x, y)?;
        let paired = |value: &Ast, other: &Ast| {
            Ast::when(other.clone().is_null(), Ast::null(), value.clone())
        };
        let x_variance = self.variance(var_pop_udaf(), &paired(x, y))?;
        let y_variance = self.variance(var_pop_udaf(), &paired(y, x))?;
        let spread = Ast::call(
            "sqrt",
            [x_variance.arithmetic(Arithmetic::Multiply, y_variance)],
        );
        let has_several = self
            .count(&[x.clone(), y.clone()])?
            .compare(Comparison::Gt, Ast::long(1));
        Ok(Ast::when(
            has_several,
            covariance.arithmetic(Arithmetic::Divide, spread),
            Ast::null(),
        ))
    }

    fn of_pairs(&mut self, function: Arc<AggregateUDF>, x: &Ast, y: &Ast) -> Result<Ast> {
        self.refuse_sliding()?;
        if self.is_distinct {
            bail!(Unsupported, "it takes no DISTINCT");
        }
        self.moment(function, vec![self.double(x)?, self.double(y)?])
    }

    /// An array of the values that are not NULL.
    fn collect(&mut self, value: &Ast) -> Result<Ast> {
        let result = DataType::array(self.planner.type_of(value)?);
        let mut call = AggregateCall::new(array_agg_udaf(), vec![value.clone()]);
        call.is_distinct = self.is_distinct;
        call.ignores_nulls = true;
        call.order = std::mem::take(&mut self.order);
        let empty = Ast::call("array", []).cast_to(result.clone());
        Ok(Ast::call("coalesce", [self.add(call, result)?, empty]))
    }

    fn concatenate(&mut self, value: &Ast, separator: Ast) -> Result<Ast> {
        let texts = self.collect(&self.planner.cast(value.clone(), &DataType::String)?)?;
        let is_empty = Ast::call("size", [texts.clone()]).compare(Comparison::Eq, Ast::long(0));
        let joined = Ast::call("array_join", [texts, separator]);
        Ok(Ast::when(is_empty, Ast::null(), joined))
    }

    /// Interpolates between the two nearest values.
    fn percentile(&mut self, value: &Ast, fractions: &Ast) -> Result<Ast> {
        let values = self.collect(&self.double(value)?)?;
        self.for_fractions(fractions, |fraction| {
            Ast::call(internal::PERCENTILE, [values.clone(), fraction])
        })
    }

    /// The least value that has the fraction of the values at or below it.
    fn value_at_rank(&mut self, value: &Ast, fractions: &Ast) -> Result<Ast> {
        let data_type = self.planner.type_of(value)?;
        let value = if data_type.is_numeric() || data_type.is_temporal() {
            value.clone()
        } else {
            self.double(value)?
        };
        let values = self.collect(&value)?;
        let result = self.null_like(&value)?;
        self.for_fractions(fractions, |fraction| {
            Ast::call(
                internal::VALUE_AT_RANK,
                [result.clone(), values.clone(), fraction],
            )
        })
    }

    fn within_group(&mut self, name: &str, fraction: &Ast) -> Result<Ast> {
        let Ok([key]) = <[_; 1]>::try_from(std::mem::take(&mut self.order)) else {
            bail!(InvalidInput, "it needs WITHIN GROUP (ORDER BY value)");
        };
        // The values in descending order are their negatives in ascending order.
        let orient = |value: Ast| {
            if key.is_ascending {
                value
            } else {
                Ast::long(0).arithmetic(Arithmetic::Subtract, value)
            }
        };
        let value = orient(self.double(&key.value)?);
        Ok(orient(match name {
            "percentile_cont" => self.percentile(&value, fraction)?,
            _ => self.value_at_rank(&value, fraction)?,
        }))
    }

    /// `result` for a fraction, or an array of them for an array of fractions.
    fn for_fractions(&self, fractions: &Ast, result: impl Fn(Ast) -> Ast) -> Result<Ast> {
        let one = |fraction: &Ast| {
            let constant = self
                .planner
                .constant(fraction, &DataType::Double, "a percentage")?;
            Ok(result(Ast::literal(constant)))
        };
        if fractions.syntax != Syntax::Call("array".into()) {
            return one(fractions);
        }
        let Some(first) = fractions.args.first() else {
            bail!(InvalidInput, "it needs at least one percentage");
        };
        let all = fractions.args.iter().map(one).collect::<Result<Vec<_>>>()?;
        Ok(Ast::when(
            one(first)?.is_null(),
            Ast::null(),
            Ast::call("array", all),
        ))
    }
}
