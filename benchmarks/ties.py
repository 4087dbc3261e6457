"""What a change to a tie costs, beside a change of state, on networks of each size."""

from typing import Any

import numpy as np
import pandas as pd

import peerflow as pf
from benchmarks.timing import in_turn, line

_SIZES = (1_000, 10_000, 100_000, 1_000_000)
_CHANGES = 3e6
_MODEL = pf.Model(
    using=["U"],
    compartments={"S": 0.5, "U": 0.5},
    parameters={"pace": 1, "swap": 0},
    transitions={"start": "S -> U: 0.25 * pace * S * contacts(U)", "stop": "U -> S: pace * U"},
)
_RULES = pf.Model(extends=_MODEL, ties={"swap": {"drop": ["S", "U"], "add": "U", "rate": "swap"}})
_PER_TIE: dict[str, Any] = {"exposure": "per-tie", "threads": 1}


def main() -> bool:
    print(
        "\nChanging ties: nanoseconds for each change, per-tie SIS at mean degree 8. A swap is two changes.", flush=True
    )
    for people in _SIZES:
        _costs(pf.network("random", population=people, mean_degree=8, seed=1))
    print("\nObserved contacts among 1,000 people", flush=True)
    for contacts in (30_000, 300_000):
        _contacts(contacts)
    return True


def _costs(network: Any) -> None:
    end = _CHANGES / len(network)

    def states(model: pf.Model, seed: int) -> float:
        flows = pf.simulate(model, "abm", network=network, times=[end], flows=True, seed=seed, **_PER_TIE)["flow"]
        return float(flows.sum())

    def ties(seed: int) -> float:
        """Half use and nobody changes, so each of the ties between unlike people is swapped at rate 1."""
        rates = {"pace": 0, "swap": 1}
        found = pf.simulate(_RULES, "abm", network=network, parameters=rates, times=[end / 4], seed=seed, **_PER_TIE)
        return 2 * float(found["ties"].item()) / 2 * end / 4

    plain, ruled, swapped = in_turn(
        3, (lambda seed: states(_MODEL, seed), 1), (lambda seed: states(_RULES, seed), 1), (ties, 1)
    )
    of_plain, of_state, of_tie = (np.median(1e9 * own.seconds / own.results) for own in (plain, ruled, swapped))
    line(
        f"{len(network):,} people",
        f"a tie {of_tie:.0f}; a state {of_state:.0f}, or {of_plain:.0f} in a model without rules: "
        f"{of_tie / of_state:.1f} and {of_tie / of_plain:.1f} times",
    )


def _contacts(count: int) -> None:
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {"t": np.arange(count) / 100, "i": rng.integers(1_000, size=count), "j": rng.integers(1_000, size=count)}
    )
    network = pf.network(table, time="t", duration=40)
    reading, running = in_turn(
        1,
        (lambda _: pf.network(table, time="t", duration=40), 1),
        (
            lambda seed: pf.simulate(
                _MODEL,
                "abm",
                network=network,
                parameters={"pace": 1e-3},
                times=[count / 100],
                runs=10,
                seed=seed,
                **_PER_TIE,
            ),
            10,
        ),
    )
    line(f"{count:,} contacts", f"{reading.seconds[0]:.2f} s to read, and {1e3 * running.seconds[0]:.1f} ms for a run")
