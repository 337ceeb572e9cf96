"""Reaction, convection and Robin sides, against closed forms."""

import warnings

import numpy as np
import pytest
from support import L_GEOMETRY, RING_GEOMETRY, first_iterate, iterates

import thbcore
from thbcore.galerkin.solvers import iterative

pytestmark = pytest.mark.filterwarnings("ignore:the mesh is too coarse")


def verdicts(run, status):
    statements = thbcore.verify(run.path)["statements"]
    return {name for name, entry in statements.items() if entry["status"] == status}


def random_problem(seed):
    """A quadratic solution on a sheared box, with random terms and conditions."""
    random = np.random.default_rng(seed)
    dim = 1 + seed % 3
    xs, sides = "xyz"[:dim], random.integers(3, size=2 * dim)

    def affine(least):
        slopes = random.uniform(0, 0.3, dim) * random.integers(2)
        return "+".join([str(least), *(f"{a}*{x}" for a, x in zip(slopes, xs, strict=True))])

    corners = np.array(list(np.ndindex((2,) * dim)))[:, ::-1]
    shear = np.eye(dim) + random.uniform(0, 0.3, (dim, dim))
    geometry = {"degree": 1, "knots": [[0, 0, 1, 1]] * dim, "control_points": corners @ shear}
    problem = {
        "geometry": geometry,
        "solution": f"({affine(1)}+x)*({affine(-2)}+{xs[-1]})",
        "diffusion": affine(1),
        "reaction": affine(random.uniform(1, 50)),
        "neumann": {"sides": np.flatnonzero(sides == 1) + 1},
        "robin": {"sides": np.flatnonzero(sides == 2) + 1, "coefficient": affine(2)},
    }
    if random.integers(2):
        problem["convection"] = [affine(random.uniform(-5, 5)) for _ in xs]
    return problem, dim


@pytest.mark.parametrize("seed", range(12))
def test_a_solution_in_the_space_is_found(seed):
    problem, dim = random_problem(seed)
    refine = [{"point": [0] * dim, "times": 2}]
    found = first_iterate(problem=problem, degree=2, elements=2, refine=refine)
    assert found.stop_reason == "round_off" and found.error < 1e-11 > found.error_l2


def test_a_cooling_fin():
    """-u'' + 4u = 0 with u(0) = 1 and u' + 3u = 0 at 1, whose energy is -u'(0)."""
    problem = {"source": 0, "reaction": 4, "dirichlet": 1, "robin": {"sides": 2, "coefficient": 3}}
    last = iterates(problem=problem, dim=1, degree=4, stop={"tolerance": 1e-6})[-1]
    exact = 2 * (2 * np.tanh(2) + 3) / (2 + 3 * np.tanh(2))
    assert last.solution.energy == pytest.approx(exact, rel=1e-11)


def test_the_norms_of_the_error_in_closed_form():
    """One linear element and u = x(1 - x), so U = 0."""
    problem = {"solution": "x*(1-x)", "reaction": 6, "convection": 5}
    found = first_iterate(problem=problem, dim=1, degree=1, elements=1)
    assert (found.error**2, found.error_l2**2) == pytest.approx((1 / 3 + 6 / 30, 1 / 30))


@pytest.mark.parametrize(
    ("problem", "energy"),
    [
        (  # a layer that no sample meets
            {
                "solution": "exp(-1e5*x)",
                "reaction": 1e10,
                "robin": {"sides": [1, 2], "coefficient": 7},
            },
            1e5 + 7,
        ),
        (  # c and α switch inside an element
            {
                "solution": "sin(pi*x)*(1+y)^0",
                "reaction": "100*(x<0.5-y/1e4)+100*(x>1.5)",
                "neumann": {"sides": 4},
                "robin": {"sides": 3, "coefficient": "8*(x<1/3)"},
            },
            np.pi**2 / 2 + 25 - 100 * 0.5e-4 + 8 * (1 / 6 - np.sqrt(3) / 8 / np.pi),
        ),
    ],
)
def test_error_and_energy_add_up(problem, energy):
    for found in iterates(
        problem=problem, dim=1 + ("neumann" in problem), stop={"max_iterations": 6}
    ):
        total = found.error**2 + found.solution.energy
        assert abs(total - energy) <= 2e-3 * found.error**2 + 1e-9 * energy


@pytest.mark.parametrize(
    "keys",
    [
        {"problem": "reaction_layer"},
        {"problem": {"source": 1, "reaction": "50*(x>0.3)", "geometry": L_GEOMETRY}},
        {
            "problem": {
                "source": "x",
                "robin": {"sides": [1, 2, 3, 4], "coefficient": "1+x", "flux": 1},
            }
        },
        {
            "problem": {"source": "x^3", "reaction": 1, "neumann": {"sides": [1, 2, 3, 4]}},
            "degree": 1,
        },
        {"problem": {"source": 1, "robin": {"sides": [2, 6], "coefficient": 1e3}}, "dim": 3},
        {
            "problem": {
                "geometry": RING_GEOMETRY,
                "solution": "exp(-20*((x-1.8)^2+(y-0.3)^2))",
                "reaction": "3+y",
                "neumann": {"sides": [1, 4]},
                "robin": {"sides": [2, 3], "coefficient": "2+x*y"},
            },
            "degree": 3,
        },
    ],
)
@pytest.mark.long
def test_every_statement_holds_with_reaction_and_robin_terms(stored, keys):
    run = stored(**keys, stop={"max_dofs": 400})
    assert len(verdicts(run, "holds")) == 18


def test_convection_has_no_pythagoras(stored):
    run = stored(problem="convection_layer", stop={"max_dofs": 400})
    assert verdicts(run, "not covered") == {"pythagoras", "contraction", "geometric_convergence"}
    assert not verdicts(run, "fails") and "Péclet" in run.notes[0]


@pytest.mark.parametrize("name", ["reaction_layer", "convection_layer"])
def test_the_layers_reach_the_optimal_rate(name):
    run = iterates(problem=name, dim=1, degree=3, theta=0.7, stop={"max_dofs": 600})
    late = [(i.solution.dofs, i.error) for i in run if i.solution.dofs > 100]
    assert -np.polyfit(*np.log(late).T, 1)[0] == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize(
    ("terms", "solution", "source"),
    [
        ({"reaction": 400}, "sin(pi*x)*sin(2*pi*y)", "(5*pi^2+400)*sin(pi*x)*sin(2*pi*y)"),
        (
            {"convection": [30, 0]},
            "(x-x^9)*sin(pi*y)",
            "(72*x^7+pi^2*(x-x^9)+30-270*x^8)*sin(pi*y)",
        ),
    ],
)
def test_errors_from_a_reference_solution(stored, terms, solution, source):
    stop = {"max_dofs": 400}
    exact = stored("a.h5", problem=terms | {"solution": solution}, stop=stop).history()
    shown = stored("b.h5", problem=terms | {"source": source}, stop=stop).history().error.dropna()
    assert len(shown) >= (exact.dofs <= exact.dofs.iloc[-1] / 4).sum()
    np.testing.assert_allclose(shown, exact.error[shown.index], rtol=0.02)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"convection": [1, 1], "diffusion": 1e-3}, "Péclet"),
        ({"convection": ["3*x", 0], "reaction": 1}, "c - div b / 2 is negative at"),
        ({"reaction": "1-2*(hypot(x-0.3,y-0.6)<1e-3)"}, "is negative at (0.3"),
        ({"robin": {"sides": 2, "coefficient": "y-0.1"}}, "is negative at (1, "),
        ({"convection": ["y-0.5", "0.5-x"]}, None),
        ({"convection": ["sin(x)*cos(y)", "-cos(x)*sin(y)"], "reaction": "(x-y)^2"}, None),
    ],
)
def test_warnings(terms, words):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        first_iterate(problem={"source": 1} | terms)
    assert any(words in str(w.message) for w in said) if words else not said


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("terms", [{"reaction": -30}, {"convection": [1e5, 3e4]}])
def test_systems_that_the_preconditioner_does_not_suit(cli, case_file, monkeypatch, terms):
    keys = {"problem": {"solution": "x^2*y"} | terms, "elements": 16}
    assert first_iterate(**keys).error_l2 < 1e-9
    monkeypatch.setattr(iterative, "LARGEST_ELIMINATED", {2: 10})
    monkeypatch.setattr(iterative, "MAX_STEPS", 60)
    outcome = cli("run", case_file(**keys), "-o", "run.h5")
    assert outcome.status == 1 and "the solver does not converge" in outcome.err


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_resonance_gives_no_number():
    """The one linear hat function has the eigenvalue 12."""
    with pytest.raises(thbcore.BreakdownError, match="singular"):
        first_iterate(problem={"source": 1, "reaction": -12}, dim=1, degree=1, elements=2)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        (
            {"neumann": {"sides": [1, 2, 3, 4]}, "convection": [1, 0]},
            "problem.convection: with no Dirichlet side",
        ),
        ({"neumann": {"sides": [1, 2, 3, 4]}, "reaction": "x>2"}, "must balance"),
        ({"robin": {"sides": [1, 2, 3, 4], "coefficient": 0}}, "must balance"),
        ({"robin": {"sides": [1]}}, "coefficient"),
        ({"robin": {"sides": [5], "coefficient": 1}}, "problem.robin.sides"),
        ({"robin": {"sides": 1, "coefficient": 1}, "neumann": {"sides": 1}}, "Neumann side too"),
        ({"robin": {"sides": 1, "coefficient": "sqrt(y-2)"}}, "problem.robin.coefficient"),
        ({"robin": {"sides": 2, "coefficient": 1, "flux": 1}, "solution": "x-x^2/2"}, "robin.flux"),
        ({"convection": 1}, "expected 2 expressions"),
        ({"reaction": "log(x-2)"}, "problem.reaction"),
        ({"reaction": 1, "solution": "x-x^2/2"}, "contradicts"),
    ],
)
def test_refusals(cli, case_file, terms, words):
    assert cli("run", case_file(problem={"source": 1} | terms), "-o", "run.h5").refused(words)


def test_a_small_spot_of_reaction_anchors_the_solution():
    """All that the source brings in, the spot takes out."""
    problem = {
        "source": 1,
        "reaction": "hypot(x-0.3,y-0.6)<1e-3",
        "neumann": {"sides": [1, 2, 3, 4]},
    }
    value = first_iterate(problem=problem).solution.value([0.3, 0.6])
    assert value == pytest.approx(1e6 / np.pi, rel=1e-4)
