"""Results pooled over multiple imputations."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from misslogit._records import Array, record
from misslogit.imputation.chain import Chain
from misslogit.imputation.new_rows import RowSampler, over_outcomes
from misslogit.imputation.plan import Plan
from misslogit.numerics.glm import Penalty, Sandwich, fit_glm, log_likelihood
from misslogit.numerics.linear import row_variances
from misslogit.numerics.rubin import Rubin, d1, d3
from misslogit.results.coefficients import CoefficientResults
from misslogit.results.estimates import Estimates, HypothesisTest
from misslogit.results.nesting import check_comparable, embedding, refuse_penalised, shared_values
from misslogit.results.pooled import PooledView
from misslogit.results.single import covariance_remarks, penalty_remarks, penalty_rows
from misslogit.results.summary import Header

_DRAWS = 240  # for each incomplete row, over all chains
_MIN_CHAIN_DRAWS = 3
_INTERVAL_CHAIN_DRAWS = 64
_CHUNK_CELLS = 200_000


class _Frames(Sequence[pd.DataFrame]):
    """A list of frames, each built when it is asked for."""

    def __init__(self, count: int, build: Callable[[int], pd.DataFrame]) -> None:
        self._positions, self._build = range(count), build

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, position: Any) -> Any:
        chosen = self._positions[position]
        return [*map(self._build, chosen)] if isinstance(chosen, range) else self._build(chosen)

    def __repr__(self) -> str:
        return f"<{len(self)} completed data frames>"


@record("mice_results")
class MICEResults(CoefficientResults, PooledView):
    """The result of ``method="mice"``. Tests and intervals use Barnard–Rubin df.

    Attributes
    ----------
    cov_type : str
        The kind of covariance within each imputation.
    """

    cov_type: str
    _sandwich: Sandwich | None
    _penalty: Penalty
    _all_params: Array
    _all_covs: Array
    _df_complete: float
    _plan: Plan
    _chains: tuple[Chain, ...]

    @property
    def _rubin(self) -> Rubin:
        return self._pool(self._all_params, self._all_covs)

    def _pool(self, values: Array, covs: Array) -> Rubin:
        return Rubin.from_covariances(values, covs, self._df_complete)

    def _estimates(self) -> Estimates:
        errors = np.sqrt(np.diag(self._cov))
        return Estimates(self._regressors.labels, self._params, errors, self._rubin.df)

    def _completed(self, k: int) -> Array:
        return self._chains[k].complete(self._data.values)

    @property
    def imputations(self) -> Sequence[pd.DataFrame]:
        """The completed data sets: the model's columns, with their original dtypes and index."""
        return _Frames(len(self._chains), lambda k: self._data.frame(self._completed(k)))

    @property
    def traces(self) -> pd.DataFrame:
        """The mean and sd of the imputed values, by chain, iteration and variable.

        For a categorical they are those of the positions of its levels.
        """
        traces = np.array([chain.trace for chain in self._chains])
        names = self._data.design.names(self._data.incomplete)
        index = pd.MultiIndex.from_product(
            [range(len(traces)), range(1, traces.shape[1] + 1), names],
            names=["chain", "iteration", "variable"],
        )
        return pd.DataFrame(traces.reshape(-1, 2), index, ["mean", "sd"]).reset_index()

    def summary_frame(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """The coefficient table, with df, riv, lambda, fmi and the Monte Carlo error."""
        return self._with_pooling(super().summary_frame(alpha, exponentiate))

    def _printed_frame(self, alpha: float, exponentiate: bool) -> pd.DataFrame:
        return self._printed(self.summary_frame(alpha, exponentiate))

    def _contrasts(self, r: Array) -> tuple[Array, Array]:
        return np.nan_to_num(self._all_params) @ r.T, r @ np.nan_to_num(self._all_covs) @ r.T

    def _contrast(self, r: Array) -> tuple[Array, Array, Array]:
        effect, cov, _ = super()._contrast(r)
        return effect, cov, self._pool(*self._contrasts(r)).df

    def _wald(self, r: Array, q: Array) -> HypothesisTest:
        effects, covs = self._contrasts(r)
        statistic, df = d1(effects - q, covs, self._df_complete)
        return HypothesisTest("D1", statistic, len(r), df)

    def compare_lr_test(self, restricted: Any) -> HypothesisTest:
        """The pooled likelihood-ratio test D3 of a smaller model against this one.

        The smaller model is fitted again to this result's imputations. The statistic is an F.
        """
        check_comparable(self, restricted)
        refuse_penalised(bool(self._penalty) or self.cov_type != "nonrobust")
        y, link, small = self._data.y, self.model.link, restricted._data

        def designs(k: int) -> tuple[Array, Array]:
            completed = self._completed(k)
            values = shared_values(self._data, small, completed)
            x = self._regressors.matrix(completed, self._data.mask)
            return x, restricted._regressors.matrix(values, small.mask)

        def ratio(k: int, larger: Array, smaller: Array) -> float:
            x, x_small = designs(k)
            return 2 * (
                log_likelihood(x, y, larger, link) - log_likelihood(x_small, y, smaller, link)
            )

        x, x_small = designs(0)
        df = self._rank - embedding(self, x, restricted, x_small).shape[1]
        chains, aliased = range(len(self._chains)), np.isnan(restricted._params)
        fits = [fit_glm(designs(k)[1], y, link=link, drop=aliased).params for k in chains]
        at_own = np.array([ratio(k, self._all_params[k], fits[k]) for k in chains])
        at_pooled = np.array([ratio(k, self._params, np.mean(fits, axis=0)) for k in chains])
        statistic, df_denom = d3(at_own, at_pooled, df)
        return HypothesisTest("D3", statistic, df, df_denom)

    def _completed_fits(self) -> Iterable[tuple[Array, Array, Array]]:
        for k, (params, cov) in enumerate(zip(self._all_params, self._all_covs, strict=True)):
            yield self._regressors.matrix(self._completed(k), self._data.mask), params, cov

    def _combine(self, fits: list[tuple[Array, Array]]) -> tuple[Array, Array, Array]:
        rubin = self._pool(*map(np.array, zip(*fits, strict=True)))
        return rubin.mean, np.sqrt(rubin.total), rubin.df

    @cached_property
    def _sampler(self) -> RowSampler:
        return RowSampler(self._plan, self._chains, self._data.values, self._data.y)

    def _measure(self, k: int, completed: Array, mask: Array, *, gradient: bool) -> Array:
        """Chain k's probability for completed rows, and if asked its gradient in β."""
        x = self._regressors.matrix(completed, mask)
        eta = x @ np.nan_to_num(self._all_params[k])
        chance = self._link.cdf(eta)[:, None]
        return np.hstack([chance, self._link.pdf(eta)[:, None] * x]) if gradient else chance

    def _by_chain(
        self, values: Array, draws: int, gradient: bool
    ) -> Iterator[tuple[Array, Iterable[tuple[Array, Array]]]]:
        """Groups of rows, each with every chain's inputs to ``over_outcomes``."""
        measure, chains = partial(self._measure, gradient=gradient), range(len(self._chains))
        complete, sampler = self._data.is_complete(values), self._sampler
        size = max(_CHUNK_CELLS // (values.shape[1] + 1), 2000)
        for known in (True, False):
            group = np.flatnonzero(complete == known)
            for rows in (group[start : start + size] for start in range(0, len(group), size)):
                part, mask = values[rows], np.isnan(values[rows])
                guess = part if known else sampler.guess(part)
                starts = [self._measure(k, guess, mask, gradient=False)[:, 0] for k in chains]
                moments: Iterable[Array] = (
                    (measure(k, part, mask)[None] for k in chains)
                    if known
                    else sampler.averages(part, draws, measure)
                )
                yield rows, zip(moments, starts, strict=True)

    def _probabilities(self, values: Array) -> Array:
        m, probabilities = len(self._chains), np.empty(len(values))
        draws = max(-(-_DRAWS // (m * self._sampler.outcomes)), _MIN_CHAIN_DRAWS)
        for rows, chains in self._by_chain(values, draws, False):
            moments, start = (np.mean(each, axis=0) for each in zip(*chains, strict=True))
            probabilities[rows] = over_outcomes(moments, start)[:, 0]
        return probabilities

    def _link_errors(self, values: Array) -> tuple[Array, Array]:
        eta, variances = np.empty((2, len(self._chains), len(values)))
        # Longer runs keep the noise of the draws from swamping the variance between chains.
        for rows, chains in self._by_chain(values, _INTERVAL_CHAIN_DRAWS, True):
            for k, (moments, start) in enumerate(chains):
                means = over_outcomes(moments, start)
                eta[k, rows] = self._link.linear_predictor(means[:, 0])
                gradient = means[:, 1:] / self._link.pdf(eta[k, rows])[:, None]
                variances[k, rows] = row_variances(gradient, np.nan_to_num(self._all_covs[k]))
        rubin = Rubin(eta, variances, self._df_complete)
        return np.sqrt(rubin.total), rubin.df

    def _description(self) -> tuple[str, Header, Header, list[str]]:
        options, data = self.model._options, self._data
        used = dict.fromkeys(self._plan.steps[j].imputer for j in np.flatnonzero(data.incomplete))
        left = [("Covariance Type:", self.cov_type), *penalty_rows(self._penalty)]
        right = [
            ("Imputations:", str(len(self._chains))),
            ("Iterations:", str(options["n_iter"])),
            ("Imputers:", ", ".join(used) or "none"),
        ]
        shifts = ", ".join(f"{name} {shift:+g}" for name, shift in (options["delta"] or {}).items())
        mechanism = f" apart from a shift of the imputed values ({shifts})" if shifts else ""
        remarks = [
            "Standard errors combine the imputations by Rubin's rules. They assume that values "
            f"are missing at random{mechanism}, and that the imputation models are right.",
            *covariance_remarks(self.cov_type),
            *penalty_remarks(self._penalty),
        ]
        if data.auxiliary:
            remarks.append(f"Auxiliary variables: {', '.join(data.auxiliary)}.")
        if data.incomplete.any() and not options["use_response"]:
            remarks.append("Imputing without the outcome gives coefficients biased toward zero.")
        if self._regressors.indicators:
            remarks.append("The coefficients are conditional on the missingness indicators.")
        return "MICE", left, right, remarks
