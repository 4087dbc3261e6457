import io
from pathlib import Path

import numpy as np
import pandas as pd

import peerflow as pf

REFERENCE = Path(__file__).parents[1] / "reference"
HEADING = 55


def table_in(text):
    return pd.read_csv(io.StringIO(text), skiprows=HEADING - 1, dtype={"Time": str})


def test_as_released_it_prints_what_the_script_does(command):
    theirs = (REFERENCE / "substance-use-script-output.txt").read_text()
    printed = command("substance-use --as-released")
    assert printed.out.splitlines()[: HEADING + 1] == theirs.splitlines()[: HEADING + 1]
    assert not printed.err
    ours = table_in(printed.out)
    theirs = table_in(theirs)
    assert len(ours) == 3651
    assert ours["Time"][::50].tolist() == theirs["Time"].tolist()
    assert np.allclose(ours[::50].astype(float), theirs.astype(float), rtol=1e-9, atol=0)


def test_each_flag_reaches_the_corrected_model(command):
    flags = pd.read_csv(REFERENCE / "substance-use-flags.csv", index_col="flag")["default"]
    given = flags * np.linspace(0.5, 0.9, 53) + 0.001
    printed = command("substance-use " + " ".join(f"{flag} {value!r}" for flag, value in given.items()))
    assert "corrected model" in printed.err
    values = given.rename(lambda flag: flag[1:])
    table = table_in(printed.out).astype(float)
    assert [line for line in printed.out.splitlines() if " = " in line] == [
        f"{k} = {v:f}" for k, v in values[:51].items()
    ]
    assert table["Time"].iloc[-2] < values["end"] <= table["Time"].iloc[-1]
    exact = pf.simulate("substance-use", times=table["Time"], initial=dict(values[:11]), parameters=dict(values[11:51]))
    assert np.allclose(table.iloc[:, 1:], exact.to_dataframe(), rtol=1e-7, atol=1e-9)


def test_bad_flags_are_refused(command):
    assert "unrecognized arguments: -z" in command("substance-use -z 1", status=2).err
    assert "-step must be a number above 0" in command("substance-use -step 0", status=2).err
    assert "at most" in command("substance-use -end inf", status=2).err
    assert "-k12 X" in command("substance-use -h").out
