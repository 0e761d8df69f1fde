"""Every public docstring answers help(). pytest runs the examples themselves, as doctests."""

import ast
import builtins
import doctest
import inspect
import re

import pytest

import inlavb

MODULES = [inlavb, *filter(inspect.ismodule, (getattr(inlavb, name) for name in inlavb.__all__))]
NOT_CONSTRUCTED = {inlavb.Check, inlavb.Criteria, inlavb.Fit, inlavb.InlavbError, inlavb.InlavbWarning}


def public_objects():
    for module in MODULES:
        yield module.__name__, module
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value):
                yield f"{module.__name__}.{name}", value
            # A built-in family's methods are those of `Family`.
            if inspect.isclass(value) and not issubclass(value.__base__, inlavb.families.Family):
                for member in vars(value):
                    found = getattr(value, member, None)
                    if member[0] != "_" and (inspect.isroutine(found) or isinstance(found, property)):
                        yield f"{module.__name__}.{name}.{member}", found


PUBLIC = dict(public_objects())
CALLABLES = {name: value for name, value in PUBLIC.items() if callable(value)}


def section(value, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+\n|\Z)", inspect.cleandoc(value.__doc__ or ""), re.M | re.S)
    return found[1] if found else ""


def explained(value):
    """The names in the headings of the section Parameters that have some text beneath them."""
    headings = re.findall(r"^([\w*][\w*, ]*?)(?: : .*)?\n {4}\S", section(value, "Parameters"), re.M)
    return {name.lstrip("*") for heading in headings for name in heading.split(", ")}


def unbound_names(source):
    nodes = list(ast.walk(ast.parse(source)))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= {(node.asname or node.name).split(".")[0] for node in nodes if isinstance(node, ast.alias)}
    bound |= {node.name for node in nodes if isinstance(node, ast.ClassDef | ast.FunctionDef | ast.ExceptHandler)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    return {node.id for node in names} - bound - set(dir(builtins))


def test_every_callable_has_an_example():
    assert [name for name, value in CALLABLES.items() if ">>>" not in section(value, "Examples")] == []


@pytest.mark.parametrize("name", [name for name, value in CALLABLES.items() if value not in NOT_CONSTRUCTED])
def test_the_arguments_explained_are_those_taken(name):
    value = CALLABLES[name]
    taken = {argument for argument in inspect.signature(value).parameters if argument != "self" and argument[0] != "_"}
    if inspect.isclass(value) and issubclass(value, inlavb.families.Family):
        assert explained(value) >= taken  # It also takes a formula for each of its hyperparameters.
    else:
        assert explained(value) == taken


def test_every_example_runs_as_pasted():
    """doctest lends an example its module's names, which a reader does not have."""
    lacking = {}
    for name, value in PUBLIC.items():
        examples = doctest.DocTestParser().get_examples(value.__doc__ or "")
        if unbound := unbound_names("".join(example.source for example in examples)):
            lacking[name] = unbound
    assert lacking == {}


def test_the_example_of_a_method_of_fit_runs_once():
    modules = map(inspect.getmodule, [inlavb.Fit, inlavb.Fit.predict])
    found = [test for module in modules for test in doctest.DocTestFinder().find(module)]
    assert [test.docstring for test in found].count(inlavb.Fit.predict.__doc__) == 1
