"""SBML in and out, against libroadrunner and the SBML Test Suite."""

from pathlib import Path

import libsbml
import numpy as np
import pytest

import peerflow as pf
from tests.dsmts import CASES, runs_to_pass
from tests.support import DATA, model_of, slowed, states_of
from tests.towns import age_by_town, ring

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="PEERFLOW_TEST_DATA does not name a folder of test data")


def by_roadrunner(path, names, end, points=21):
    import roadrunner

    peer = roadrunner.RoadRunner(str(path))
    peer.integrator.relative_tolerance = 1e-12
    peer.integrator.absolute_tolerance = 1e-16
    peer.integrator.maximum_num_steps = 1_000_000
    return np.array(peer.simulate(0, end, points, list(names)))


def agree(ours, theirs, tolerance):
    return (abs(ours - theirs) <= tolerance * (abs(theirs) + 1e-4 * abs(theirs).max(axis=0))).all()


def exported(model, tmp_path):
    pf.save(model, path := tmp_path / "model.xml")
    document = libsbml.readSBMLFromFile(str(path))
    document.checkConsistency()
    assert not document.getNumErrors(libsbml.LIBSBML_SEV_ERROR), document.getErrorLog().toString()
    return path, [each.getId() for each in document.getModel().getListOfSpecies()]


@pytest.mark.slow
@pytest.mark.parametrize("name", pf.models())
def test_an_exported_catalog_model_has_the_same_path_in_roadrunner(name, tmp_path):
    model = pf.load(name)
    path, species = exported(model, tmp_path)
    assert agree(states_of(pf.simulate(model, end=6, points=21), model), by_roadrunner(path, species, 6), 1e-6)


@pytest.mark.slow
def test_axes_and_movement_have_the_same_path_in_roadrunner(tmp_path):
    moving = {"rates": [[0, 0.3], [0.1, 0]], "factor": {"U": "beta"}}
    aged = age_by_town(moving, stages={"U": {"count": 2, "exits": ["stop"]}})
    towns = pf.Model(
        extends=ring(40, 0.05), transitions={"seen": "U -> S: 1e-4 * U * total(U)"}, compartments={"U[t0]": 9}
    )
    split = pf.split(towns, ["female", "male"], axis="sex", influence=[[2, 1], [1, 3]])
    for model in (aged, towns, split):
        path, species = exported(model, tmp_path)
        susceptible = pf.simulate(model, end=2, points=21)["S"].values.reshape(21, -1)
        assert agree(susceptible, by_roadrunner(path, species[: len(model.groups)], 2), 1e-6)


def test_an_export_grows_with_the_links_and_not_with_their_square(tmp_path):
    def size(towns):
        pf.save(pf.Model(extends=ring(towns, 0.1), definitions={"part": "U / total(U)"}), tmp_path / "model.xml")
        return (tmp_path / "model.xml").stat().st_size

    assert size(80) < 2.1 * size(40)


@pytest.mark.slow
def test_groups_tables_events_and_awkward_names_survive_both_ways(tmp_path):
    model = model_of(
        {"β": [5, 3], "true": [1, 2]},
        "β -> true: pi * β * contacts(true) * season",
        "true -> true[next]: rising * true",
        "2 true -> β: where(t > 2.05 and not β > 99, 0.1, log(2)) * min(true, 2)^2",
        groups={"names": ["0-14", "15+"], "contact_matrix": [[1, 2], [0, 3]]},
        parameters={"pi": [0.2, 0.1], "rising": {"times": [1, 2, 4], "values": [0, [1, 2], 0.5], "between": "linear"}},
        definitions={"season": "1 + sin(t)", "same": "season"},
        events={
            "drive": {"at": 1.1, "move": {"from": "true", "to": "β", "share": 0.3}},
            "alarm": {"when": "t > 1.5 and total(β) < 20 - t^2", "set": {"pi[15+]": "2 * pi"}},
        },
    )
    path, species = exported(model, tmp_path)
    ours = pf.simulate(model, end=6, points=21)
    assert ours["pi"][-1, 1] > 0.1
    assert agree(states_of(ours, model), by_roadrunner(path, species, 6), 1e-6)
    assert agree(states_of(ours, model), states_of(pf.simulate(path, end=6, points=21), pf.load(path)), 1e-7)


@pytest.mark.slow
def test_stages_are_exported_with_their_sum(tmp_path):
    model = model_of({"T": 1}, "T -> : T / 6", stages={"T": 3})
    assert agree(
        pf.simulate(model, end=9, points=21)["T"].values,
        by_roadrunner(exported(model, tmp_path)[0], "T", 9)[:, 0],
        1e-6,
    )


def mathml(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).split("?>")[1]


def species(name, **keys):
    keys = {
        "compartment": "cell",
        "hasOnlySubstanceUnits": "false",
        "boundaryCondition": "false",
        "constant": "false",
    } | keys
    return f'<species id="{name}" ' + " ".join(f'{key}="{value}"' for key, value in keys.items()) + "/>"


EVERYTHING = f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"><model id="m">
<listOfFunctionDefinitions><functionDefinition id="hill">{mathml("lambda(k, t, t^2 / (k + t^2))")}</functionDefinition></listOfFunctionDefinitions>
<listOfCompartments><compartment id="cell" size="2.5" spatialDimensions="3" constant="true"/></listOfCompartments>
<listOfSpecies>{species("A", initialConcentration=4)}{species("B")}{species("Sum")}
{species("Food", initialAmount=3, boundaryCondition="true", hasOnlySubstanceUnits="true")}</listOfSpecies>
<listOfParameters><parameter id="k" value="0.7" constant="false"/><parameter id="t" value="0.2" constant="true"/></listOfParameters>
<listOfInitialAssignments><initialAssignment symbol="B">{mathml("A * k")}</initialAssignment></listOfInitialAssignments>
<listOfRules><assignmentRule variable="Sum">{mathml("A + B + root(3, 8) + log10(feed + 1)")}</assignmentRule></listOfRules>
<listOfReactions><reaction id="swap" reversible="true" fast="false">
<listOfReactants><speciesReference species="A" stoichiometry="2" constant="true"/></listOfReactants>
<listOfProducts><speciesReference species="B" stoichiometry="1" constant="true"/></listOfProducts>
<kineticLaw>{mathml("cell * (k * A^2 - t * B) / 3")}<listOfLocalParameters><localParameter id="k" value="0.1"/></listOfLocalParameters></kineticLaw></reaction>
<reaction id="feed" reversible="false" fast="false">
<listOfReactants><speciesReference species="Food" stoichiometry="1" constant="true"/></listOfReactants>
<listOfProducts><speciesReference species="A" stoichiometry="1" constant="true"/></listOfProducts>
<kineticLaw>{mathml("Food * hill(k, time) * piecewise(1, time < 3.1, 0.5)")}</kineticLaw></reaction></listOfReactions>
<listOfEvents><event id="spill" useValuesFromTriggerTime="true"><trigger initialValue="true" persistent="true">{mathml("B > 3.5 || time < 0.01")}</trigger>
<listOfEventAssignments><eventAssignment variable="B">{mathml("A / 2")}</eventAssignment><eventAssignment variable="k">{mathml("k + B")}</eventAssignment>
</listOfEventAssignments></event></listOfEvents></model></sbml>"""


@pytest.mark.slow
def test_each_supported_part_is_read_as_roadrunner_reads_it(tmp_path):
    (path := tmp_path / "all.sbml").write_text(EVERYTHING)
    names = ["A", "B", "Food", "Sum", "k"]
    ours = pf.simulate(path, end=6, points=21)
    assert ours["k"][0] == 0.7 < ours["k"][-1]
    assert agree(ours[names].to_dataarray().values.T, by_roadrunner(path, names, 6), 1e-6)
    assert pf.load(path).transitions["swap_back"] == "B -> 2 A: cell * (t_ * (B / cell)) / 3"
    assert pf.Model(extends=path, using=["B"]).using == ("B",)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("assignmentRule", "rateRule", 'a rate rule \\(for "Sum"\\)'),
        ("</listOfRules>", f"<algebraicRule>{mathml('A - B')}</algebraicRule></listOfRules>", "an algebraic rule"),
        ("</trigger>", f"</trigger><delay>{mathml('1')}</delay>", 'a delay \\(in the event "spill"\\)'),
        ("</trigger>", f"</trigger><priority>{mathml('k')}</priority>", "a priority"),
        ('fast="false"', 'fast="true"', "a fast reaction"),
        ('stoichiometry="2"', 'stoichiometry="1.5"', "a stoichiometry of 1.5"),
        ('<model id="m"', '<model id="m" conversionFactor="t"', "a conversion factor"),
        (
            "</listOfRules>",
            f"</listOfRules><listOfConstraints><constraint>{mathml('A > 0')}</constraint></listOfConstraints>",
            "a constraint",
        ),
        (mathml("A * k"), mathml("delay(A, 1)"), 'initial assignment to "B": the function "delay"'),
        (mathml("A * k"), mathml("factorial(A)"), 'the function "factorial"'),
        (mathml("A * k"), mathml("C"), '"C" has no value'),
        (' value="0.2"', "", '"t" has no starting value'),
        (
            'level="3" version="1"',
            'level="3" version="1" xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"',
            'the package "comp"',
        ),
        ("<sbml ", '<!DOCTYPE sbml [<!ENTITY x "y">]><sbml ', "DOCTYPE"),
        ("</model>", "", "not valid SBML"),
    ],
    ids=lambda text: text[:16],
)
def test_anything_else_is_refused_by_name(old, new, message, tmp_path):
    assert old in EVERYTHING
    (path := tmp_path / "other.xml").write_text(EVERYTHING.replace(old, new))
    with pytest.raises(pf.ModelError, match=message):
        pf.load(path)


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize(("number", "end"), [(294, 20), (982, 100), (1045, 150)])
def test_files_from_biomodels_agree_with_roadrunner(number, end):
    path = next(Path(DATA, "sbml").glob(f"BIOMD{number:010}_*.xml"))
    model = pf.load(path)
    names = [*model.compartments, *model.definitions]
    assert agree(
        pf.simulate(model, end=end, points=21)[names].to_dataarray().values.T, by_roadrunner(path, names, end), 1e-5
    )


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("case", CASES)
def test_exact_runs_pass_the_stochastic_suite(case):
    assert runs_to_pass(case, "ssa")


@needs_data
def test_the_suite_fails_a_rate_that_is_5_percent_off():
    assert not runs_to_pass(28, "ssa", slowed(pf.load(DATA / "dsmts" / "00028-sbml-l3v1.xml")))
