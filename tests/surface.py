"""What programs may rely on: names, arguments, flags and JSON keys.

Run with a release first on the path, this prints the record that tests/fixtures keeps of it.
"""

import contextlib
import importlib
import inspect
import io
import json
import re
import tempfile
from importlib.resources import files
from pathlib import Path

import jaxmix as jm
from jaxmix._app.main import main
from jaxmix._app.parser import build_parser

MODULES = ("", ".core", ".studies", ".datasets", ".plots", ".sklearn")


def _arguments(function):
    def default(parameter):
        return re.sub(r" at 0x\w+", "", repr(parameter.default))

    parameters = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, default(each)] for each in parameters]


def _members(label, thing):
    """Each public attribute, with its arguments if it is a method of ours."""
    found = {}
    for name in (name for name in dir(thing) if not name.startswith("_")):
        member = inspect.getattr_static(thing, name)
        ours = inspect.isfunction(member) and member.__module__.startswith("jaxmix")
        found[f"{label}.{name}"] = _arguments(member) if ours else None
    return found


def _results():
    X, truth, *_ = jm.datasets.hemophilia()
    fit = jm.fit(X, 2, covariance="tied", init=truth)
    boot, rates = jm.bootstrap(fit, 20), jm.error_rates(fit, replicates=20)
    many = jm.fit_many([X, X[:1]], 2, covariance="tied", init=fit.params)
    return {
        "fit": fit,
        "maximum": fit.maxima[0],
        "starts": fit.starts,
        "many": many,
        "failed": many[1],
        "bootstrap": boot,
        "allocation": boot.allocation,
        "interval": boot.interval(),
        "jackknife": jm.jackknife(fit),
        "information": jm.information(fit),
        "comparison": jm.compare_information(fit, methods=["hessian"]),
        "discriminant": jm.discriminant(fit),
        "error_rates": rates,
        "correction": rates.bootstrap,
        "corrected": rates.bootstrap.posterior,
        "hawkins": jm.hawkins_test(fit, replicates=9),
        "selection": jm.select(X, 2, covariance="tied", starts=2),
        "test": jm.likelihood_ratio_test(X, 1, covariance="tied", replicates=3, starts=2),
        "intervals": jm.intervals(fit, replicates=20),
        "information_test": jm.information_test(fit, 9),
        "goodness": jm.goodness_of_fit(jm.fit(X.mean(0) < X, 1, family="categorical"), 9),
        "adapter": jm.sklearn.GaussianMixture(2, covariance_type="tied", n_init=2).fit(X),
    }


def names():
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"jaxmix{suffix}")
        for name in module.__all__:
            thing, label = getattr(module, name), f"jaxmix{suffix}.{name}"
            made_by_users = inspect.isfunction(thing) or name in (
                *("Checkpoint", "Design", "GaussianMixture", "Params", "Rates", "SpuriousRule"),
            )
            found[label] = _arguments(thing) if made_by_users else None
            found |= _members(label, thing) if inspect.isclass(thing) else {}
    for label, result in _results().items():
        found |= _members(label, result)
        if hasattr(result, "to_frame"):
            found |= {f"{label} column {column}": None for column in result.to_frame().columns}
    inherited = {*dir(tuple), *dir(Exception), *dir(int)} - {"count", "index"}
    return {key: value for key, value in found.items() if key.split(".")[-1] not in inherited}


def flags():
    commands = build_parser()._subparsers._group_actions[0].choices
    return {
        f"{name} {flag}": [action.nargs, repr(action.default), list(action.choices or ())]
        for name, command in commands.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


def _keys(value, path):
    if isinstance(value, list):
        return {key for part in value for key in _keys(part, path)}
    if not isinstance(value, dict):
        return {path}
    return {path, *(key for name, part in value.items() for key in _keys(part, f"{path}.{name}"))}


def json_keys():
    with tempfile.TemporaryDirectory() as folder:
        data, model = str(files("jaxmix.datasets") / "hemophilia.csv"), f"{folder}/model.json"
        tied = ["--covariance", "tied", "--starts", "2"]
        extras = ["--truth", "group", "--bootstrap", "20", "--hawkins", "--save", model]
        keys = set()
        for argv in (
            ["fit", data, "-g", "2", *tied, *extras],
            ["select", data, "-g", "2", *tied],
            ["predict", model, data],
            ["study", "allocation", "-n", "75", "--trials", "3", "--replicates", "5"],
        ):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                assert main([*argv, "--json"]) == 0
            keys |= _keys(json.loads(printed.getvalue()), argv[0])
        keys |= _keys(json.loads(Path(model).read_text()), "model")
    # The veto's thresholds are written only when a veto was used.
    return sorted(key for key in keys if ".options.spurious." not in key)


if __name__ == "__main__":
    record = {"names": names(), "flags": flags(), "json": dict.fromkeys(json_keys())}
    lines = (
        f'"{part}": {{\n' + ",\n".join(json.dumps({k: v})[1:-1] for k, v in entries.items()) + "\n}"
        for part, entries in record.items()
    )
    print("{" + ",\n".join(lines) + "}")
