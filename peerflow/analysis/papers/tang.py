"""Tang and Ling (2022), Relapse Processes are Important in Modelling Drug Epidemic."""

from typing import Any

import pandas

from peerflow.analysis.papers.record import Record
from peerflow.analysis.sensitivity.sensitivity import sensitivity
from peerflow.formats.models.model_file import Model, load
from peerflow.formats.series.series_table import DATA
from peerflow.simulation.simulate import simulate

_AS_RUN = {"Simplified": {"p": 0.04, "g4": 0, "g5": 0}, "Extended": {"p": 0.04}}
_WHY = (
    "The published sensitivities do not follow from the paper's equations, nor from the authors' released scripts. "
    'They follow if H loses a2 * L in place of a3 * H, and "doubled" k2 is 1.02. That is relapse-as-published, '
    "which was inferred from their result sheets."
)


def recompute(record: Record) -> None:
    record.diagram("Figure 1: the model", "relapse")
    labels = load("relapse").labels
    paths = {
        variant: simulate("relapse", "dp5", step=0.1, end=50, points=501, parameters=values)
        for variant, values in _AS_RUN.items()
    }
    for variant, path in paths.items():
        record.plot(
            "Figure 2: both models, with p = 0.04 as the authors ran them",
            variant,
            {labels[name]: path[name] for name in "SLHTD"},
            up="Percent",
        )
    for name, published in {"L": "higher", "H": "higher", "T": "lower", "D": "higher"}.items():
        lines = {variant: path[name] for variant, path in paths.items()}
        record.plot("Figure 3: with and without relapse", labels[name], lines, up="Percent")
        ours = "higher" if (lines["Extended"] - lines["Simplified"]).mean() > 0 else "lower"
        record.words(f"Figure 3: {name} with relapse", published, ours)
    _sensitivities(record)


def _sensitivities(record: Record) -> None:
    tables = pandas.read_csv(DATA / "relapse-sensitivity.csv", index_col=["model", "parameter"])
    columns = {}
    for variant, values in _AS_RUN.items():
        table = tables.loc[variant]
        published = table["published"]
        ours = _errors(Model(extends="relapse", parameters=values), list(table.index))
        inferred_model = Model(extends="relapse-as-published", parameters=values)
        inferred = _errors(inferred_model, list(table.index))
        inferred["k2"] = _errors(inferred_model, ["k2"], 1.02 / 0.56)["k2"]
        lines = {"Published": published, "relapse": ours, "relapse-as-published": inferred}
        record.plot("Figure 4: sensitivity", variant, lines, "Parameter that is doubled", "Mean absolute error")
        ranks = (" > ".join(ranking.nlargest(5).index) for ranking in (published, ours))
        record.words(f"{variant}: the top five", next(ranks), next(ranks), _WHY)
        for what, theirs, mine in (
            ("the released script's sensitivities, against relapse", table["released_script"], ours),
            ("the published sensitivities, against relapse-as-published", published, inferred),
        ):
            gap = float(abs(theirs - mine).max())
            record.claim(f"{variant}: {what}", f"{len(theirs)} values", f"all within {gap:.0e}", gap < 1e-9)
        columns[variant] = published, ours
    for variant, (published, ours) in columns.items():
        for name, value in published.items():
            record.number(f"Figure 4, {variant.lower()}: {name}", f"{value:.5f}", ours[name], _WHY)


def _errors(model: Model, names: list[str], factor: float = 2) -> Any:
    return (
        sensitivity(model, "one-at-a-time", vary=names, factor=factor, backend="dp5", step=0.1, end=10)["mae"]
        .to_series()
        .copy()
    )
