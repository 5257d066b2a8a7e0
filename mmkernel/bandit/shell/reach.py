"""Whether a kernel's scales suit the contexts that it is given."""

import numpy as np

from mmkernel.basics import Floats, distinct, mean_of_each
from mmkernel.context import COLUMNS, DISTANCE, STATION, WIDTH

_ROWS = 512  # contexts to judge by, so that the first few decide nothing
_FAR = 20.0  # scales. Contexts that spread wider have almost no neighbours. In a city they spread over one.
_UNITS = {"distance": " m", "doppler": " Hz", "count": ""}


class ReachCheck:
    """Holds the first contexts against a kernel's ``scales`` in angle, distance, Doppler and count."""

    def __init__(self, scales: Floats) -> None:
        self._scales = dict(zip(COLUMNS[STATION + 1 :], scales[: WIDTH - 1].tolist(), strict=True))
        self._contexts: Floats | None = np.empty((0, WIDTH))

    @property
    def done(self) -> bool:
        return self._contexts is None

    def complaint(self, contexts: Floats) -> str | None:
        """Take in ``n × 5`` more contexts. Once there are enough, returns what is wrong, if anything is."""
        if self._contexts is None:
            return None
        self._contexts = np.concatenate([self._contexts, contexts[:, :WIDTH]])
        if len(self._contexts) < _ROWS:
            return None
        fault = self._fault(self._contexts)
        self._contexts = None
        return (
            fault and f"{fault}. Check the contexts' units, or pass a kernel that suits them, as a fit does"
        )

    def _fault(self, contexts: Floats) -> str | None:
        _, station = distinct(contexts[:, STATION].astype(np.int64))
        deviations = contexts - mean_of_each(station, contexts)[station]
        for name, unit in _UNITS.items():
            scale = self._scales[name]
            spread = np.quantile(np.abs(deviations[:, COLUMNS.index(name)]), 0.75)
            if spread > _FAR * scale:
                return (
                    f"the kernel's {name} scale is {scale:.3g}{unit}, but a station's contexts spread over "
                    f"{spread:.3g}{unit}, so its samples say little about each other"
                )
        farthest = contexts[:, DISTANCE].max()
        scale = self._scales["distance"]
        if 0 < _FAR * farthest < scale < np.inf:
            return (
                f"the kernel's distance scale is {scale:.3g} m, but no station was further away than "
                f"{farthest:.3g} m, so it cannot tell near from far"
            )
        return None
