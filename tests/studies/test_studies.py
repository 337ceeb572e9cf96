"""Grids, rates, and text on its way into tables and pages."""

import tomllib

import numpy as np
import pandas as pd
import pytest
import yaml
from support import ROOT, solved_studies, write_studies

import thbcore
from thbcore.output.reports.facets import MOST_CURVES, facets_of, styles_of
from thbcore.output.reports.sheets import latex_text
from thbcore.runs.inputs.attainable_rate import attainable_rate
from thbcore.studies import paths
from thbcore.studies.grid import read_studies
from thbcore.studies.names import run_name, study_links, study_slug
from thbcore.studies.offer import by_interest
from thbcore.studies.planning import Plan, current_plan
from thbcore.studies.tables.rates import fit_rate
from thbcore.studies.tables.summary import write_tables
from thbcore.support.files import write_text


@pytest.fixture
def studies(tmp_path):
    def read(**given):
        write_studies(tmp_path, **given)
        return read_studies(tmp_path / "config" / "config.yaml")

    return read


def test_a_case_spelled_twice_is_one_run(studies):
    a, b = studies(
        a={
            "grid": {"theta": ["0.5", "0.50", "1", "1.0"], "m": 2},
            "problem": {"solution": "x**2*y"},
        },
        b={
            "Grid": {"THETA": ["1/2", 1], "degree": [2, [2, 2]]},
            "problem": {"solution": "x.^2 .* x2", "diffusion": 1},
            "regularity": 1,
        },
    )
    assert [m.run for m in a.members] == [m.run for m in b.members] and len(a.members) == 2
    assert a.members[0].run.startswith("custom_d2_p2_m2_theta0.5_") and a.varied == ["theta"]


def test_exclusions_and_inner_keys(studies):
    grid = {"problem": ["sine", "lshape"], "dim": [1, 2, 3], "stop.max_dofs": [10, "1e2"]}
    rules = [{"problem": "LShape", "dim": [1, 3.0]}, {"stop.max_dofs": 100, "dim": 3}]
    (study,) = studies(a={"grid": grid, "exclude": rules, "stop": {"max_levels": 3}})
    found = {(m.case.problem.name, m.case.dim, m.case.stop.max_dofs) for m in study.members}
    assert len(found) == 7 and ("sine", 3, 10) in found and ("sine", 3, 100) not in found


ELASTIC = {"source": [0, 1], "Elasticity": {"young": 1, "plane": "strain"}}


def test_a_grid_varies_a_key_inside_an_equation(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = {
        "grid": {"problem.elasticity.Poisson": [0.3, 0.4, 0.49]},
        "exclude": {"problem.elasticity.poisson": 0.4},
        "problem": ELASTIC,
        "reference": False,
        "stop": {"max_iterations": 2},
        "tables": {"mine": {"columns": ["problem.elasticity.poisson"], "where": {"poisson": 0.49}}},
    }
    write_tables(plan := solved_studies(tmp_path, {"a": study}))
    summary = pd.read_csv(paths.SUMMARY)
    assert summary["grid.problem.elasticity.poisson"].tolist() == [0.3, 0.49]
    assert summary.grid[1] == "problem.elasticity.poisson = 0.49"
    materials = [dict(plan.case(run).problem.equation.material) for run in summary.run]
    assert materials == [{"young": "1", "poisson": nu} for nu in ("0.3", "0.49")]
    assert plan.study("a").tables["mine"]["columns"][0] == "grid.problem.elasticity.poisson"


def test_a_dotted_key_reaches_into_a_value_of_the_grid(studies):
    grid = {
        "problem.goal.weight": ["x", "a"],
        "problem.define.A": [2, 3],
        "problem": [{"source": "a", "define": {"A": 1}}],
    }
    (study,) = studies(a={"grid": grid})
    assert [m.case.problem.parse("a").value for m in study.members] == [2, 3, 2, 3]
    assert study.varied == ["problem.goal.weight", "problem.define.a"]


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (
            {"grid": {"problem": ["peak", "lshape"], "dim": [2, 3]}},
            "problem = lshape, dim = 3: dim",
        ),
        ({"grid": {"thetas": [0.5]}, "problem": "peak"}, "grid: .*did you mean 'theta'"),
        ({"grid": {"theta": [0.5]}, "theta": 0.3, "problem": "peak"}, "twice"),
        ({"grid": {"problem.elasticity.young": [2]}, "problem": ELASTIC}, "young' is given twice"),
        ({"grid": {"problem.elasticity.poison": [0]}}, "mean 'problem.elasticity.poisson'"),
        ({"grid": {"problem.elasticity.mu": [1]}, "problem": "peak"}, "`problem` must be a map"),
        ({"grid": {"theta": []}, "problem": "peak"}, "empty"),
        ({"grid": {"m": [2]}, "problem": "peak", "exclude": {"m": 2}}, "no combination"),
        ({"grid": {"m": [2]}, "problem": "peak", "exclude": {"dim": 2}}, "does not set"),
        (
            {
                "grid": {key: [*range(2, 500)] for key in ("m", "elements", "gamma")},
                "problem": "peak",
            },
            "limit is 10000",
        ),
    ],
)
def test_refusals(studies, study, message):
    with pytest.raises(thbcore.InputError, match="config.yaml: .*" + message):
        studies(mine=study)


def test_a_grid_of_five_keys_has_few_curves_in_a_panel(studies):
    grid = {
        "problem": ["peak", "edge"],
        "degree": [2, 3, 4],
        "m": [2, 3],
        "dim": [1, 2],
        "theta": np.linspace(0.1, 1, 10).tolist(),
    }
    (study,) = studies(a={"grid": grid})
    runs = [{f"grid.{key}": label for key, label in m.labels.items()} for m in study.members]
    main, *others = by_interest(study.varied, study.subject)
    facets, styles = (
        facets_of(runs, [main], others),
        styles_of(main, [r["grid.theta"] for r in runs]),
    )
    assert max(len(facet.curves) for facet in facets) <= MOST_CURVES
    curves = [(str(f.shared), run["grid.theta"]) for f in facets for (run,) in f.curves]
    assert len({(title, styles[theta]) for title, theta in curves}) == 240
    looks = {(theta, styles[theta]) for _, theta in curves}
    assert len(looks) == len({style for _, style in looks}) == 10


def test_rates():
    dofs = 10 * 1.5 ** np.arange(20)
    rate = fit_rate(dofs, np.minimum(dofs**-1.5, 1e-4))  # flat at first
    assert rate.value == pytest.approx(1.5) and not rate.short
    assert fit_rate(dofs, np.where(dofs < 5000, 1 / dofs, np.nan)).value == pytest.approx(1)
    assert fit_rate(dofs[:6], 1 / dofs[:6]).short and np.isnan(fit_rate(dofs[:1], dofs[:1]).value)


def test_latex_text_is_inert():
    assert latex_text(r"\input{x} 50% $a_b$") == r"\textbackslash{}input\{x\} 50\% \$a\_b\$"


def test_the_shipped_studies():
    plan, small = (Plan.read(ROOT / "config" / f"{name}.yaml") for name in ("full", "config"))
    # A study of both files must not be drawn anew, or be changed by merging them.
    assert all(plan.digest(slug) == small.digest(slug) for slug in plan.names.keys() & small.names)
    cases = [plan.case(run) for run in plan.runs()]
    assert {c.degree[0] for c in cases} == {c.m for c in cases} - {None} == {2, 3, 4}
    assert {c.dim for c in cases} == {1, 2, 3} and {0.2, 1} <= {c.theta for c in cases}
    assert len(Plan.read(ROOT / "config" / "cluster.yaml").runs()) > 200


def test_conda_gets_the_same_dependencies():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = project["dependencies"] + project["optional-dependencies"]["slurm"]
    conda = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert conda[3:-1] + conda[-1]["pip"] == wanted


def test_init_overwrites_nothing(cli, tmp_path):
    write_studies(tmp_path, mine={})
    before = (tmp_path / "config" / "config.yaml").read_text()
    outcome = cli("init", ".")
    assert outcome.status == 0 and "kept your config/config.yaml" in outcome.err
    assert (tmp_path / "config" / "config.yaml").read_text() == before
    assert (tmp_path / "Snakefile").read_text() == (ROOT / "Snakefile").read_text()


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({"problem": "peak"}, "peak_d2_p2_m2_theta0.5_0ceb7a81cc"),
        (
            {"problem": "ring", "dim": 3, "degree": [2, 3, 2], "m": None},
            "ring_d3_p2x3x2_mnone_theta0.5_74c2ad7f3a",
        ),
        (
            {"problem": "lshape", "marking": "uniform", "refine": [{"point": [0.5, 0]}]},
            "lshape_d2_p2_m2_uniform_63e12a15fe",
        ),
    ],
)
def test_runs_keep_the_names_that_the_first_release_gave_them(keys, name):
    assert run_name(thbcore.make_case(**keys)) == name


def test_clean_removes_only_what_no_study_file_names(cli, tmp_path):
    assert cli("clean").refused("study folder")
    write_studies(tmp_path, a={"problem": "sine", "grid": {"theta": [0.25, 0.5, 1e-5]}})
    kept, other, gone = current_plan(paths.CONFIG).runs()
    forms = (paths.RUN, paths.RUN + ".checkpoint/case.json", paths.VERDICTS, paths.RUN_LOG)
    names = [form.format(run=run) for form in forms for run in (kept, other, gone)]
    names += [f"results/studies/{name}/contents.json" for name in "ab"]
    names += ["results/runs/mine.h5", "results/studies/mine/notes.txt"]
    for name in names:
        write_text(tmp_path / name, "")
    write_studies(tmp_path, b={"problem": "sine", "theta": 0.25})
    second = tmp_path / "config" / "second.yaml"
    second.write_text("studies: {c: {problem: sine, theta: a half}}")
    assert cli("clean", "--delete").refused("second.yaml", "theta")
    second.write_text("studies: {c: {problem: sine, theta: 0.5}}")

    listed = cli("clean").out.split()
    assert len(listed) == 6 and all((tmp_path / name).exists() for name in names)
    assert cli("clean", "--delete").out.split() == listed and cli("clean").out == ""
    lost = [name for name in names if not (tmp_path / name).exists()]
    assert lost == [name for name in names if gone in name or "studies/a/" in name]


def test_a_plan_is_expanded_again_only_when_a_file_changes(cli, tmp_path, monkeypatch):
    shape = tmp_path / "config" / "shape.txt"
    write_studies(tmp_path, a={"problem": {"geometry": shape.name, "source": 1}})
    shape.write_text("1 1\n1\n2\n0 0 1 1\n0 2\n1 1\n")
    first = current_plan(paths.CONFIG)
    with monkeypatch.context() as patch:
        patch.delattr("thbcore.studies.planning.read_studies")
        assert current_plan(tmp_path / paths.CONFIG).digest() == first.digest()
    shape.write_text(shape.read_text().replace("0 2", "0 3"))
    assert current_plan(paths.CONFIG).runs() != first.runs()
    assert run_name(first.case(first.runs()[0])) == first.runs()[0]


@pytest.mark.parametrize(
    ("keys", "rate"),
    [
        ({"problem": "edge", "degree": 4}, 1.8),
        ({"problem": "edge", "degree": 4, "dim": 3}, 0.9),
        ({"problem": "edge", "degree": 4, "dim": 1}, 4),
        ({"problem": "lshape", "degree": [3, 4]}, 1.5),
        ({"problem": "lshape", "theta": 1}, 1 / 3),
        ({"problem": "kellogg", "marking": "uniform"}, 0.05),
        ({"problem": "fichera", "degree": 3}, 2 / 3),
        ({"problem": "sine", "marking": "uniform", "degree": 3}, 1.5),
        ({"problem": {"name": "edge", "source": 1}}, None),
        ({"problem": {"source": 1, "attainable_rate": "2/3"}}, 2 / 3),
        ({"problem": {"source": 1, "attainable_rate": 5}}, 1),
        ({"problem": {"source": 1, "attainable_rate": {"uniform": 0.5}}}, None),
    ],
)
def test_attainable_rates(studies, keys, rate):
    assert studies(a=keys)[0].members[0].attainable_rate == pytest.approx(rate)


def test_a_question_and_a_stated_rate_change_the_report_but_no_run(tmp_path):
    def plan(question, **more):
        write_studies(tmp_path, a={"question": question, "problem": {"source": 1} | more})
        return Plan.read(tmp_path / "config" / "config.yaml")

    plans = [plan("Why?"), plan("How?"), plan("Why?", attainable_rate=0.5)]
    assert len({p.digest() for p in plans}) == 3 and len({p.runs()[0] for p in plans}) == 1
    with pytest.raises(thbcore.InputError, match="question: expected a sentence; put quotes"):
        plan({"Rates": "how good?"})
    with pytest.raises(thbcore.InputError, match="attainable_rate: expected a positive"):
        plan("Why?", attainable_rate=-1)


@pytest.mark.parametrize(
    ("stated", "rate"),
    [
        ("p/d", 1.5),
        ("min(p/d, a)", 0.6),
        ({"adaptive": "(p - 1)/d", "uniform": "a/d"}, 1),
        ("p", 1.5),
    ],
)
def test_a_stated_rate_may_be_an_expression(stated, rate):
    problem = {"source": 1, "define": {"a": 0.6}, "attainable_rate": stated}
    assert attainable_rate(thbcore.make_case(problem=problem, degree=3), problem) == rate


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"attainable_rate": "p/x"}, "expected a positive number, or an expression of p and d"),
        ({"attainable_rate": {"uniform": "1 - p"}}, "expected a positive number"),
        ({"attainable_rate": "p/2", "define": {"p": 4}}, "p is the degree here"),
    ],
)
def test_a_stated_rate_that_is_wrong_or_ambiguous_is_refused(keys, words):
    with pytest.raises(thbcore.InputError, match=f"problem.attainable_rate: {words}"):
        thbcore.make_case(problem={"source": 1} | keys)


def test_no_link_could_be_taken_for_another_study():
    names = ["plain", "Größe: p/2", "A b", "a-B", "Same", "same", "../..", "Lshape"]
    links = study_links({study_slug(name): name for name in names})
    assert links == {"Größe-p-2": study_slug("Größe: p/2"), "Lshape": "lshape-992859"}
