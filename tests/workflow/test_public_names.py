"""The workflow keeps to the names that Snakemake publishes, so that any version 9 can run it."""

import ast
import dataclasses
import inspect
import re
import shutil
import sys
from pathlib import Path

from snakemake import api
from snakemake.settings import types
from snakemake_interface_executor_plugins.settings import CommonSettings
from snakemake_interface_executor_plugins.workflow import WorkflowExecutorInterface
from support import ROOT

FILES = [
    ROOT / "Snakefile",
    *ROOT.glob("workflow/**/*.smk"),
    *ROOT.glob("thbcore/**/*.py"),
    *ROOT.glob("snakemake_logger_plugin_thbcore/*.py"),
]
SOURCES = {file: file.read_text() for file in FILES}


def found(pattern):
    return {match for text in SOURCES.values() for match in re.findall(pattern, text, re.MULTILINE)}


def fields(record):
    return {field.name for field in dataclasses.fields(record)}


def test_only_documented_names_are_imported():
    assert found(r"^\s*((?:from|import) snakemake.*)") == {
        "from snakemake.utils import min_version",
        "from snakemake_interface_logger_plugins.base import LogHandlerBase",
    }
    assert not found(r"getLogger\(.snakemake")
    assert found(r"(?<![\w/])rules\.\w+\.(\w+)") == {"output"}


def test_of_the_workflow_only_the_apis_settings_and_the_plugins_view_are_used():
    methods = api.SnakemakeApi.__init__, api.SnakemakeApi.workflow, api.WorkflowApi.dag
    methods += (api.DAGApi.execute_workflow,)
    arguments = {name for method in methods for name in inspect.signature(method).parameters}
    given = {name for name in arguments if name.endswith("_settings")}
    used = found(r"(?<![\w/])(?<!thbcore\.)_?workflow\.(\w+)")
    assert len(used) > 10 and used <= given | WorkflowExecutorInterface.__abstractmethods__
    assert not used & {"persistence", "scheduler"}

    # Within these, only settings.py looks further, and only at the fields of the records.
    module = ROOT / "thbcore" / "workflow" / "settings.py"
    assert [f for f in FILES if re.search(r"workflow\.\w+_(settings|plugin)", SOURCES[f])] == [
        module
    ]
    records = [CommonSettings, *filter(dataclasses.is_dataclass, vars(types).values())]
    known = used | {"common_settings"} | set().union(*map(fields, records))
    known |= {
        name for owner in (str, Path, re, shutil, sys) for name in dir(owner) if name[0] != "_"
    }
    nodes = [
        node for node in ast.walk(ast.parse(SOURCES[module])) if isinstance(node, ast.Attribute)
    ]
    assert {node.attr for node in nodes if ast.unparse(node.value) != "self"} - known == set()
