"""Logistic regression within matched sets, by the exact conditional likelihood.

A set's likelihood is that of independent rows, divided by the probability P(S = d) that they hold
its d cases. An intercept cancels from that ratio, so each set gets the one at which it expects d.
The probability then comes from the characteristic function of S,

    P(S = d) = (1/M) Σₖ exp(−iθₖd) Πⱼ (1 − pⱼ + pⱼ exp(iθₖ))^nⱼ,  with θₖ = 2πk / M,

where row j counts nⱼ people (Fernández and Williams, 2010). The sum also holds P(S = d ± M), which
is zero or is lost in rounding. Its terms die away so fast that a set of any size needs only a few.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from misslogit.arrays import Array
from misslogit.numerics.newton import Evaluated
from misslogit.outcome.grouped import Grouped

# By Bernstein's inequality, S is further from d than 24 plus 8.5 sds with a probability of e⁻³⁶.
_MARGIN, _MARGIN_IN_SDS = 24, 8.5
_MOST_TERMS = 27  # after which those of any set are below e⁻³⁶ too
_FLAT = 1e-9  # the precision of a prior that keeps the intercept of a set without weight finite
_ROUGHLY = 0.3  # sds of S, by which a set's expected cases may miss d
_HELD = 12.0  # log odds from a set's mean, so that no outcome is certain to within rounding


class _Terms(NamedTuple):
    """The terms of the sum. Each is the likelihood of independent rows with a complex intercept."""

    value: float  # the log-likelihood of all the sets
    shares: Array  # sets × terms, of P(S = d). Only the real part of a sum over them counts
    probabilities: Array  # rows × terms, of being a case. Those of the first term are real


class Conditional(Grouped):
    """Its family must be the binomial with the logit link."""

    @cached_property
    def _contrasted(self) -> Array:
        """The counts, and zero in a set that lacks a case or a control."""
        cases, controls = (self.groups.sums(self.counts * y) for y in (self.y, 1 - self.y))
        return self.counts * (cases * controls > 0)[self.groups.codes]

    def informative(self, x: Array) -> Array:
        """The columns as they vary within the sets that count."""
        within = self.groups.centred(x, self.counts) * (self._contrasted > 0)[:, None]
        return within * (np.abs(within).max(axis=0) > 1e-11 * np.abs(x).max(axis=0))

    def _terms(self, eta: Array) -> _Terms:
        groups, codes, counts = self.groups, self.groups.codes, self._contrasted
        sizes, cases = groups.sums(counts), groups.sums(counts * self.y)
        eta = groups.centred(eta[:, None], counts)[:, 0]
        eta += special.logit((cases + 1e-3) / (sizes + 2e-3))[codes]
        contrasted = Conditional(self.family, self.y, counts, groups=groups)
        maxima = contrasted.modes(eta, scale=1.0, precision=_FLAT, tol=_ROUGHLY)
        intercepts = maxima.point[:, 0]
        p = special.expit(eta + intercepts[codes])[:, None]

        margins = _MARGIN + _MARGIN_IN_SDS * np.sqrt(maxima.at.information[:, 0, 0])
        halves = np.ceil(np.minimum(np.maximum(cases, sizes - cases), margins) / 2)[:, None]
        k = np.arange(min(halves.max() + 1, _MOST_TERMS))
        angles = 2 * np.pi * k / (2 * halves + 1)  # an odd M avoids θ = π, where a factor can be 0
        turned = p * np.exp(1j * angles)[codes]
        factors = 1 - p + turned
        # numpy's complex logarithm is several times slower than its two real parts.
        moduli = groups.sums(counts[:, None] * np.log(np.abs(factors)))
        phases = groups.sums(counts[:, None] * np.angle(factors)) - cases[:, None] * angles
        # Each term but the first stands for its conjugate too.
        terms = np.exp(moduli + 1j * phases) * (1 + (k > 0)) * (k <= halves) / (2 * halves + 1)
        totals = terms.real.sum(axis=1)
        value = np.sum(maxima.at.value + _FLAT * intercepts**2 / 2 - np.log(totals))
        return _Terms(float(value), terms / totals[:, None], turned / factors)

    def _case_sums(self, z: Array, terms: _Terms) -> tuple[Array, Array]:
        """The sum of z over a set's cases: its mean given d, and each term's deviation from it."""
        sums = self.groups.products(z * self._contrasted[:, None], terms.probabilities)
        means = np.einsum("gpk,gk->gp", sums, terms.shares).real
        return means, sums - means[:, :, None]

    def evaluate_block(self, z: Array, point: Array) -> Evaluated:
        """The information is the covariance, given d, of the sum of z over the cases."""
        terms, counts = self._terms(z @ point + self.offset), self._contrasted
        variances = terms.probabilities * (1 - terms.probabilities)
        # Centring changes nothing but the rounding, which matters in a large set.
        z = self.groups.centred(z, counts * variances[:, 0].real)
        means, deviations = self._case_sums(z, terms)
        weights = counts * np.einsum("nk,nk->n", variances, terms.shares[self.groups.codes]).real
        between = np.tensordot(deviations * terms.shares[:, None], deviations, ((0, 2), (0, 2)))
        score = (counts * self.y) @ z - means.sum(axis=0)
        return Evaluated(terms.value, score, (z.T * weights) @ z + between.real)

    def given_others(self, z: Array, point: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """A row's likelihood is logistic in the log odds that it is a case, given d.

        Their derivative is the covariance of its outcome with the sum of z over the cases, divided
        by the variance of its outcome.
        """
        eta = z @ point + self.offset
        columns, log_odds = np.empty(z.shape, z.dtype, "F"), np.empty(len(z))
        for rows, groups in self.groups.blocks:
            block, x = self.take(rows, groups), z[rows].astype(float)
            held = groups.centred(eta[rows, None], block.counts)[:, 0].clip(-_HELD, _HELD)
            terms = block._terms(held)  # noqa: SLF001 (a part of this very model)
            deviations = block._case_sums(x, terms)[1][groups.codes]  # noqa: SLF001
            parts = terms.probabilities * terms.shares[groups.codes]
            p = parts.real.sum(axis=1)
            covariances = x * np.sum(parts * (1 - terms.probabilities), axis=1).real[:, None]
            covariances += np.einsum("npk,nk->np", deviations, parts).real
            columns[rows], log_odds[rows] = covariances / (p * (1 - p))[:, None], special.logit(p)
        return columns, log_odds - eta
