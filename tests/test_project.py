"""The public names, and the code in the docs and the examples."""

import importlib
import re
import runpy
import shlex
import sys
from inspect import signature
from pathlib import Path

import jax
import pytest

import jaxmix as jm
from jaxmix._app.main import main
from jaxmix._app.parser import build_parser

ROOT = Path(__file__).parent.parent
pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


def test_the_public_names_are_exactly_the_documented_ones():
    documented = set(
        re.findall(
            r"^\| `((?:jm|core|studies|datasets|plots|sklearn)\.\w+)",
            (ROOT / "docs/api.md").read_text(),
            re.M,
        )
    )
    public = {f"jm.{name}" for name in jm.__all__}
    for module in ("core", "studies", "datasets", "plots", "sklearn"):
        public |= {
            f"{module}.{name}" for name in importlib.import_module(f"jaxmix.{module}").__all__
        }
    assert public == documented


def test_a_fit_has_every_attribute_and_option_that_the_manual_lists(hemophilia_fit):
    page = (ROOT / "docs/api.md").read_text()

    def listed(first):
        table = re.search(rf"^\| `{first}`.*?\n\n", page, re.M | re.S)[0]
        cells = " ".join(re.findall(r"^\| (.*?) \|", table, re.M))
        return re.findall(r"`(\w+)(?:\((.*?)\))?`", cells)

    assert {name for name, _ in listed("family")} < set(signature(jm.fit).parameters)
    for name, arguments in listed("proportions`, `means"):
        assert name in dir(hemophilia_fit)
        for keyword in re.findall(r"(\w+)=", arguments):
            assert keyword in signature(getattr(hemophilia_fit, name)).parameters


def test_every_call_that_the_manual_shows_has_those_arguments():
    page = (ROOT / "docs/api.md").read_text()
    calls = re.findall(r"^\| `(jm|core|studies|plots)\.(\w+)\((.*?)\)`", page, re.M)
    assert len(calls) > 40
    for module, name, arguments in calls:
        taken = signature(getattr(jm if module == "jm" else getattr(jm, module), name)).parameters
        assert set(re.findall(r"(\w+)=", arguments)) <= set(taken), name


def test_every_link_in_the_docs_leads_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("[bde]*/*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else [""]
            anchors = [re.sub(r"[^\w -]", "", own).lower().replace(" ", "-") for own in titles]
            assert anchor in anchors, (page.name, path, anchor)


def test_every_flag_is_documented():
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = {
        flag
        for command in commands
        for flag in re.findall(r"--[a-z-]+[a-z]", command.format_help())
    }
    assert flags - {"--help"} <= set(
        re.findall(r"--[a-z-]+[a-z]", (ROOT / "docs/command.md").read_text())
    )


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md", "docs/writing.md"])
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "jaxmix").symlink_to(ROOT / "jaxmix")
    text, names = (ROOT / page).read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(block, names)
        output = capsys.readouterr().out
        for promised in re.findall(r"^print\(.*\)  # (.+)$", block, re.M):
            assert promised in output
    shell = "".join(re.findall(r"```sh\n(.*?)```", text, re.S))
    commands = re.findall(r"^(?:\.venv/bin/)?jaxmix (.+)$", shell, re.M)
    assert "fit" in names and commands
    assert [main(shlex.split(command)) for command in commands] == [0] * len(commands)


@pytest.mark.slow
def test_the_page_of_models_runs(capsys):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/models.md").read_text(), re.S):
        exec(block, names)
    assert names["effect"].estimate == pytest.approx(3, abs=0.5)
    assert capsys.readouterr().out.count("Test of the restricted model") == 2


@pytest.mark.slow
def test_the_page_of_panels_runs(capsys):
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/panels.md").read_text(), re.S)[1], names)
    assert names["growth"].bic < names["lines"].bic and "0. 1.]" in capsys.readouterr().out


@pytest.fixture
def example(monkeypatch, capsys, tmp_path):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        try:
            runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        finally:
            jax.config.update("jax_enable_x64", False)
        return capsys.readouterr().out

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("basford_mclachlan_1985", "--trials 6 --replicates 50", ["0.936", "of 96 within"]),
        ("ganesalingam_1989", "--trials 6 --replicates 50", ["-37.93", "[ 3 15]", "Table 6"]),
        (
            "celeux_govaert_1991",
            "--trials 2 --largest-n 40",
            ["0.222", "Table 8", "Tables 6 and 7, MA"],
        ),
        (
            "basford_et_al_1997",
            "--trials 6 --replicates 50 --sizes 100",
            ["0.05673", "Averaged over"],
        ),
        ("latent_classes", "--replicates 9", ["Best first: categorical with 3", "no sign"]),
        (
            "survey_to_paper",
            "--replicates 9 --most-classes 4",
            ["against Diligent", "job = none", "Wrote tables.xlsx and figure.pdf"],
        ),
        (
            "own_density",
            "--trials 6 --replicates 20",
            ["Censored Weibull mixture", "Derived quantity", "outer_product"],
        ),
        (
            "panel",
            "--most-classes 3 --replicates 20",
            ["3 regressions", "random variance year", "Transitions"],
        ),
        ("core_vmap_grad", "", ["77.03046", "through EM: 0.02616", "sandwich: 0.02616"]),
    ],
)
def test_the_examples_run(example, name, arguments, expected):
    output = example(name, *arguments.split())
    assert [text for text in expected if text not in output] == []


@pytest.mark.slow
def test_the_stamp_table(example, stamps_path):
    output = example(
        "basford_et_al_1997",
        "--stamps",
        stamps_path,
        "--trials",
        3,
        "--replicates",
        20,
        "--sizes",
        100,
    )
    assert "sizes [150 156  45  61  52  15   6]" in output


def test_the_soybean_example(example, soybean_path, tmp_path):
    output = example("soybean", soybean_path, "--starts", 60, "--replicates", 50)
    assert "58 elements, 8 environments, 2 columns" in output and "corrected" in output
    assert len(re.findall(r"\bG\d\d\b", output)) == 58
    assert (tmp_path / "soybean.png").read_bytes().startswith(b"\x89PNG")
