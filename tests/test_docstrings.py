"""Every public name says what it takes and what it returns, and its example runs."""

import doctest
import inspect
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from support import RETURNED

import spatialsir as ss


def own_methods(kind):
    for name, value in inspect.getmembers(kind, inspect.isroutine):
        is_ours = (getattr(value, "__module__", None) or "").startswith("spatialsir")
        if is_ours and callable(value) and not name.startswith("_"):
            yield name, value


def public():
    for prefix, module in [("", ss), ("models.", ss.models), ("plot.", ss.plot)]:
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.ismodule(value):
                continue
            yield prefix + name, value
            if inspect.isclass(value):
                yield from ((f"{name}.{key}", method) for key, method in own_methods(value))


PUBLIC = dict(public())
WITH_EXAMPLES = [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")]


def section(title, text):
    found = re.search(rf"^{title}:\n((?: {{4}}.*\n|\n)+)", text + "\n", re.MULTILINE)
    return found[1] if found else ""


@pytest.mark.parametrize("name", PUBLIC)
def test_it_says_what_it_takes_and_returns(name):
    value = PUBLIC[name]
    text = inspect.getdoc(value)
    assert text
    if name in RETURNED or name.endswith(("Error", "Warning")):
        return
    signature = inspect.signature(value)
    described = re.findall(r"^ {4}\**(\w+):", section("Args", text), re.MULTILINE)
    assert sorted(described) == sorted(signature.parameters.keys() - {"self"})
    if not inspect.isclass(value) and signature.return_annotation not in (None, "None"):
        assert section("Returns", text)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"ss": ss, "np": np, "pd": pd}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    outcome = runner.run(example, out=report.append)
    pyplot.close("all")
    assert not outcome.failed, "".join(report)
