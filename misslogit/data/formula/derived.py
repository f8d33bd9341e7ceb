"""Variables that are computed from others, by ``derived=`` or by an exact relation in the data."""

from dataclasses import dataclass

import numpy as np

from misslogit.arrays import Array
from misslogit.data.formula.design import Derivation, Design
from misslogit.data.formula.factors import (
    Evaluator,
    is_rowwise,
    not_rowwise,
    observed_rows,
    undefined_error,
)
from misslogit.data.formula.outcome import computed_column
from misslogit.data.formula.resolving import Expression
from misslogit.data.formula.scope import Scope
from misslogit.data.reading.frames import Columns
from misslogit.data.reading.variables import Variable, is_missing
from misslogit.exceptions import DataError
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing

_ROUNDING = 0.1  # of an sd, by which a recorded value may differ from the computed one


@dataclass(frozen=True)
class Recipes:
    """The caller's ``derived=``."""

    expressions: dict[str, Expression]
    scope: Scope

    @property
    def names(self) -> list[str]:
        """The derived variables and all their sources."""
        return [name for target, e in self.expressions.items() for name in (*e.variables, target)]

    def with_columns(self, columns: Columns, na_values: object) -> Columns:
        """The table with any derived column that it lacks."""
        for name, expression in self.expressions.items():
            if name not in columns.positions or columns[name].isna().all():
                computed = computed_column(expression, columns, self.scope, na_values)
                columns = columns.with_column(name, computed.array)
        return columns

    def filled(self, columns: Columns, na_values: object) -> Columns:
        """The table with the gaps of the derived columns computed, as the model will have them."""
        for name, expression in self.expressions.items():
            if (gaps := is_missing(columns[name], name, na_values)).any():
                computed = computed_column(expression, columns, self.scope, na_values)
                cells = columns[name].astype(object).mask(gaps, computed.to_numpy(object))
                declared = getattr(columns[name].dtype, "categories", ())
                if len(declared) and cells.dropna().isin(declared).all():  # it may be ordered
                    cells = cells.astype(columns[name].dtype)
                columns = columns.with_column(name, cells.infer_objects().array)
        return columns

    def apply(
        self, variables: tuple[Variable, ...], values: Array
    ) -> tuple[tuple[Derivation, ...], list[Note]]:
        """Compute in place what can be, and say where the data disagree with a recipe."""
        names, notes = [variable.name for variable in variables], []
        rules = tuple(
            Derivation(names.index(name), e.code, tuple(map(names.index, e.variables)))
            for name, e in self.expressions.items()
        )
        for rule, (name, expression) in zip(rules, self.expressions.items(), strict=True):
            if not len(observed := observed_rows(values, rule.variables)):
                raise DataError(
                    f"{name!r} is derived, but no row has all of {listing(expression.variables)}."
                )
            own = [variables[j] for j in rule.variables]
            evaluator = Evaluator.learn(expression.name, rule.code, own, observed, self.scope)
            if not is_rowwise(evaluator.array, observed):
                raise not_rowwise(expression.name)
            recorded = values[:, rule.target].copy()
            values[:, rule.target] = np.nan
            Design(variables, (), (), self.scope, values, (rule,)).derive(values, np.isnan(values))
            computed = values[:, rule.target]
            sources = values[:, rule.variables]
            undefined = ~np.isfinite(computed) & ~np.isnan(sources).any(axis=1) & np.isnan(recorded)
            if undefined.any():
                raise undefined_error(name, own, sources, undefined, "row(s)")
            slack = 0 if variables[rule.target].categorical else _ROUNDING * np.nanstd(recorded)
            if count := int(np.sum(np.abs(computed - recorded) > slack)):
                text = (
                    f"{name!r} differs from {expression.name} in {count:,} row(s). Its recorded "
                    "values were kept and its missing ones computed, so check the units in "
                    "derived=."
                )
                notes.append(Note(text, "derived-differs"))
            if count := int(np.sum(np.isnan(computed) & ~np.isnan(recorded))):
                text = (
                    f"{name!r} is recorded in {count:,} row(s) that lack one of its sources. It "
                    "was kept, and the sources were imputed without regard to it."
                )
                notes.append(Note(text, "derived-kept"))
            values[:, rule.target] = np.where(np.isnan(recorded), computed, recorded)
        return rules, notes
