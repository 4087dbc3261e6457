"""What time and events cost, against the same model without them."""

import peerflow as pf
from benchmarks.timing import in_turn, means_agree, ratio

PLAIN = pf.load("suar-shares")
VARIANTS = {
    "an event at a time": {"events": {"nudge": {"at": 10, "set": {"pi1": "1.00001 * pi1"}}}},
    "a condition": {"events": {"alarm": {"when": "U > 0.9", "set": {"pi1": 1}}}},
    "a season": {"transitions": {"addict": "U -> A: (1 + 0.001 * sin(6.2832 * t)) * pi3 * U"}},
    "a strong season": {
        "transitions": {"start": "S -> U: (1 + 0.3 * cos(6.2832 * t)) * pi1 * S * contacts(U + A)"},
    },
}
SLIGHT = 3
"""So many of them, from the first, change the process by too little to see."""
WORKLOADS = {
    "ssa": {"population": 200, "runs": 2_000},
    "tau": {"population": 100_000, "runs": 200},
    "abm": {"population": 2_000, "runs": 10, "network": "random"},
}


def main() -> bool:
    print("\nTime and events: how many times as long suar-shares takes with them, to t = 20", flush=True)
    models = [PLAIN, *(pf.Model(extends=PLAIN, **keys) for keys in VARIANTS.values())]
    right = True
    for method, options in WORKLOADS.items():

        def entrant(model, method=method, options=options):
            return lambda seed: pf.simulate(model, method, end=20, seed=seed, threads=1, **options)["U"][:, -1], 1

        plain, *others = in_turn(7, *map(entrant, models))
        for index, (name, timed) in enumerate(zip(VARIANTS, others, strict=True)):
            ratio(f"{method}, with {name}", timed.seconds, plain.seconds)
            if index < SLIGHT:
                right &= means_agree("  Mean of U", timed.results, plain.results)
    _extinction()
    return right


def _extinction() -> None:
    print("The same for the times to extinction of 30 people, by ssa", flush=True)

    def entrant(keys):
        model = pf.Model(extends=PLAIN, **keys)
        return lambda seed: pf.extinction(model, "ssa", population=30, end=500, runs=2_000, seed=seed, threads=1), 1

    plain, *others = in_turn(7, *map(entrant, [{}, *VARIANTS.values()]))
    for name, timed in zip(VARIANTS, others, strict=True):
        ratio(f"With {name}", timed.seconds, plain.seconds)
