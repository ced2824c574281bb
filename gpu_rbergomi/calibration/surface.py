"""A model's vols at the quotes, as a smooth function of its parameters."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.engine.accuracy import Accuracy
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.errors import ModelWarning
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.models.rough_bergomi import RoughBergomi
from gpu_rbergomi.pricing.european.price import price_contracts
from gpu_rbergomi.pricing.settings import Method
from gpu_rbergomi.products.european import Contracts

# A smile is priced at this many strikes, however many are quoted, and splined between them.
_NODES = 13
_MARGIN = 1.1  # they reach this far beyond the quotes, for the stretch in `vols`
_NOISIEST = 0.05

Smile = Callable[[Floats], Floats]


class Surface:
    """With one method the random numbers are common to every model priced."""

    def __init__(self, quotes: Quotes, engine: Engine) -> None:
        self.quotes, self._engine = quotes, engine
        self._smiles = [where for _, where in quotes.expiries()]
        self.maturity = np.array([maturity for maturity, _ in quotes.expiries()])
        self._nodes = np.array([self._nodes_for(where) for where in self._smiles])
        # The level of a smile is matched at the money, or at the quote nearest to it.
        self._anchors = [float(np.clip(0, *quotes.log_strike[w][[0, -1]])) for w in self._smiles]
        self.bias = 0.0
        """The grid's remaining bias in the last pricing, but for the worst tenth of the nodes."""

    def price(
        self, models: Sequence[RoughBergomi], accuracy: Accuracy, method: Method
    ) -> list[list[Smile]]:
        """Each model's smiles. Models priced together share the random numbers; those with one H
        share the convolution too, and those that differ only in ρ the whole path."""
        from scipy.interpolate import CubicSpline

        nodes = np.broadcast_to(self._nodes, (len(models), *self._nodes.shape))
        contracts = Contracts.build(maturity=self.maturity[:, None], log_strike=nodes)
        row_model = np.repeat(np.arange(len(models)), self._nodes.size)
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            result = price_contracts(models, row_model, contracts, accuracy, method, self._engine)
        self.bias = float(np.quantile(np.nan_to_num(result.implied_vol_bias), 0.9))
        # Where few paths reach, a vol is mostly noise.
        usable = np.where(result.implied_vol_stderr < _NOISIEST, result.implied_vol, np.nan)
        return [
            [CubicSpline(k, _filled(k, vol)) for k, vol in zip(self._nodes, vols, strict=True)]
            for vols in usable
        ]

    def levels(self, smiles: Sequence[Smile]) -> Floats:
        """By what each expiry's vols must be multiplied for its anchor to match the market."""
        found = np.ones(len(smiles))
        for place, (smile, where, k) in enumerate(
            zip(smiles, self._smiles, self._anchors, strict=True)
        ):
            market = np.interp(k, self.quotes.log_strike[where], self.quotes.mid[where])
            for _ in range(4 if k else 1):
                found[place] = market / self._at(place, smile, np.array(k / found[place]))
        return found

    def atm_variances(self, smiles: Sequence[Smile]) -> Floats:
        """Each expiry's total implied variance at the money."""
        vols = np.array([self._at(i, smile, np.array(0.0)) for i, smile in enumerate(smiles)])
        return np.asarray(vols**2 * self.maturity)

    def vols(self, smiles: Sequence[Smile], levels: Floats) -> Floats:
        """At the quotes, as if each expiry's variance were multiplied by its level squared.

        To leading order that stretches a smile by the level, in strike and in vol. So the curve
        can follow the parameters within a fit, with nothing simulated again.
        """
        return np.concatenate(
            [
                level * self._at(place, smile, self.quotes.log_strike[where] / level)
                for place, (smile, where, level) in enumerate(
                    zip(smiles, self._smiles, levels, strict=True)
                )
            ]
        )

    def _at(self, place: int, smile: Smile, k: Floats) -> Floats:
        """Continued along its last slope beyond the nodes, where a cubic would run wild."""
        inside = np.clip(k, *self._nodes[place, [0, -1]])
        nudge = 1e-6 * np.sign(k - inside)
        slope = (smile(inside) - smile(inside - nudge)) / 1e-6
        return np.asarray(np.maximum(smile(inside) + slope * np.abs(k - inside), 1e-3))

    def _nodes_for(self, where: slice) -> Floats:
        """Closer together near the money, where a rough smile bends most."""
        k = self.quotes.log_strike[where]
        width = self.quotes.mid[where].min() * np.sqrt(self.quotes.maturity[where][0])
        ends = _MARGIN * min(k[0], -width / 2), _MARGIN * max(k[-1], width / 2)
        low, high = np.arcsinh(np.array(ends) / (2 * width))
        return np.asarray(2 * width * np.sinh(np.linspace(low, high, _NODES)))


def _filled(k: Floats, vol: Floats) -> Floats:
    """Far from the fit, or on few paths, a wing may have no vol. It gets its neighbour's."""
    known = ~np.isnan(vol)
    return np.interp(k, k[known], vol[known]) if known.any() else np.zeros_like(k)
