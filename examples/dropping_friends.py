"""A rule in plain Mesa code: people who do not use drop friends who do, and find new friends."""

import mesa
import pandas as pd

from peerflow.abm import Community, Person


class Wary(Person):
    def step(self):
        if self.using:
            return
        for friend in self.friends.select(lambda friend: friend.using):
            if self.random.random() < self.model.wariness:
                self.unfriend(friend)
                other = self.random.choice(self.model.everyone)
                if other is not self:
                    self.befriend(other)


class Town(Community):
    person_class = Wary

    def __init__(self, wariness=0.2, rng=None):
        reporters = {"using": lambda town: town.count("U") + town.count("A")}
        super().__init__(
            "suar-shares", "small-world", population=200, step_length=0.25, rng=rng, model_reporters=reporters
        )
        self.wariness = wariness
        self.everyone = list(self.agents)

    def step(self):
        self.agents.shuffle_do("step")
        super().step()


if __name__ == "__main__":
    table = pd.DataFrame(mesa.batch_run(Town, {"wariness": [0, 0.1, 0.3]}, iterations=10, max_steps=40))
    print(table.groupby("wariness")["using"].agg(["mean", "sem"]))
