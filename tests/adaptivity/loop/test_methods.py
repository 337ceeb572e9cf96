"""Functions of users in a case."""

import sys
from pathlib import Path

import numpy as np
import pytest

import thbcore

MINE = """
import pathlib
import numpy as np
import thbcore

pathlib.Path(__file__).with_name("imported").touch()

def scaled(solution, factor=1):
    return factor * thbcore.estimate(solution)

def worst(indicators, solution, share=0.2):
    return indicators >= np.quantile(indicators, 1 - share)

def centre(solution):
    return solution.value([0.5, 0.5])

def late(solution, then):
    values = thbcore.estimate(solution)
    if solution.mesh.levels < 2:
        return values
    if then == "raise":
        return 1 // 0
    return {"short": values[1:], "nan": values * np.nan, "negative": -values, "none": None}[then]
"""
KEYS = {"problem": "peak", "stop": {"max_iterations": 6}}


@pytest.fixture
def mine(cli):
    Path("mine.py").write_text(MINE)


@pytest.mark.long
def test_own_methods_are_stored_resumed_and_verified_without_being_imported(
    cli, case_file, stored, mine
):
    keys = KEYS | {
        "estimator": {"function": "mine.py:scaled", "factor": "3e0"},
        "measure": ["mine.py:centre", "nonzeros"],
    }
    thbcore.load_case(case_file(**keys | {"stop": {"max_iterations": 3}}))
    assert not Path("imported").exists()
    assert cli("run", "case.yaml", "-o", "own.h5").status == 0
    assert cli("run", case_file(**keys), "-o", "own.h5", "--resume").err.startswith("iteration   3")
    Path("imported").unlink()
    own, ours = thbcore.load_run("own.h5"), stored(**KEYS)
    np.testing.assert_allclose(own.columns["estimator"], 3 * ours.columns["estimator"])
    assert own.columns["centre"][-1] == pytest.approx(ours.solution().value([0.5, 0.5])[0])
    assert list(own.methods.values()) == [MINE]
    assert cli("table", "own.h5").out.splitlines()[0].endswith(",centre,nonzeros")
    for command in (["verify"], ["plot", "-o", "a.png"], ["export", "-o", "a.vtu"]):
        assert cli(*command, "own.h5").status == 0
    with pytest.raises(thbcore.InputError, match="stored case does not run"):
        next(thbcore.adapt(own.case))
    assert not Path("imported").exists()
    found, plain = thbcore.verify("own.h5"), thbcore.verify(ours.path)
    assert found["constants"]["C_up"] == pytest.approx(plain["constants"]["C_up"] / 3)
    assert "residual" in found["statements"]["lipschitz"]["unmet_hypotheses"][0]
    Path("mine.py").write_text(MINE + "# edited\n")
    assert cli("run", "case.yaml", "-o", "own.h5", "--resume").refused("estimator")


def test_a_marking_of_ones_own(stored, mine):
    run = stored(**KEYS, marking={"function": "mine.py:worst", "share": 0.25})
    assert run.columns["marked"][0] == 4
    statements = thbcore.verify(run.path)["statements"]
    assert (statements["marking"]["status"], statements["next_mesh"]["status"]) == (
        "not covered",
        "holds",
    )


@pytest.mark.parametrize(
    ("then", "words"),
    [
        ("raise", "line 22, `return 1 // 0`: ZeroDivisionError"),
        ("short", "shape"),
        ("nan", "NaN"),
        ("negative", "negative"),
        ("none", "None"),
    ],
)
def test_a_fault_is_named_and_nothing_is_lost(cli, case_file, mine, then, words):
    path = case_file(**KEYS, estimator={"function": "mine.py:late", "then": then})
    outcome = cli("run", path, "-o", "run.h5", "-q")
    assert outcome.status == 1 and words in outcome.err and outcome.err.count("\n") == 1
    assert Path("run.h5.checkpoint/0000.npz").exists()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"estimator": "other.py:scaled"}, "other.py"),
        ({"estimator": "mine.py:scale"}, "no function 'scale'"),
        ({"estimator": "mine.py"}, "FILE.py:NAME"),
        ({"estimator": {"function": "mine.py:scaled", "factr": 2}}, "factr"),
        ({"estimator": "residuum"}, "residual"),
        ({"measure": ["mine.py:centre", "mine.py:centre"]}, "is taken"),
        ({"measure": {"function": "mine.py:centre", "column": "error"}}, "is taken"),
    ],
)
def test_refusals(cli, case_file, mine, keys, words):
    assert cli("run", case_file(**KEYS | keys), "-o", "run.h5").refused(words)


def test_discrete_reliability_in_closed_form(stored):
    """One linear element, split, for f = 2: ⦀U₁ - U₀⦀ = 1/2 and ε₀ = 2."""
    run = stored(
        problem={"solution": "x*(1-x)"}, dim=1, degree=1, elements=1, stop={"max_iterations": 2}
    )
    constants = thbcore.verify(run.path)["constants"]
    assert constants["C_drel"] == pytest.approx(0.25)
    assert constants["theta_opt"] == pytest.approx((1 + constants["Lambda0"] / 16) ** -0.5)


BESIDE = {
    "at the top": ("helper.py", "from helper import FACTOR", "FACTOR"),
    "in the function": ("helper.py", "", "__import__('helper').FACTOR"),
    "in a package": ("tools/helper.py", "from tools.helper import FACTOR", "FACTOR"),
    "on its own path": (
        "lib/helper.py",
        "import sys; sys.path.append(__file__[:-7] + 'lib'); import helper",
        "helper.FACTOR",
    ),
}


@pytest.mark.parametrize("way", BESIDE)
def test_each_case_imports_the_modules_beside_its_own_file(tmp_path, way):
    helper, head, factor = BESIDE[way]
    loops = []
    for n in (1, 2):
        (tmp_path / str(n) / helper).parent.mkdir(parents=True)
        (tmp_path / str(n) / helper).write_text(f"FACTOR = {n}")
        (tmp_path / str(n) / "numpy.py").write_text("raise RuntimeError")
        function = f"def scaled(u):\n    return {factor} * thbcore.estimate(u)"
        (tmp_path / str(n) / "mine.py").write_text(f"import numpy, thbcore\n{head}\n{function}")
        case = thbcore.make_case(**KEYS, estimator=f"{tmp_path}/{n}/mine.py:scaled")
        loops.append(thbcore.adapt(case))
    for first, second in zip(*loops, strict=True):  # in turns
        assert second.estimator == pytest.approx(2 * first.estimator)
    assert not {"helper", "tools"} & set(sys.modules) and str(tmp_path) not in "".join(sys.path)
