"""The one class for average effects, tables of effects, projections and marginal effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from llforest._typing import Floats
from llforest.errors import OptionError
from llforest.inference.averages import Estimate
from llforest.options import proportion
from llforest.results.frozen import Frozen

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary


class Estimates(Frozen):
    """Estimates with their covariance, read like a statsmodels result.

    They can stand beside regressions in ``summary_col`` and ``maketables.ETable``.
    """

    def __init__(
        self,
        estimate: Estimate,
        names: Sequence[Any] | pd.Index,
        title: str,
        outcome: str,
        *,
        notes: Sequence[str] = (),
        one_sided: bool = False,
        details: pd.DataFrame | None = None,
        is_partition: bool = False,
        toc: pd.DataFrame | None = None,
    ) -> None:
        self._estimate = estimate
        self._index: pd.Index = pd.Index(names) if isinstance(names, list) else names
        self._title, self._outcome, self._notes = title, outcome, tuple(notes)
        self._one_sided, self._details = one_sided, details
        self._is_partition, self._toc = is_partition, toc

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(np.array(values), index=self._names)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._estimate.params)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(np.sqrt(np.maximum(np.diag(self._estimate.cov), 0)))

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """P-values against zero: two-sided, except in a calibration test."""
        t, df = self.tvalues.to_numpy(), self._estimate.df
        t = t if self._one_sided else np.abs(t)
        tail = special.ndtr(-t) if df is None else special.stdtr(df, -t)
        return self._series(tail if self._one_sided else 2 * tail)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._estimate.nobs

    @property
    def toc(self) -> pd.DataFrame:
        """A RATE's targeting operator characteristic, by the share q that is treated."""
        if self._toc is None:
            raise AttributeError("Only a rank-weighted average treatment effect has a TOC curve.")
        return self._toc.copy()

    @property
    def equality_test(self) -> Any:
        """A CATE table's joint test of equal effects, with ``statistic`` and ``pvalue``.

        None if fewer than two groups have an estimate, or there are more groups than clusters.
        """
        if not self._is_partition:
            raise AttributeError("Only a CATE table has a test of equal effects.")
        known = np.eye(len(self._index))[np.isfinite(self._estimate.params)]
        contrasts, df = known[1:] - known[:1], self._estimate.df
        if len(contrasts) == 0 or (df is not None and df < len(contrasts)):
            return None
        if df is None:
            return self.wald_test(contrasts)
        # Hotelling's correction: a covariance from few clusters makes a plain Wald test too eager.
        fewer = df - len(contrasts) + 1
        corrected = replace(self._estimate, cov=self._estimate.cov * df / fewer, df=fewer)
        return Estimates(corrected, self._names, self._title, self._outcome).wald_test(contrasts)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the estimates.

        Returns
        -------
        pandas.DataFrame
        """
        return pd.DataFrame(self._estimate.cov.copy(), index=self._names, columns=self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return two-sided confidence intervals.

        Parameters
        ----------
        alpha : float
            One less the level.

        Returns
        -------
        pandas.DataFrame
            Columns 0 and 1 hold the ends, as in statsmodels.
        """
        level, df = 1 - proportion("alpha", alpha) / 2, self._estimate.df
        half = self.bse * (special.ndtri(level) if df is None else special.stdtrit(df, level))
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: ``"a = b"``, a matrix R, or ``(R, q)``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._test("t_test", r_matrix)

    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for `t_test`.
        use_f : bool, optional
            Use F, not chi-squared. The default does so where intervals use Student's t.
        scalar : bool
            Return the statistic as a number.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._test("wald_test", r_matrix, use_f=use_f, scalar=scalar)

    def _test(self, method: str, r_matrix: Any, **options: Any) -> Any:
        from statsmodels.base.model import LikelihoodModelResults

        df, unknown = self._estimate.df, np.isnan(self._estimate.params)

        def run(test: str, params: Floats, cov: Floats, **extra: Any) -> Any:
            results = LikelihoodModelResults(self.model, params, cov, use_t=df is not None)
            results.df_resid = df or self.nobs
            return getattr(results, test)(r_matrix, **extra)

        if unknown.any() and np.any(
            run("t_test", np.zeros(len(unknown)), np.diag(unknown * 1.0)).sd
        ):
            raise OptionError("The hypothesis involves a group that has no estimate.")
        params, cov = np.nan_to_num(self._estimate.params), np.nan_to_num(self._estimate.cov)
        return run(method, params, cov, **options)

    @property
    def _names(self) -> list[str]:
        if self._details is None:
            return [str(name) for name in self._index]
        keys = self._index.to_frame().itertuples(index=False, name=None)
        return [
            ":".join(f"{name}[{value}]" for name, value in zip(self._index.names, key, strict=True))
            for key in keys
        ]

    @property
    def model(self) -> SimpleNamespace:
        """The names that statsmodels' tools look for."""
        data = SimpleNamespace(param_names=self._names, cov_names=self._names)
        return SimpleNamespace(endog_names=self._outcome, exog_names=self._names, data=data)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates as a table.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``std_err``, ``statistic``, ``p_value``, ``ci_lower`` and ``ci_upper``.
            A CATE table is indexed by the groups' values, and starts with ``n`` and
            ``treated_share`` (or ``mean_treatment``).
        """
        interval = self.conf_int(alpha)
        frame = pd.DataFrame(
            {
                "estimate": self.params,
                "std_err": self.bse,
                "statistic": self.tvalues,
                "p_value": self.pvalues,
                "ci_lower": interval[0],
                "ci_upper": interval[1],
            }
        ).set_axis(self._index.copy())
        return frame if self._details is None else pd.concat([self._details, frame], axis=1)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a table to print or export.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        from llforest.results.tables import Report

        notes = [f"Outcome: {self._outcome}. Rows: {self.nobs}.", *self._notes]
        if self._is_partition and (test := self.equality_test) is not None:
            name = f"F({test.df_num:.0f}, {test.df_denom:.0f})" if self._estimate.df else None
            name = name or f"chi2({test.df_denom:.0f})"
            result = f"{name} = {float(test.statistic):.2f}, p = {float(test.pvalue):.3g}"
            notes.insert(0, f"Joint test of equal effects: {result}.")
        return Report([self._table(alpha)], notes)

    def _table(self, alpha: float = 0.05) -> Any:
        from llforest.results.tables import frame_table

        letter = "z" if self._estimate.df is None else "t"
        frame = self.summary_frame(alpha)
        frame["statistic"] = frame["statistic"].map("{:.2f}".format)
        frame["p_value"] = frame["p_value"].map("{:.3f}".format)
        if "treated_share" in frame:
            frame["treated_share"] = frame["treated_share"].map("{:.2f}".format)
        headings = {
            "treated_share": "treated",
            "mean_treatment": "mean W",
            "std_err": "std err",
            "statistic": letter,
            "p_value": f"P>{letter}" if self._one_sided else f"P>|{letter}|",
            "ci_lower": f"[{alpha / 2:g}",
            "ci_upper": f"{1 - alpha / 2:g}]",
        }
        return frame_table(self._title, frame.rename(columns=headings))

    def plot(self, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """Plot the estimates with their intervals; for a RATE, the TOC curve.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from llforest.results import plots

        if self._toc is not None:
            return plots.toc(self._toc, proportion("alpha", alpha), ax)
        return plots.intervals(self.summary_frame(alpha), self._title, ax)

    def __repr__(self) -> str:
        return f"{self._title}\n{self.summary_frame()}"
