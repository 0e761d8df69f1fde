"""The package as a whole: its public names, their docstrings, and the cost of its imports."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import inlavb

ROOT = Path(inlavb.__file__).parent

# A released name stays for good, so adding one takes a line here too.
MODULES = {
    "inlavb": """Check Criteria Fit Graph InlavbError InlavbWarning Marginal Mesh accuracy choose_rank compare datasets
        expected families fit latent load methods plots priors""",
    "inlavb.datasets": "available graph_path load",
    "inlavb.families": """Beta BetaBinomial Binomial CoxPH Exponential Family Gamma Gaussian Gompertz
        HurdleNegativeBinomial HurdlePoisson LogLogistic LogNormal NegativeBinomial Ordinal Parameter Poisson Student
        Tweedie Weibull ZeroInflatedNegativeBinomial ZeroInflatedPoisson
        PointProcess Categorical NMixture Occupancy GEV HurdleGamma HurdleLogNormal ZeroInflatedBinomial""",
    "inlavb.latent": "LatentModel Parameter",
    "inlavb.methods": "Auto INFVB Laplace MCMC MFVB SIVI VBC",
    "inlavb.plots": "choropleth compare curve effect forest incidence pit predictive residuals states survival",
    "inlavb.priors": """Fixed Flat Gamma HalfCauchy HuangWand InverseGamma InverseWishart Normal PCCorrelation PCMixing
        PCRange PCSd Uniform""",
}
# Beyond the arguments of the class, which it may keep under their own names, and what a public base class has.
MEMBERS = {
    "Check": "ok",
    "Criteria": "cpo dic dic_parameters log_marginal_likelihood log_score pit waic waic_parameters",
    "Family": "cdf link log_density moments name parameters sample validate",
    "Fit": """check combine criteria cross_validate diagnostics exceedance fitted fixed forecast hyper impacts
        linear_predictor marginal plot predict random ratios sample save survival tidy to_arviz trajectories
        proportional_hazards scores
        aggregate contrast covariance effect moran r2 residuals sensitivity simulate summary update
        incidence restricted_mean states survival_time""",
    "Graph": "components from_polygons islands nearest plot weights",
    "LatentModel": "parameters precision",
    "Marginal": "cdf expect hpd mean mode pdf plot quantile sample sd transform",
    "Mesh": "build plot",
    **dict.fromkeys(MODULES["inlavb.methods"].split(), "name"),
}
HEAVY = {"geopandas", "matplotlib", "scipy.stats", "scipy.optimize", "scipy.interpolate"}


def module_named(name):
    return inlavb if name == "inlavb" else getattr(inlavb, name.removeprefix("inlavb."))


PUBLIC = {
    f"{module}.{name}": getattr(module_named(module), name)
    for module in MODULES
    for name in module_named(module).__all__
}
CLASSES = {name: value for name, value in PUBLIC.items() if inspect.isclass(value)}


def public(names):
    return {name for name in names if not name.startswith("_")}


def new_members(kind, holder):
    """The public names of a class or its instance that no public or standard base class and no argument explains."""
    bases = [one for one in kind.__mro__[1:] if one in CLASSES.values() or not one.__module__.startswith("inlavb")]
    arguments = inspect.signature(kind.__init__).parameters
    return public(dir(holder)) - {name for base in bases for name in dir(base)} - set(arguments)


@pytest.mark.parametrize("name", MODULES)
def test_a_module_has_only_its_released_names(name):
    module = module_named(name)
    assert public(dir(module)) == set(module.__all__) == set(MODULES[name].split())


def test_no_other_module_is_public():
    paths = [path.relative_to(ROOT.parent).with_suffix("").parts for path in ROOT.rglob("*.py")]
    dotted = [[part for part in parts if part != "__init__"] for parts in paths]
    assert {".".join(parts) for parts in dotted if public(parts) == set(parts)} == set(MODULES)


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_has_only_its_released_members(name):
    kind = CLASSES[name]
    assert new_members(kind, kind) == set(MEMBERS.get(kind.__name__, "").split())


def test_instances_add_no_public_names():
    areas = inlavb.datasets.load("columbus")
    fit, p = inlavb.fit("CRIME ~ INC", areas), inlavb.priors
    made = [fit, fit.check(), fit.criteria, fit.marginal("INC"), inlavb.Graph.from_polygons(areas)]
    made += [inlavb.Mesh([[0, 0], [1, 0], [1, 1]], [[0, 1, 2]]), p.Flat(), p.Fixed(1), p.HalfCauchy(1)]
    made += [kind(3, 4) for kind in (p.Normal, p.Uniform, p.Gamma, p.InverseGamma, p.HuangWand, p.InverseWishart)]
    made += [kind(0.5, 0.4) for kind in (p.PCSd, p.PCRange, p.PCMixing, p.PCCorrelation)]
    made += [kind() for name, kind in CLASSES.items() if re.match(r"inlavb\.(methods|families(?!\.Parameter))", name)]
    added = {type(one).__name__: new_members(type(one), one) - public(dir(type(one))) for one in made}
    assert {name: names for name, names in added.items() if names} == {}


def test_type_checkers_see_the_names_that_load_on_first_use():
    imports = [node for node in ast.walk(ast.parse(inspect.getsource(inlavb))) if isinstance(node, ast.ImportFrom)]
    declared = {alias.name: node.module for node in imports for alias in node.names if not alias.asname}
    assert declared == {name: getattr(getattr(inlavb, name), "__module__", "inlavb") for name in inlavb.__all__}
    assert not hasattr(inlavb, "fitt")


def test_every_public_name_has_an_example():
    """pytest runs them, as doctests."""
    assert [name for name, value in PUBLIC.items() if ">>>" not in (value.__doc__ or "")] == []


def test_every_public_member_has_a_docstring_and_every_method_of_a_result_shows_its_use():
    lacking = []
    for kind in CLASSES.values():
        for name in MEMBERS.get(kind.__name__, "").split():
            member = inspect.getattr_static(kind, name)
            if hasattr(member, "__get__"):
                text = getattr(kind, name).__doc__ or ""
                is_used = kind.__name__ in inlavb.__all__ and callable(getattr(kind, name))
                if not text or (is_used and ">>>" not in text and f".{name}(" not in text):
                    lacking.append(f"{kind.__name__}.{name}")
    assert lacking == []


def loaded_by(code):
    script = f"import sys; import inlavb; {code}; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT.parent)
    assert not done.returncode, done.stderr
    return set(done.stdout.split())


def test_importing_loads_nothing_heavy():
    assert not loaded_by("dir(inlavb)") & {*HEAVY, "llvmlite", "scipy", "pandas"}


def test_nor_does_an_everyday_fit():
    fit = "inlavb.fit('time ~ karno + (1 | celltype)', inlavb.datasets.load('veteran'), 'poisson')"
    loaded = loaded_by(f"from inlavb import *; repr({fit})")
    assert "llvmlite" in loaded and not loaded & HEAVY


def test_any_public_name_may_be_the_first_to_load():
    """A cycle among modules shows only from some entry points."""
    forget = "[sys.modules.pop(one) for one in list(sys.modules) if one.startswith('inlavb')]"
    assert "inlavb.priors" in loaded_by(f"[({forget}, getattr(__import__('inlavb'), name)) for name in inlavb.__all__]")
