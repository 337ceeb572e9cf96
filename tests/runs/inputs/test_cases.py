"""Case files as people type and save them, and those that are refused."""

import codecs

import pytest
from support import L_GEOMETRY

import thbcore

CLEAN = """\
# Dörfler
problem: peak
degree: 2
marking: doerfler
theta: 0.5
stop: {max_dofs: 100000, tolerance: 0.000001}
"""
BOMB = "a0: &a0 [x, x]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(30)
)


def load(tmp_path, data):
    (tmp_path / "case.yaml").write_bytes(data)
    return thbcore.load_case(tmp_path / "case.yaml")


@pytest.mark.parametrize(
    "data",
    [
        *(
            CLEAN.replace("doerfler", "Dörfler").replace("\n", "\r\n").encode(e)
            for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.replace("100000", "1e5").replace("0.000001", "1e-6").encode(),
        CLEAN.replace("degree: 2", "degree: [2.0, '2']").replace("0.5", "1/sqrt(4)").encode(),
        CLEAN.upper().encode(),
        CLEAN.replace("doerfler", "dorfler").replace("max_dofs", "Max-DOFs").encode(),
        CLEAN.replace("doerfler", "Do\u0308rfler").replace(": peak", ":\u00a0“peak”").encode(),
        (
            "---\n" + CLEAN + "dim: 2\nregularity: 1\nm: 2\nbasis: thb\ngamma: Theorem\n...\n"
        ).encode(),
    ],
    ids=range(13),
)
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_ways_of_typing_and_saving(tmp_path, data):
    assert load(tmp_path, data) == load(tmp_path, CLEAN.encode())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", ["empty"]),
        ("- peak", ["expected keys"]),
        ("degree: 2", ["problem", "required"]),
        ("problem: peek", ["problem", "did you mean 'peak'"]),
        ("problem: peak\ntheat: 0.5", ["theat", "did you mean 'theta'"]),
        ("problem: peak\nstop: {max_dof: 5}", ["stop", "max_dofs"]),
        ("problem: peak\nm: 2\nm: 3", ["line 3", "'m'", "twice"]),
        ("problem: peak\nm: 2\nM: 3", ["'m'", "twice"]),
        ("problem: peak\ntheta: 0,5", ["theta", "comma"]),
        ("problem: peak\nstop: {tolerance: 1,5e-3}", ["stop", "comma"]),
        ("problem: peak\ntheta: 0", ["theta", "(0, 1]"]),
        ("problem: peak\ntheta: 50", ["theta", "(0, 1]"]),
        ("problem: peak\ntheta: .nan", ["theta", "number"]),
        ("problem: peak\ntheta:", ["theta", "missing"]),
        ("problem: peak\nm: 1", ["m", "at least 2"]),
        ("problem: peak\ndegree: 2.5", ["degree", "whole"]),
        ("problem: peak\ndegree: true", ["degree", "number"]),
        ("problem: peak\ndegree: 99", ["degree", "limit"]),
        ("problem: peak\ndegree: [2, 2, 2]", ["degree", "2 directions"]),
        ("problem: peak\ndim: 50", ["dim", "limit"]),
        ("problem: peak\nregularity: 2", ["regularity", "below the degree"]),
        ("problem: peak\nelements: 1000000", ["elements", "limit"]),
        (
            "problem: peak\nrefine: {box: [[0, 1], [0, 1]], times: 30}\nelements: 256",
            ["refine[0]", "limit"],
        ),
        ("problem: peak\nrefine: {point: [0, 0], times: 64}", ["refine[0]", "too deep"]),
        ("problem: peak\nrefine: [{point: [0, 2]}]", ["refine[0]", "[0, 1]"]),
        ("problem: lshape\ndim: 3", ["dim", "lshape"]),
        (f"problem: {{geometry: {L_GEOMETRY}, source: 1}}\ndim: 3", ["dim", "contradicts"]),
        ("problem: {solution: x*z}", ["problem.solution", "'z'"]),
        ("problem: {solution: 9**9**9**9}", ["problem.solution", "too large"]),
        ("problem: {solution: sqrt(x-0.5)}", ["problem.solution", "complex"]),
        ("problem: {source: log(x-0.1)}", ["problem.source", "finite"]),
        ("problem: {source: 1, dirichlet: 1/x}", ["problem.dirichlet", "finite"]),
        ("problem: {solution: x*y, source: 1}", ["problem.source", "contradicts"]),
        ("problem: {solution: x*y, dirichlet: 0}", ["problem.dirichlet", "contradicts"]),
        ("problem: {solution: x*y, neumann: {sides: 2, flux: 0}}", ["neumann.flux", "contradicts"]),
        ("problem: {source: 1, diffusion: [[1, x], [0, 1]]}", ["diffusion", "symmetric"]),
        ("problem: {source: 1, diffusion: [[1, 2], [2, 1]]}", ["diffusion", "positive definite"]),
        ("problem: {source: 1, diffusion: x-0.5}", ["diffusion", "positive definite"]),
        ("problem: {source: 1, diffusion: 0}", ["diffusion", "positive definite"]),
        ("problem: {source: 1, diffusion: [1, 2, 3]}", ["diffusion", "2×2"]),
        ("problem: {source: 1, neumann: {sides: [1, 2, 3, 4]}}", ["neumann", "must balance"]),
        ("problem: {source: 1, neumann: {sides: 5}}", ["neumann", "1 to 4"]),
        ("problem: {geometry: none.txt, source: 1}", ["geometry", "none.txt"]),
        ("problem: {source: 1e200}", ["problem.source", "rescale"]),
        ("problem: peak\nmax_dofs: 5", ["under `stop`"]),
        ("problem: {source: max(x,y)}", ["quotes"]),
        (
            "problem: {source: 1, neumann: {sides: west}}",
            ["unknown side 'west'", "'left', 'right'"],
        ),
        ("problem:\n  source: x < 0.5 ? 1 : 0", ["line 2", "where(c, a, b)"]),
        ("problem: {source: x < 0.5 ? 1 : 0}", ["where(c, a, b)"]),
        ("problem: {source: '2*(x<0.5?1:0)'}", ["problem.source", "where(c, a, b)"]),
        ("problem: {dirichlet: 1}", ["problem", "source"]),
        ("problem: !!python/object/apply:os.getcwd []", ["line 1", "tags"]),
        ("problem:\n\tsource: 1", ["line 2", "tabs"]),
        ("problem: " + "[" * 5000, ["nest"]),
        ("problem: &a [*a]", ["alias"]),
        (BOMB, ["aliases"]),
        ("#" * 2**24, ["limit"]),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) else "",
)
def test_refusals_name_file_key_and_cause(cli, tmp_path, text, words):
    (tmp_path / "mine.yaml").write_text(text)
    assert cli("run", "mine.yaml", "-o", "run.h5").refused("mine.yaml", *words)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.yaml"]


@pytest.mark.parametrize(
    ("name", "encoding", "warns"),
    [
        ("Пластина", "cp1251", True),
        ("平板", "gbk", True),
        ("Größe", "cp1252", True),
        *(("Пластина 平板", encoding, False) for encoding in ("utf-8", "utf-8-sig", "utf-16")),
    ],
)
def test_a_code_page_is_not_guessed_in_silence(tmp_path, recwarn, name, encoding, warns):
    case = load(tmp_path, f"problem:\r\n  source: 1\r\n  name: {name}\r\n".encode(encoding))
    said = [str(warning.message) for warning in recwarn]
    assert ["case.yaml: line 3" in s and "Windows-1252" in s for s in said] == [True] * warns
    assert warns or case.problem.name == name


def test_a_source_that_fits_the_solution_is_accepted():
    problem = {"solution": "sin(pi*x)*y", "source": "pi^2*y*sin(pi*x)", "dirichlet": "y*sin(pi*x)"}
    assert thbcore.make_case(problem=problem).problem.source == problem["source"]


@pytest.mark.parametrize(
    ("problem", "warning"),
    [
        ({"solution": "abs(x-0.4)*y"}, "flux jumps"),
        ({"source": 1, "diffusion": "1 if x < 0.5 else 10"}, "diffusion jumps"),
        ({"solution": "max(0, x-0.4)^2*y", "diffusion": "1+abs(y-x)"}, None),
    ],
)
def test_kinks_are_named(cli, case_file, problem, warning):
    outcome = cli(
        "run",
        case_file(problem=problem, stop={"max_iterations": 1}, reference=False),
        "-o",
        "r.h5",
        "-q",
    )
    assert outcome.status == 0 and (warning in outcome.err if warning else not outcome.err)
