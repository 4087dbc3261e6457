"""What it costs the ODE to keep the digits of small counts, against an absolute tolerance."""

import numpy as np

import peerflow as pf
from benchmarks.timing import in_turn, line, ratio

INFLUENCES = {"Use lasts": np.linspace(3, 6, 4000), "Use dies out": np.linspace(0.2, 1.2, 4000)}


def main() -> bool:
    print("\nSmall counts: how many times as long a sweep of suar-shares takes as with atol=1e-10", flush=True)
    right = True
    for name, influences in INFLUENCES.items():

        def entrant(influences=influences, **options):
            return lambda _: pf.sweep("suar-shares", {"pi1": influences}, threads=1, **options)["U"].values, 1

        relative, absolute = in_turn(7, entrant(), entrant(atol=1e-10))
        ratio(name, relative.seconds, absolute.seconds)
        line("  Largest gap in U", f"{(gap := abs(relative.results[0] - absolute.results[0]).max()):.1e}")
        right &= gap < 1e-5
    return right
