"""Is it worth finding the hubs? Compare treating the best-connected people with treating people at random.

Run `python examples/hubs_study.py`. It writes hubs.html, hubs.png and hubs-risk.png in the current folder.
"""

import peerflow as pf

# For your own network: pf.network("friends.csv", reverse=True)
NETWORK = pf.network("scale-free", population=200, mean_degree=4, seed=1)

MODEL = "suar-shares"
OPTIONS = {"exposure": "count", "end": 12, "seed": 1}
# At time 2, a fifth of those who use are treated, and from then on neither start again nor relapse.
PROGRAMME = {"at": 2, "action": ["treat", "protect"], "to": "R", "share": 0.2}


def compare_programmes(network, runs=2000):
    """Run each targeting strategy on the network, and on rewired copies that keep only its degrees."""
    return pf.experiment(
        {
            "name": "Hubs against people at random",
            "model": MODEL,
            "networks": {"given": network, "rewired": {"source": network, "rewired": True, "fresh": True}},
            "interventions": {
                "at random": PROGRAMME,
                "friends": PROGRAMME | {"choose": "friends"},
                "hubs": PROGRAMME | {"choose": "degree"},
                "brokers": PROGRAMME | {"choose": "betweenness"},
            },
        },
        runs=runs,
        **OPTIONS,
    )


if __name__ == "__main__":
    result = compare_programmes(NETWORK)
    print((100 * result["mean_prevalence"]).squeeze(drop=True).to_pandas().round(1))
    pf.save(result, "hubs.html")
    pf.save(pf.plot(result, "prevalence"), "hubs.png")
    pf.save(pf.histories(MODEL, network=NETWORK, **OPTIONS), "hubs-risk.png")
