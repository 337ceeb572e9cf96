"""The key `define`, against the same problems written out."""

import re

import numpy as np
import pytest
import yaml
from support import first_iterate, write_studies

import thbcore
from thbcore.expressions.grammar import parse
from thbcore.expressions.graph import ordered
from thbcore.studies.grid import read_studies
from thbcore.studies.names import run_name

NAMED = {
    "diffusion": [["K", "ε"], ["ϵ", "k^2"]],
    "source": "-s^2",
    "dirichlet": "2*s",
    "neumann": {"sides": [2], "flux": "1/k"},
    "define": {"k": "2 + s", "S": "x₁ - y*c₀", "c₀": "ε", "ε": 0.25, "unused": "x"},
}
WRITTEN_OUT = {
    "diffusion": [["2 + (x - y*0.25)", 0.25], [0.25, "(2 + (x - y*0.25))^2"]],
    "source": "-(x - y*0.25)^2",
    "dirichlet": "2*(x - y*0.25)",
    "neumann": {"sides": [2], "flux": "1/(2 + (x - y*0.25))"},
}


@pytest.fixture
def members(tmp_path):
    def read(**study):
        write_studies(tmp_path, mine=study)
        return read_studies(tmp_path / "config" / "config.yaml")[0].members

    return read


def test_names_stand_for_their_expressions_everywhere():
    named, plain = (first_iterate(problem=p) for p in (NAMED, WRITTEN_OUT))
    assert (named.estimator, named.solution.energy) == (plain.estimator, plain.solution.energy)
    assert len({run_name(thbcore.make_case(problem=p)) for p in (NAMED, WRITTEN_OUT)}) == 1


def test_a_stored_run_keeps_its_definitions(cli, case_file):
    problem = {"solution": "sin(n*pi*x)*sin(pi*y)", "define": {"n": "no", "no": 2}}
    for count in (2, 3):
        path = case_file(problem=problem, stop={"max_iterations": count})
        assert cli("run", path, "-o", "r.h5", "--resume").status == 0
    assert cli("verify", "r.h5").status == 0
    case = thbcore.load_run("r.h5").case
    assert case == thbcore.load_case(path) == thbcore.load_case(case_file(**case.as_mapping()))
    other = case_file(problem=problem | {"define": {"n": 3}}, stop={"max_iterations": 4})
    assert cli("run", other, "-o", "r.h5", "--resume").refused("differs in problem")


def test_a_name_that_is_used_often_is_paid_for_once():
    define = {"a0": "x"} | {f"a{n + 1}": f"(a{n} + a{n})/2" for n in range(199)}
    problem = thbcore.make_case(problem={"source": "a199", "define": define}).problem
    assert len(list(ordered([problem.parse(problem.source)]))) < 500


@pytest.mark.parametrize("dim", [1, 3, 4])
def test_the_hints_for_polar_coordinates_can_be_pasted(dim):
    point = {"x": -0.3, "y": 0.4, "z": 1.2, "x1": -0.3, "x2": 0.4, "x3": 1.2, "x4": 8.4}
    meanings = {"r": [0.3, 0.5, 1.3, 8.5][dim - 1]} | (
        {"theta": np.arctan2(0.4, -0.3)} if dim > 1 else {}
    )
    for name, value in meanings.items():
        with pytest.raises(thbcore.InputError) as refusal:
            thbcore.make_case(problem={"source": f"2*{name}"}, dim=dim)
        hint = yaml.safe_load(re.search(r"define: \{.*\}", str(refusal.value))[0])
        problem = thbcore.make_case(problem={"source": name, **hint}, dim=dim).problem
        assert problem.parse(name) is parse(hint["define"][name], dim)
        text = re.sub(r"\b(x[1-4]|[xyz])\b", lambda m: f"({point[m[0]]})", hint["define"][name])
        assert parse(text, 0).value == pytest.approx(value)


@pytest.mark.parametrize(
    ("define", "words"),
    [
        ("{a: a + 1}", ["a → a"]),
        ("{a: b, b: c, c: 2*a}", ["by itself", "a → b → c → a"]),
        (str({f"a{n}": f"a{(n + 1) % 200}" for n in range(200)}), ["by itself"]),
        ("{a: 1, w: 2}", ["'w' is a coordinate"]),
        ("{a: 1, X_1: 2}", ["'x_1' is a coordinate"]),
        *((f"{{a: 1, {n}: 2}}", ["built in"]) for n in ("E", "π", "sin", "ln", "if", "patch")),
        ("{a: 1, A: 2}", ["twice", "letter case"]),
        ("{a: 1 - r/R, R: 2}", ["problem.define.a", "'r' and 'R' are one name"]),
        ("{a: 1, f(x): 2}", ["not a name"]),
        ("{a: max(x, y, 1)}", ["quotes"]),
        ("{a: 2,5}", ["comma"]),
        ("{a: }", ["problem.define.a"]),
        ("{a: 1, b: z}", ["problem.define.b", "'z'"]),
        ("{a: 1/b, b: 0}", ["problem.define.a", "finite"]),
        ("{a: alpah, alpha: 1}", ["problem.define.a", "did you mean 'alpha'"]),
        ("[a = 1]", ["problem.define", "names with expressions"]),
        (str({f"a{n}": 1 for n in range(201)}), ["limit"]),
        (str({"a": "b+c", "b": "x" + "+x" * 800, "c": "y" + "+y" * 800}), ["define.a", "symbols"]),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_refusals(cli, tmp_path, define, words):
    (tmp_path / "c.yaml").write_text(f"problem:\n  source: a\n  define: {define}\n", "utf-8")
    assert cli("run", "c.yaml", "-o", "r.h5").refused("c.yaml", *words)


@pytest.mark.parametrize("given", [{}, {"A_1": 7}])
def test_a_grid_varies_a_constant(members, given):
    found = members(
        problem={"source": "b", "Define": {"b": "10*a_1 + a1", **given}},
        grid={"Problem.Define.A_1": [1, 2, "4/2"], "problem.define.a1": [3, 4]},
        exclude={"problem.define.a_1": 1, "problem.define.a1": 4},
    )
    assert [m.case.problem.parse("b").value for m in found] == [13, 23, 24]
    assert found[2].labels == {"problem.define.a_1": "2", "problem.define.a1": "4"}


def test_a_grid_that_varies_an_idle_name_says_so(members):
    problem = {"source": "eps", "define": {"eps": 1}}
    with pytest.warns(UserWarning, match="varying problem.define.epsilon changes no run"):
        assert len(members(problem=problem, grid={"problem.define.epsilon": [1, 2]})) == 1
    with pytest.raises(thbcore.InputError, match="`problem` must be a mapping"):
        members(problem="peak", grid={"problem.define.a": [1, 2]})
