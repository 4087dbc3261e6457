"""The scores of "ssa" and "tau" on the stochastic cases of the SBML Test Suite."""

from benchmarks.timing import line
from tests.dsmts import CASES, DATA, RUNS, runs_to_pass


def main() -> bool:
    print(f"\nConformance: the SBML Test Suite's {len(CASES)} stochastic cases, {RUNS:,} runs each", flush=True)
    if not (DATA / "dsmts").is_dir():
        line("Skipped", "set PEERFLOW_TEST_DATA to a folder that holds them in dsmts/")
        return True
    failures = {}
    for method in ("ssa", "tau"):
        tries = {case: runs_to_pass(case, method) for case in CASES}
        failures[method], again = ([case for case in CASES if tries[case] == count] for count in (0, 2))
        line(method, f"{len(CASES) - len(failures[method])} pass. Run twice: {again}. Failed: {failures[method]}")
    return not failures["ssa"]
