//! Windows: their partitions, order and frames, and the functions that only they have.

use std::rc::Rc;

use datafusion::common::ScalarValue;
use datafusion::functions_window::cume_dist::cume_dist_udwf;
use datafusion::functions_window::lead_lag::{lag_udwf, lead_udwf};
use datafusion::functions_window::nth_value::nth_value_udwf;
use datafusion::functions_window::ntile::ntile_udwf;
use datafusion::functions_window::rank::{dense_rank_udwf, percent_rank_udwf, rank_udwf};
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::expr::{NullTreatment, WindowFunction};
use datafusion::logical_expr::{Expr, WindowFrame, WindowFrameBound, WindowFrameUnits};
use sqlparser::ast::{self as sql, Ident, NamedWindowDefinition, NamedWindowExpr, WindowType};

use super::attribute_id::AttributeId;
use super::calls::CallSyntax;
use super::derivations::{Derivation, SortKey, WindowCall, WindowKind, WindowSpecification};
use super::names::ClauseScope;
use super::stage::Stage;
use super::{Planner, unsupported};
use crate::engine::error::from_datafusion;
use crate::error::{Result, bail};
use crate::expr::bound::BoundExpr;
use crate::expr::parse::{Ast, Syntax};
use crate::protocol::datetime::MICROS_PER_DAY;
use crate::protocol::schema::{DataType, same_name};

const WINDOW_FUNCTIONS: [&str; 9] = [
    "row_number",
    "rank",
    "dense_rank",
    "percent_rank",
    "cume_dist",
    "ntile",
    "lag",
    "lead",
    "nth_value",
];

pub fn is_window_function(name: &str) -> bool {
    WINDOW_FUNCTIONS.contains(&name)
}

fn find_window<'a>(
    name: &Ident,
    definitions: &'a [NamedWindowDefinition],
) -> Result<&'a sql::WindowSpec> {
    let has_name = |it: &NamedWindowDefinition| same_name(&it.0.value, &name.value);
    let Some(index) = definitions.iter().position(has_name) else {
        bail!(InvalidInput, "there is no window `{}`", name.value);
    };
    match &definitions[index].1 {
        NamedWindowExpr::WindowSpec(specification) => Ok(specification),
        NamedWindowExpr::NamedWindow(other) => find_window(other, &definitions[..index]),
    }
}

impl Planner<'_> {
    pub(super) fn window_specification(
        &mut self,
        over: &WindowType,
        scope: &ClauseScope<'_>,
    ) -> Result<WindowSpecification> {
        let Some(definitions) = scope.windows else {
            bail!(
                InvalidInput,
                "a window function cannot stand in {}",
                scope.clause
            );
        };
        let specification = match over {
            WindowType::WindowSpec(specification) => specification,
            WindowType::NamedWindow(name) => find_window(name, definitions)?,
        };
        let sql::WindowSpec {
            window_name,
            partition_by,
            order_by,
            window_frame,
        } = specification;
        if let Some(name) = window_name {
            if !partition_by.is_empty() || !order_by.is_empty() || window_frame.is_some() {
                return unsupported(specification);
            }
            // Without the definition itself, so that it cannot refer to itself.
            let base = WindowType::WindowSpec(find_window(name, definitions)?.clone());
            let scope = ClauseScope {
                windows: Some(&[]),
                ..*scope
            };
            return self.window_specification(&base, &scope);
        }
        let inner = ClauseScope {
            clause: "a window",
            windows: None,
            ..*scope
        };
        let mut partition = Vec::new();
        for value in self.expressions(partition_by, &inner)? {
            partition.push(self.key(value, "PARTITION BY")?);
        }
        let mut order = self.sort_keys(order_by, &inner)?;
        let frame = match window_frame {
            Some(frame) => self.frame(frame, &mut order)?,
            None if order.is_empty() => WindowFrame::new(None),
            None => {
                let is_strict_order = false;
                WindowFrame::new(Some(is_strict_order))
            }
        };
        Ok(WindowSpecification {
            partition,
            order,
            frame,
        })
    }

    /// For a RANGE with a distance, the key of `order` becomes a number.
    fn frame(&mut self, frame: &sql::WindowFrame, order: &mut [SortKey]) -> Result<WindowFrame> {
        let sql::WindowFrame {
            units,
            start_bound,
            end_bound,
        } = frame;
        let units = match units {
            sql::WindowFrameUnits::Rows => WindowFrameUnits::Rows,
            sql::WindowFrameUnits::Range => WindowFrameUnits::Range,
            sql::WindowFrameUnits::Groups => return unsupported(units),
        };
        let end_bound = end_bound
            .as_ref()
            .unwrap_or(&sql::WindowFrameBound::CurrentRow);
        if matches!(start_bound, sql::WindowFrameBound::Following(None))
            || matches!(end_bound, sql::WindowFrameBound::Preceding(None))
        {
            bail!(InvalidInput, "a frame cannot start after it ends");
        }
        let keys = order.to_vec();
        let mut convert = |bound: &sql::WindowFrameBound| {
            let (distance, direction): (_, fn(_) -> _) = match bound {
                sql::WindowFrameBound::CurrentRow => return Ok(WindowFrameBound::CurrentRow),
                sql::WindowFrameBound::Preceding(it) => (it, WindowFrameBound::Preceding),
                sql::WindowFrameBound::Following(it) => (it, WindowFrameBound::Following),
            };
            let Some(distance) = distance else {
                return Ok(direction(ScalarValue::UInt64(None)));
            };
            let scope = ClauseScope::new("a frame", &[], None);
            let distance = self.unchecked_expression(distance, &scope)?;
            if units == WindowFrameUnits::Rows {
                let Ok(count) = self
                    .integer_constant(&distance, "a frame's bound")?
                    .try_into()
                else {
                    bail!(Unsupported, "a frame's bound must not be negative");
                };
                return Ok(direction(ScalarValue::UInt64(Some(count))));
            }
            let [key] = keys.as_slice() else {
                bail!(
                    InvalidInput,
                    "a RANGE with a distance needs one key in ORDER BY"
                );
            };
            let (number, distance) = self.range_distance(&key.value, &distance)?;
            order[0].value = number;
            Ok(direction(distance))
        };
        let start = convert(start_bound)?;
        Ok(WindowFrame::new_bounds(units, start, convert(end_bound)?))
    }

    /// The key as a number, and the distance in the same type.
    fn range_distance(&self, key: &Ast, distance: &Ast) -> Result<(Ast, ScalarValue)> {
        let key_type = self.type_of(key)?;
        let number = if key_type.is_temporal() {
            if key_type == DataType::Timestamp && !self.environment.time_zone.is_fixed() {
                bail!(
                    Unsupported,
                    "a RANGE of timestamps needs a time zone with a fixed offset"
                );
            }
            let wall_clock = key.clone().cast_to(DataType::TimestampNtz);
            Ast::call(crate::expr::for_queries::WALL_CLOCK_MICROS, [wall_clock])
        } else if key_type.is_integer() {
            key.clone().cast_to(DataType::Long)
        } else if key_type.is_numeric() {
            key.clone()
        } else {
            bail!(
                InvalidInput,
                "a RANGE with a distance cannot be of a {key_type}"
            );
        };
        let what = "a frame's bound";
        let distance = match &distance.syntax {
            Syntax::Interval(interval) if key_type.is_temporal() && interval.months == 0 => {
                BoundExpr::long(interval.micros)
            }
            Syntax::Interval(_) => bail!(Unsupported, "{what} cannot be this INTERVAL"),
            _ if key_type == DataType::Date => BoundExpr::long(
                self.integer_constant(distance, what)?
                    .saturating_mul(MICROS_PER_DAY),
            ),
            _ if key_type.is_temporal() => bail!(InvalidInput, "{what} must be an INTERVAL"),
            _ => self.constant(distance, &self.type_of(&number)?, what)?,
        };
        match self.lower(&Ast::literal(distance))? {
            Expr::Literal(value, _) if !value.is_null() && !value.to_string().starts_with('-') => {
                Ok((number, value))
            }
            _ => bail!(Unsupported, "{what} must not be negative or NULL"),
        }
    }

    pub(super) fn window_function(
        &mut self,
        call: &CallSyntax<'_>,
        scope: &ClauseScope<'_>,
    ) -> Result<Ast> {
        let Some(over) = call.over else {
            bail!(InvalidInput, "it needs OVER");
        };
        let name = call.name.as_str();
        let reads_values = matches!(name, "lag" | "lead" | "nth_value");
        if call.has_star
            || call.is_distinct
            || call.filter.is_some()
            || !call.order.is_empty()
            || (call.ignores_nulls.is_some() && !reads_values)
        {
            bail!(InvalidInput, "it takes only arguments and OVER");
        }
        let window = self.window_specification(over, scope)?;
        if window.order.is_empty() {
            bail!(InvalidInput, "its window needs ORDER BY");
        }
        let inner = ClauseScope {
            clause: "a window function",
            windows: None,
            ..*scope
        };
        let args = self.expressions(call.args.iter().copied(), &inner)?;
        let ignores_nulls = call.ignores_nulls == Some(true);
        let (function, args, result) = match (name, args.as_slice()) {
            ("row_number", []) => (row_number_udwf(), args, DataType::Integer),
            ("rank", []) => (rank_udwf(), args, DataType::Integer),
            ("dense_rank", []) => (dense_rank_udwf(), args, DataType::Integer),
            ("percent_rank", []) => (percent_rank_udwf(), args, DataType::Double),
            ("cume_dist", []) => (cume_dist_udwf(), args, DataType::Double),
            ("ntile", [count]) => (ntile_udwf(), vec![self.positive(count)?], DataType::Integer),
            ("nth_value", [value, position]) => {
                let args = vec![value.clone(), self.positive(position)?];
                (nth_value_udwf(), args, self.type_of(value)?)
            }
            ("lag" | "lead", [value, rest @ ..]) if rest.len() <= 2 => {
                return self.shifted(name, value, rest, &window, call.ignores_nulls);
            }
            _ => bail!(InvalidInput, "it cannot take {} arguments", args.len()),
        };
        let kind = WindowKind::Positional {
            function,
            args,
            ignores_nulls,
        };
        Ok(self.add_window_call(kind, &window, result))
    }

    fn positive(&self, number: &Ast) -> Result<Ast> {
        match self.integer_constant(number, "its number")? {
            number @ 1.. => Ok(Ast::long(number)),
            _ => bail!(InvalidInput, "its number must be positive"),
        }
    }

    /// `lag` or `lead`. `rest` may have the offset, and then the default.
    fn shifted(
        &mut self,
        name: &str,
        value: &Ast,
        rest: &[Ast],
        window: &WindowSpecification,
        ignores_nulls: Option<bool>,
    ) -> Result<Ast> {
        let offset = match rest.first() {
            Some(offset) => self.integer_constant(offset, "its offset")?,
            None => 1,
        };
        if i32::try_from(offset).is_err() {
            bail!(InvalidInput, "its offset must be an int");
        }
        if offset == 0 {
            return Ok(value.clone());
        }
        let looks_back = (name == "lag") == (offset > 0);
        let ignores_nulls = ignores_nulls == Some(true);
        let shift = |planner: &mut Self, value: Ast| -> Result<Ast> {
            let result = planner.type_of(&value)?;
            let kind = WindowKind::Positional {
                function: if looks_back { lag_udwf() } else { lead_udwf() },
                args: vec![value, Ast::long(offset.abs())],
                ignores_nulls,
            };
            Ok(planner.add_window_call(kind, window, result))
        };
        let shifted = shift(self, value.clone())?;
        let Some(default) = rest.get(1) else {
            return Ok(shifted);
        };
        // DataFusion takes only a constant default, and casts it by its own rules.
        let found = if ignores_nulls {
            shifted.clone()
        } else {
            shift(self, value.clone().is_null())?
        };
        let default = default.clone().cast_to(self.type_of(value)?);
        Ok(Ast::when(found.is_null(), default, shifted))
    }

    pub(super) fn add_window_call(
        &mut self,
        kind: WindowKind,
        window: &WindowSpecification,
        result: DataType,
    ) -> Ast {
        let id = self.add_computed("window", result, kind.args());
        let window = window.clone();
        self.derive_by(id, Derivation::Window(Rc::new(WindowCall { kind, window })))
    }

    /// Computes every window that `asts` need, which must be done before any row is added or
    /// dropped.
    pub(super) fn provide_windows<'a>(
        &mut self,
        stage: &mut Stage,
        asts: impl IntoIterator<Item = &'a Ast>,
    ) -> Result<()> {
        for id in self.windows_in(asts) {
            self.provide_attribute(stage, id)?;
        }
        Ok(())
    }

    /// The windows that `asts` need of their own SELECT.
    pub(super) fn windows_in<'a>(
        &self,
        asts: impl IntoIterator<Item = &'a Ast>,
    ) -> Vec<AttributeId> {
        let ids = self.dependencies(asts).into_iter();
        ids.filter(|&id| matches!(self.attribute(id).derivation, Some(Derivation::Window(_))))
            .collect()
    }

    pub(super) fn add_window(
        &mut self,
        stage: &mut Stage,
        id: AttributeId,
        call: &WindowCall,
    ) -> Result<()> {
        let mut function = match &call.kind {
            WindowKind::Aggregate(call) => {
                let args = self.aggregate_arguments(stage, call)?;
                let mut function = WindowFunction::new(call.function.clone(), args);
                function.params.null_treatment = call.null_treatment();
                function
            }
            WindowKind::Positional {
                function,
                args,
                ignores_nulls,
            } => {
                let mut function =
                    WindowFunction::new(function.clone(), self.arguments(stage, args)?);
                function.params.null_treatment =
                    ignores_nulls.then_some(NullTreatment::IgnoreNulls);
                function
            }
        };
        let parameters = &mut function.params;
        parameters.partition_by = self.arguments(stage, &call.window.partition)?;
        parameters.order_by = self.lower_sort_keys(stage, &call.window.order)?;
        parameters.window_frame = call.window.frame.clone();
        call.window
            .frame
            .regularize_order_bys(&mut parameters.order_by)
            .map_err(from_datafusion)?;
        let name = self.raw_name(id);
        stage.extend(|builder| builder.window([Expr::from(function).alias(&name)]))?;
        self.adopt(stage, &[(name, id)])
    }
}
