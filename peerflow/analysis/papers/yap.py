"""Yap, Choy, Tan and Ling (2023), Assembly of Single Substance Use Epidemiological Models."""

from peerflow.analysis.papers.record import Record
from peerflow.formats.models.model_file import Model, load
from peerflow.simulation.simulate import simulate

_STEP = 0.00274
_STEPS = 3650
_LAST_ROW = {  # Of the default output of the authors' script.
    "S": 0.22533645905745492,
    "C": 0.1999923671710761,
    "L": 2.056828345930259,
    "H": 1.6542455806394267,
    "Ti": 2.810546633540098,
    "To": 1.7358074965136787,
    "D": 3.843131755919567,
    "Re": 6.791150200660488,
    "R": 167.10370604477455,
    "Q": 11.973259351038234,
    "M": 2.2754193762870614,
}
_ASSUMED = (
    "p < q; abs(r1 - p - q) < 1e-12; k3 > k4; k5 == k9; k1 > k11; k1 > k8; k6 > k7; k11 > k12; b2 > b1; g4 > g3; "
    "g7 > g8; g7 > g3; g8 > g4; g5 == g9; a1 > a4; a3 > a2; r4 == r8; r9 > r6; c2 > c1"
)
_WHY = (
    "The script is not the printed model. In it L gains g8 * Ti, H gains g7 * Ti, Re gains g5 * To and M gains r9 * L, "
    "while the losses stay as printed; and Ti is removed at (r1 + r2 + r3) * Ti. That is the model "
    "substance-use-as-released."
)


def recompute(record: Record) -> None:
    record.diagram("Figure 1: Tang and Ling's model", "relapse")
    record.diagram("Figure 2: SubstanceUseModel", "substance-use")
    model = load("substance-use")
    record.number("Compartments", "11", len(model.compartments))
    record.number("Processes, with the removal from Re that only the text has", "42", len(model.transitions))
    record.number("Table 1: parameters", "40", len(model.parameters))
    tests = {f"assumed_{number}": text for number, text in enumerate(_ASSUMED.split("; "))}
    held = simulate(Model(extends=model, definitions=tests), times=[0])
    broken = [text for name, text in tests.items() if not held[name].item()]
    record.words(
        f"Table 1: which of the {len(tests)} stated assumptions fail",
        "none",
        ", ".join(broken) or "none",
        "Table 1 has g7 = 0.015 and g8 = 0.025, as does the script. peerflow follows the table.",
    )

    paths = {
        name: simulate(name, "dp5", step=_STEP, end=_STEP * _STEPS, points=_STEPS // 10 + 1)
        for name in ("substance-use", "substance-use-as-released")
    }
    for name in model.compartments:
        record.number(
            f"Figure 3: {name} at the end (authors' script)",
            f"{_LAST_ROW[name]:.5f}",
            float(paths[model.name][name][-1]),
            _WHY,
        )
        if name != "R":
            record.plot("Figure 3: the default run", name, {variant: path[name] for variant, path in paths.items()})
    gap = max(abs(float(paths["substance-use-as-released"][name][-1]) - value) for name, value in _LAST_ROW.items())
    record.claim("The same, against substance-use-as-released", "11 values", f"all within {gap:.0e}", gap < 1e-9)
