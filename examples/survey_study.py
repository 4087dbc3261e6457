"""Will use end in this village within ten years, and what would a programme add? The data are simulated.

Run `python examples/survey_study.py [FOLDER]`. It writes survey-posterior.png and survey-forecast.png there.
"""

import sys
from pathlib import Path

import numpy as np

import peerflow as pf

VILLAGE = pf.Model(
    name="A village, with simulated data",
    using=["U"],
    compartments={"S": 125, "U": 25},
    parameters={"beta": 1, "quit": 1},
    transitions={"start": "S -> U: beta * S * contacts(U) / 150", "stop": "U -> S: quit * U"},
    labels={"S": "Not using", "U": "Using", "beta": "Starting", "quit": "Stopping", "t": "Year"},
)
FIRST_YEAR = 2016
TRUTH = {"beta": 0.9, "quit": 0.75}
# Each year 80 people are asked, and a clinic hears of 30% of those who stop.
OBSERVE = {"say they use": "survey(U, 80)", "stops heard of": "binomial(flow(stop), 0.3)"}
PRIORS = {"beta": "log_normal(0, 1)", "quit": "log_normal(0, 1)", "U": "uniform(5, 60)"}
# From the last survey on, ten years after the start, people start a fifth less often.
PROGRAMME = {"events": {"outreach": {"at": 10, "set": {"beta": "0.8 * beta"}}}}


def simulated_surveys():
    """With real data, pass a CSV file's name in place of this table."""
    run = pf.simulate(VILLAGE, "ssa", parameters=TRUTH, times=range(11), flows=True, seed=1).isel(run=0)
    users = run["U"].values[1:]
    stops = np.diff(run["flow"].sel(transition="stop"))
    rng = np.random.default_rng(1)
    return {
        "year": FIRST_YEAR + np.arange(1, 11),
        "say they use": rng.hypergeometric(users, 150 - users, 80),
        "stops heard of": rng.binomial(stops, 0.3),
    }


def learn_and_forecast(surveys, samples=1000, runs=20_000):
    post = pf.posterior(VILLAGE, surveys, PRIORS, observe=OBSERVE, origin=FIRST_YEAR, samples=samples, seed=1)
    return post, pf.forecast(post, end=2036, variants={"programme": PROGRAMME}, runs=runs, seed=1)


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    surveys = simulated_surveys()
    post, future = learn_and_forecast(surveys)
    print(surveys)
    print(post[["estimate", "estimate_lower", "estimate_upper", "r_hat"]].to_dataframe())
    print(future[[name for name in future if name.startswith("extinct")]].isel(time=-1).to_dataframe().T)
    pf.save(post, folder / "survey-posterior.png")
    pf.save(future, folder / "survey-forecast.png")
