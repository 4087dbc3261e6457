"""What a reproduction finds: claims with their verdicts, and plots."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray


class Record:
    def __init__(self) -> None:
        self._claims: list[tuple[str, str, str, str, str]] = []
        self._plots: dict[str, Any] = {}

    def claim(self, what: str, published: str, ours: str, agrees: bool | None = None, reason: str = "") -> None:
        """`agrees` is None if nothing was published. A `reason` is kept only where the two differ."""
        verdict = "ours alone"
        if agrees is not None:
            verdict = "agrees" if agrees else "differs"
        self._claims.append((what, published, ours, verdict, "" if agrees else reason))

    def words(self, what: str, published: str, ours: str, reason: str = "") -> None:
        self.claim(what, published, ours, published == ours, reason)

    def number(self, what: str, published: str, ours: float, reason: str = "") -> None:
        """Two numbers agree if they are within one unit of the last decimal that was published."""
        decimals = len(published.partition(".")[2])
        agrees = abs(ours - float(published.replace(",", ""))) < (10.0**-decimals if decimals else 1e-6)
        self.claim(what, published, f"{ours:,.{decimals + (0 < decimals < 5)}f}", bool(agrees), reason)

    def plot(self, figure: str, title: str, lines: Mapping[str, Any], across: str = "Time", up: str = "") -> None:
        """Each line is a Series or a DataArray. One named "Data" is drawn as points, and text labels give bars."""
        import pandas
        import xarray

        series = {
            name: line.to_series() if isinstance(line, xarray.DataArray) else line for name, line in lines.items()
        }
        frame = pandas.concat(series, axis=1, sort=False)
        name = f"plot_{len(self._plots) + 1}"
        kind = "bars" if isinstance(frame.index[0], str) else "lines"
        frame = frame if kind == "bars" else frame.sort_index()
        axes = {f"{name}_across": np.array(list(frame.index)), f"{name}_line": list(frame)}
        attrs = {"long_name": title, "figure": figure, "title": title, "kind": kind, "across": across, "up": up}
        self._plots[name] = xarray.DataArray(frame.to_numpy(float), axes, tuple(axes), attrs=attrs)

    def diagram(self, figure: str, model: str) -> None:
        self._plots[f"plot_{len(self._plots) + 1}"] = (
            (),
            np.nan,
            {"long_name": figure, "figure": figure, "title": model, "kind": "diagram"},
        )

    def dataset(self) -> "xarray.Dataset":
        import xarray

        what, *columns = map(np.array, zip(*self._claims, strict=True))
        names = ("published", "ours", "verdict", "reason")
        variables = {name: ("claim", column) for name, column in zip(names, columns, strict=True)}
        return xarray.Dataset(variables | self._plots, {"claim": what})
