"""The constants for all data, against references, closed forms and dense eigenproblems."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import eigh
from support import ROOT

import thbcore
from thbcore import assemble, dot
from thbcore.adaptivity.loop.measures import sharp_constants

REFERENCES = ROOT / "tests" / "reference" / "sharp"
NEUMANN = {"source": 1, "neumann": {"sides": [2], "flux": 0}}


def on_first_mesh(**keys):
    case = thbcore.make_case(**({"problem": "sine"} | keys))
    return sharp_constants(thbcore.solve(case, thbcore.first_mesh(case)))


def at_a_point(times):
    return [{"point": [0.45, 0.45], "times": times}]


@pytest.mark.filterwarnings("ignore:C_up_sharp has not settled")
@pytest.mark.parametrize("name", ["peak_m2", "peak_m4", "ring"])
def test_the_reference_histories(name):
    iterates = thbcore.adapt(thbcore.load_case(REFERENCES / f"{name}.yaml"))
    found = pd.DataFrame(iterate.measures for iterate in iterates)
    expected = pd.read_csv(REFERENCES / f"{name}.csv")[list(found)]
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize(("degree", "lipschitz"), [(2, 12), (3, 21.58), (4, 47.21)])
def test_on_an_interval_the_constant_rises_to_one_over_pi(degree, lipschitz):
    found = on_first_mesh(dim=1, elements=200, degree=degree).columns
    assert 0.3175 < found["C_up_sharp"] < 1 / np.pi
    assert found["Lambda0_sharp"] == pytest.approx(lipschitz, 1e-3)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"problem": NEUMANN}, 0.547),
        ({"problem": "lshape", "elements": 2}, 0.3035),
        ({"problem": "slit", "elements": 2}, 0.306),
        *(
            ({"m": m, "refine": at_a_point(2 * n)}, value)
            for m, values in {
                2: (0.39, 0.44, 0.46),
                3: (0.46, 0.49, 0.49),
                None: (0.46, 0.75, 1.08, 1.42, 1.77),
            }.items()
            for n, value in enumerate(values, 1)
        ),
    ],
)
def test_known_answers(keys, expected):
    assert on_first_mesh(**keys).columns["C_up_sharp"] == pytest.approx(expected, 0.012)


def dense_constants(case):
    """Both constants from their definitions. All inner faces must have a term, so be C⁰."""
    mesh = thbcore.first_mesh(case)
    fine = thbcore.Space(thbcore.subdivided(thbcore.subdivided(mesh)))
    space, owner = thbcore.Space(mesh), fine.mesh.ancestors(mesh)
    h = thbcore.integrate(lambda at: 1, case, mesh) ** (1 / case.dim)

    def energy(space):
        free = thbcore.unknowns(case, space)
        K = assemble(
            lambda u, v, at: dot(dot(at.diffusion, u.grad), v.grad) + at.reaction * u * v,
            case,
            space,
        )
        K += assemble(lambda u, v, at: at.robin * u * v, case, space, on="robin")
        return free, K[free][:, free].toarray()

    def flux(u, at):
        return dot(dot(at.diffusion, u.grad), at.normal)

    def residual(u, at):
        second = (at.diffusion * u.hessian).sum(axis=(0, 1))
        return second + dot(at.div_diffusion - at.convection, u.grad) - at.reaction * u

    def jumps(u, v, at):
        return (at.h + at.other.h) * flux(u.jump, at) * flux(v.jump, at)

    def robin(u, v, at):
        return at.h * (flux(u, at) + at.robin * u) * (flux(v, at) + at.robin * v)

    R = assemble(lambda u, v, at: at.h**2 * residual(u, at) * residual(v, at), case, space)
    R += assemble(jumps, case, space, on="inner faces") + assemble(robin, case, space, on="robin")
    R += assemble(lambda u, v, at: at.h * flux(u, at) * flux(v, at), case, space, on="neumann")
    free, K = energy(space)
    lipschitz = eigh(R[free][:, free].toarray(), K, eigvals_only=True)[-1]

    def on_coarse_faces(u, v, at):
        return (at.owner != at.other.owner) * u * v / (at.H + at.other.H)

    W = assemble(lambda u, v, at: u * v / at.H**2, case, fine, H=h[owner])
    W += assemble(on_coarse_faces, case, fine, on="inner faces", H=h[owner], owner=owner)
    for on in ("neumann", "robin"):
        W += assemble(lambda u, v, at: u * v / at.H, case, fine, on=on, H=h[owner])
    fine_free, K = energy(fine)
    W = W[fine_free][:, fine_free].toarray()
    basis = (thbcore.Spline(case, space, column) for column in np.eye(len(space))[free])
    P = np.array([thbcore.prolong(V, fine).coefficients[fine_free] for V in basis]).T
    B = W - W @ P @ np.linalg.solve(P.T @ W @ P, P.T @ W)
    return np.sqrt(eigh(B, K, eigvals_only=True)[-1]), lipschitz


@pytest.mark.filterwarnings("ignore:the flow enters", "ignore:the mesh is too coarse")
@pytest.mark.parametrize(
    "keys",
    [
        {
            "problem": NEUMANN
            | {
                "geometry": "ring",
                "diffusion": [["2 + x", "y/4"], ["y/4", 1]],
                "reaction": "1 + y",
                "convection": [1, 0.5],
                "robin": {"sides": [3], "coefficient": "2 + x", "flux": 1},
            },
            "elements": 2,
            "refine": [{"point": [0.9, 0.1]}],
            "basis": "HB",
        },
        {"problem": "slit", "degree": 1, "elements": 2, "refine": [{"point": [0, 0], "patch": 1}]},
        {"problem": NEUMANN, "dim": 3, "degree": 1, "elements": 2},
        {
            "problem": NEUMANN,
            "dim": 1,
            "degree": 3,
            "split": 3,
            "refine": [{"point": [1], "times": 3}],
        },
    ],
)
def test_face_terms_against_dense_eigenproblems(keys):
    keys = keys | {"regularity": 0}
    found = on_first_mesh(**keys).columns
    assert list(found.values()) == pytest.approx(dense_constants(thbcore.make_case(**keys)), 2e-3)


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        ({"estimator": "h-h/2"}, "they belong to the residual estimator"),
        ({"problem": {"source": 1, "reaction": -5}, "reference": False}, "the energy is no norm"),
        ({"dim": 4, "elements": 5}, "too large for their eigenproblems, which take at most 289 "),
    ],
)
def test_empty_columns_have_their_cause(keys, note, tmp_path):
    keys = {"problem": "sine", "measure": "sharp_constants", "quadrature": 3} | keys
    with warnings.catch_warnings(action="ignore"):
        run = thbcore.run(thbcore.make_case(**keys, stop={"max_iterations": 1}), tmp_path / "r.h5")
    assert run.history()[["C_up_sharp", "Lambda0_sharp"]].isna().all(axis=None)
    assert any("Lambda0_sharp are left empty" in line and note in line for line in run.notes)


def test_a_thin_reaction_layer_at_a_neumann_side_has_not_settled():
    assert on_first_mesh(problem=NEUMANN | {"reaction": 1e6}).causes == ("C_up_sharp:unsettled",)
    assert on_first_mesh(problem=NEUMANN).causes == ()
