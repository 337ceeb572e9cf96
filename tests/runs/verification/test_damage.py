"""`verify` trusts nothing in a file."""

import json
import shutil
from pkgutil import resolve_name

import h5py
import numpy as np
import pytest
from support import ROOT

import thbcore
from thbcore.adaptivity.columns import DETAILS, HISTORY
from thbcore.runs.storage import layout

DATA = {"source": "1+x", "dirichlet": "sin(3*x)*y"}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """It has Dirichlet data and a reference solution, so that every dataset is in use."""
    case = thbcore.make_case(problem=DATA, elements=2, theta=0.7, stop={"max_iterations": 3})
    return thbcore.run(case, tmp_path_factory.mktemp("sound") / "run.h5").path


def damaged(source, name, change):
    shutil.copy(source, "wrong.h5")
    with h5py.File("wrong.h5", "r+") as file:
        values = change(file[name][()])
        del file[name]
        file[name] = values
    return "wrong.h5"


def nudged(values, place):
    """One entry changed by 2%, or by 1 if it is whole."""
    values = values.astype(np.int64) if values.dtype.kind in "iu" else values
    values.flat[place] += 1 if values.dtype.kind == "i" else 0.02 * values.flat[place]
    return values


def faults(outcome):
    statements = json.loads(outcome.out)["statements"]
    return {(f["column"], f["iteration"]) for e in statements.values() for f in e.get("faults", [])}


@pytest.mark.long
def test_every_dataset_in_turn(cli, sound):
    assert cli("verify", sound).status == 0
    with h5py.File(sound) as file:
        names = []
        file.visititems(lambda n, node: names.append(n) if isinstance(node, h5py.Dataset) else None)
    assert len(names) == 1 + len(HISTORY + DETAILS) + 4 * len(layout.ARRAYS)
    for name in names:
        group, _, column = name.rpartition("/")

        def change(values, name=name, group=group):
            if name == "case":
                return np.char.replace(values, b'"theta": 0.7', b'"theta": 0.9')
            if not len(values):
                return np.ones(1, values.dtype)
            if name == "history/error_l2":  # which is empty without a closed form
                return np.where(np.arange(len(values)) == 1, 0.1, values)
            return nudged(values, 1 if group == "history" else abs(values).argmax())

        outcome = cli("verify", damaged(sound, name, change), "--json")
        if group == "history":
            assert faults(outcome) == (set() if "seconds" in name else {(column, 1)}), name
        assert (outcome.status == 0) == ("seconds" in name), name


@pytest.mark.parametrize("column", ["energy", "error", "estimator", "round_off", "efficiency"])
def test_format_1_has_no_second_copy_and_needs_none(cli, column):
    old = ROOT / "tests" / "formats" / "version1.h5"
    outcome = cli("verify", damaged(old, f"history/{column}", lambda v: nudged(v, 1)))
    assert outcome.status == 1 and f"{column} in iteration 1: " in outcome.out


@pytest.mark.parametrize(
    ("name", "value"), [("gamma", 1.0), ("stop_reason", "tolerance"), ("stop_reason", "round_off")]
)
def test_attributes(cli, sound, name, value):
    with h5py.File(shutil.copy(sound, "wrong.h5"), "r+") as file:
        file.attrs[name] = value
    assert name in {column for column, _ in faults(cli("verify", "wrong.h5", "--json"))}


@pytest.mark.parametrize(
    ("target", "wrong", "statement", "words"),
    [
        (
            "galerkin.solvers.iterative.conjugate_gradients",
            "sloppy",
            "galerkin",
            "the Galerkin solution",
        ),
        ("galerkin.assembly.system.dirichlet_values", "scaled", "galerkin", "the Dirichlet data"),
        ("adaptivity.loop.methods.mark", "eager", "marking", "MARK"),
        ("adaptivity.loop.methods.refine", "loose", "next_mesh", "REFINE"),
        (
            "galerkin.discretisation.Discretisation.indicator_norm",
            "small",
            "stored_figures",
            "estimator in iteration",
        ),
    ],
)
def test_a_file_that_is_wrong_but_consistent(stored, monkeypatch, target, wrong, statement, words):
    """Such a file comes from faulty code, which is simulated here."""
    right = resolve_name(f"thbcore.{target}")
    stand_ins = {
        "sloppy": lambda *arguments: (r := right(*arguments))._replace(x=0.9 * r.x),
        "scaled": lambda *arguments: 1.001 * right(*arguments),
        "eager": lambda values, theta, marking: right(values, 1.2 * theta, marking),
        "loose": lambda mesh, marked, m, kind: right(mesh, marked, m, "H"),
        "small": lambda i, c, rows: right(i, c, {"residual": rows["residual"] / 1.05}),
    }
    with monkeypatch.context() as patch:
        patch.setattr(f"thbcore.{target}", stand_ins[wrong])
        run = stored(problem={"solution": "(x^2+y^2)^0.8"}, stop={"max_iterations": 8})
    entry = thbcore.verify(run.path)["statements"][statement]
    assert entry["status"] == "fails" and any(words in f["message"] for f in entry["faults"])


@pytest.mark.parametrize("points", [3, 5])
def test_a_fixed_rule_is_checked_by_that_rule(stored, points):
    run = stored(problem="peak", quadrature=points, stop={"max_iterations": 5})
    statements = thbcore.verify(run.path)["statements"]
    for name in ("galerkin", "marking", "next_mesh", "stored_figures"):
        assert statements[name]["status"] == "holds"
