"""SBML's rules for events, initial assignments and net rates, against closed forms and libroadrunner."""

import libsbml
import numpy as np
import pytest

import peerflow as pf


@pytest.fixture
def sbml(tmp_path):
    def sbml(rate="k * U", produces=False, assignments=None, events=()):
        document = libsbml.SBMLDocument(3, 2)
        model = document.createModel()
        fill(model.createCompartment(), Id="c", Size=1, Constant=True)
        for name, amount in {"U": 100, "A": 10, "B": 0}.items():
            flags = {"HasOnlySubstanceUnits": True, "BoundaryCondition": False, "Constant": False}
            fill(model.createSpecies(), Id=name, Compartment="c", InitialAmount=amount, **flags)
        for name, value in {"k": 0.5, "quit": 0.25, "people": 110}.items():
            fill(model.createParameter(), Id=name, Value=value, Constant=False)
        for name, text in (assignments or {}).items():
            fill(model.createInitialAssignment(), Symbol=name, Math=libsbml.parseL3Formula(text))
        reaction = fill(model.createReaction(), Id="r", Reversible=False)
        fill(
            (reaction.createProduct if produces else reaction.createReactant)(),
            Species="U",
            Stoichiometry=1,
            Constant=True,
        )
        fill(reaction.createKineticLaw(), Math=libsbml.parseL3Formula(rate))
        for priority, (when, sets, flags) in enumerate(reversed(events)):
            event = fill(model.createEvent(), UseValuesFromTriggerTime="values" in flags)
            fill(
                event.createTrigger(),
                InitialValue=True,
                Persistent="persistent" in flags,
                Math=libsbml.parseL3Formula(when),
            )
            fill(event.createPriority(), Math=libsbml.parseL3Formula(str(priority)))
            if "delay" in flags:
                fill(event.createDelay(), Math=libsbml.parseL3Formula("0"))
            for name, text in sets.items():
                fill(event.createEventAssignment(), Variable=name, Math=libsbml.parseL3Formula(text))
        libsbml.writeSBMLToFile(document, str(path := tmp_path / "model.xml"))
        return path

    return sbml


def fill(element, **fields):
    for field, value in fields.items():
        getattr(element, f"set{field}")(value)
    return element


@pytest.mark.slow
@pytest.mark.parametrize(
    ("second", "flags", "right"),
    [
        ("1 <= time", "values persistent", 10),
        ("time > 1", "values", 10),
        ("time >= 1", "persistent", 3),
        ("time >= 1 && A > 5", "persistent", 3),
        ("time >= 1 && A > 5", "values persistent delay", 10),
        ("time >= 1 && A > 5", "values", 0),
        ("A < 5", "values persistent", 3),
    ],
)
def test_events_that_fall_together(sbml, second, flags, right):
    import roadrunner

    path = sbml(events=[("time >= 1", {"A": "3"}, "values persistent"), (second, {"B": "A"}, flags)])
    for method in ("ode", "ssa"):
        assert pf.simulate(path, method, times=[2])["B"].item() == right
    if second != "time > 1":  # It finds that a shade later.
        assert roadrunner.RoadRunner(str(path)).simulate(0, 2, 4, ["B"])[-1, 0] == right


def test_a_delay_of_zero_is_none(sbml):
    path = sbml(events=[("time >= 1", {"k": "0"}, "delay")])
    assert pf.simulate(path, times=[2])["U"].item() == pytest.approx(100 * np.exp(-0.5))


def test_initial_assignments_follow_the_parameters(sbml):
    model = pf.load(sbml(assignments={"k": "2 * quit", "U": "people - A"}))

    def users(source=model, **options):
        return pf.simulate(source, times=[1], **options)["U"].item()

    assert users(parameters={"quit": 1, "people": 60}) == pytest.approx(50 * np.exp(-2))
    assert users(parameters={"quit": 1, "k": 3}, initial={"A": 30}) == pytest.approx(80 * np.exp(-3))
    assert users(parameters={"people": 20}, population=1_000) == pytest.approx(500 * np.exp(-0.5))
    assert users(pf.Model(extends=model, parameters={"quit": 1}, compartments={"U": 7})) == pytest.approx(
        7 * np.exp(-2)
    )
    swept = pf.sweep(model, {"quit": [0, 1], "people": [20, 30]}, times=[1])["U"].values.ravel()
    assert swept == pytest.approx([10, 20, 10 * np.exp(-2), 20 * np.exp(-2)])
    assert pf.sweep(model, {"people": [20, 30]}, "ssa", runs=2, times=[0])["U"].values.ravel().tolist() == [
        10,
        10,
        20,
        20,
    ]
    assert pf.sweep(model, {"people": [20, 30]}, "abm", times=[0])["U"].values.ravel().tolist() == [10, 20]
    with pytest.raises(pf.ModelError, match="initial assignment"):
        pf.sweep(model, {"people": [20, 30]}, "abm", network="karate", times=[0])
    index = pf.sensitivity(model, output="U", vary=["quit", "people"], end=1)["index"].values.ravel()
    assert index == pytest.approx([-0.5, 1.1], rel=1e-3)
    data = {"time": [0, 1, 2], "U": 40 * np.exp(-0.8 * np.arange(3))}
    fitted = pf.fit(model, data, ["quit", "people"], starts=2, seed=1, intervals="none")
    assert fitted["estimate"].values == pytest.approx([0.4, 50])
    assert users(pf.load(fitted)) == pytest.approx(data["U"][1])


@pytest.mark.parametrize("rate", ["10 - k * U", "k * (20 - U)", "-k * U + 10"])
def test_a_net_rate_runs_either_way(sbml, rate):
    assert pf.simulate(sbml(rate, produces=True), times=[2])["U"].item() == pytest.approx(20 + 80 * np.exp(-1))
    assert pf.simulate(sbml(rate, produces=True), "ssa", times=[99], seed=1)["U"].item() == 20
