"""What time and events cost, against the same model without them."""

import peerflow as pf
from benchmarks.timing import in_turn, means_agree, ratio

PLAIN = pf.load("suar-shares")
VARIANTS = {  # Neither changes the process by enough to see.
    "an event": pf.Model(extends=PLAIN, events={"alarm": {"when": "U > 0.9", "set": {"pi1": 1}}}),
    "a season": pf.Model(extends=PLAIN, transitions={"addict": "U -> A: (1 + 0.001 * sin(6.2832 * t)) * pi3 * U"}),
}
WORKLOADS = {
    "ssa": {"population": 200, "runs": 400},
    "tau": {"population": 100_000, "runs": 200},
    "abm": {"population": 2_000, "runs": 10, "network": "random"},
}


def main() -> bool:
    print("\nTime and events: how many times as long suar-shares takes with them, to t = 20", flush=True)
    right = True
    for method, options in WORKLOADS.items():

        def entrant(model, method=method, options=options):
            return lambda seed: pf.simulate(model, method, end=20, seed=seed, threads=1, **options)["U"][:, -1], 1

        plain, *others = in_turn(5, *map(entrant, (PLAIN, *VARIANTS.values())))
        for name, timed in zip(VARIANTS, others, strict=True):
            ratio(f"{method}, with {name}", timed.seconds, plain.seconds)
            right &= means_agree("  Mean of U", timed.results, plain.results)
    return right
