"""Every public function is documented in full, and its example runs."""

import doctest
import inspect

import api_reference
import pytest
from api_reference import OBJECTS, methods_of, sections_of
from support import solved_studies

from thbcore.studies.tables.summary import write_tables

FUNCTIONS = {name: one for name, one in OBJECTS.items() if not inspect.isclass(one)}
METHODS = {f"{name}.{m}": one for name in OBJECTS for m, one in methods_of(name).items()}
OF_STUDIES = ("load_study", "study_figure", "study_table")


def run_example(name):
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(OBJECTS[name]), {}, name, None, 0)
    outcome = doctest.DocTestRunner().run(test)
    assert outcome.attempted and not outcome.failed


def test_the_page_is_that_of_the_docstrings():
    assert sorted(" ".join(api_reference.SECTIONS.values()).split()) == sorted(OBJECTS)
    assert api_reference.PAGE.read_text() == api_reference.page(), "run `make api`"


@pytest.mark.parametrize("name", FUNCTIONS | METHODS)
def test_parameters_and_result_are_described(name):
    function = (FUNCTIONS | METHODS)[name]
    sections, signature = sections_of(function), inspect.signature(function)
    described = [one.name.lstrip("*") for one in sections.get("parameters", ())]
    described += ["keys"] * ("other parameters" in sections)
    assert described == [p for p in signature.parameters if p != "self"]
    assert ("returns" in sections) == (signature.return_annotation is not None)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_is_in_an_example(name):
    examples = [
        text for one in OBJECTS.values() for _, text in sections_of(one).get("examples", ())
    ]
    assert any(f".{name.split('.')[1]}(" in text for text in examples)


@pytest.mark.parametrize(
    "name",
    [
        name
        for name, one in OBJECTS.items()
        if name not in OF_STUDIES and (name in FUNCTIONS or "examples" in sections_of(one))
    ],
)
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_example(name)


@pytest.mark.long
def test_examples_of_studies(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = {"theta": [0.2, 0.4, 0.6, 0.8, 1]}  # the shipped study, but shorter
    study = {"grid": grid, "problem": "corner", "stop": {"max_dofs": 60}}
    write_tables(solved_studies(tmp_path, {"theta": study}))
    for name in OF_STUDIES:
        run_example(name)
