"""The command's arguments. This imports nothing heavy, so that --help is instant."""

import argparse
import csv
import re
from collections.abc import Callable, Sequence
from typing import NoReturn

from .. import __version__
from .._errors import InputError

EXAMPLES = """examples:
  jaxmix fit hemophilia.csv -g 2 --truth group --bootstrap 1000
  jaxmix select iris.csv --report iris.html --save iris.json
  jaxmix predict iris.json new.csv --output clusters.csv
  jaxmix study approaches --distance 1,2,3 -n 40,100 --output errors.csv"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")


def with_codes_attached(argv: Sequence[str]) -> list[str]:
    """Otherwise -99,999 after --na-values would be taken for a flag."""
    joined: list[str] = []
    for word in argv:
        if joined[-1:] in (["--na-values"], ["--keep-values"]) and not re.match("--[a-z]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _list_of(kind: Callable[[str], object]) -> Callable[[str], list[object]]:
    def parse(text: str) -> list[object]:
        return [kind(part.strip()) for part in text.split(",")]

    parse.__name__ = f"comma-separated {kind.__name__}"
    return parse


def comma_separated(text: str) -> list[str]:
    """An entry that holds a comma goes in double quotes."""
    return [part.strip() for row in csv.reader([text], skipinitialspace=True) for part in row]


def component_range(text: str) -> list[int]:
    sizes: list[int] = []
    for part in text.split(","):
        low, _, high = part.partition("-")
        if not int(low) <= int(high or low) <= 1000:
            raise ValueError(text)
        sizes += range(int(low), int(high or low) + 1)
    return sizes


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _add_sizes(add: Callable[..., argparse.Action]) -> None:
    add("--exposure", metavar="COLUMN", help="of Poisson counts; or COUNTS=COLUMN,...")
    add("--trials", metavar="N", help="of binomial counts: a number or a column; or COUNTS=N,...")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        help="CSV, TSV, whitespace table, xlsx, SPSS, Stata, Parquet or npy; - for standard input",
    )
    add = parser.add_argument_group("reading the file (detected unless given)").add_argument
    add("--columns", metavar="A,B", help="the columns to use (default: every measurement)")
    add("--exclude", metavar="A,B", help="columns to leave out")
    add("--drop-missing", action="store_true", help="leave out rows with missing cells")
    add(
        "--missing",
        choices=["fit", "refuse"],
        help="use the cells that a row has (default), or stop at a gap",
    )
    for flag, meaning in (
        ("--na-values", "more codes for a missing cell, such as 999,-99,*"),
        ("--keep-values", "marks or codes to take as real values, such as N/A or 999"),
    ):
        add(
            flag,
            action="append",
            default=[],
            metavar="A,B",
            help=f"{meaning}; COLUMN=A,B for one column",
        )
    add("--delimiter", metavar="CHAR", help="one character, 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="such as utf-8, utf-16 or cp1250")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    add("--skip-lines", type=int, default=0, metavar="N", help="ignore the first N lines")
    add("--sheet", help="the sheet of a workbook")


def _add_model(parser: argparse.ArgumentParser, starts: str) -> None:
    add = parser.add_argument_group("model and search").add_argument
    add(
        "--family",
        metavar="NAME",
        help="normal (default), t, poisson, binomial, exponential, multinomial, categorical, "
        "ordinal, gamma, lognormal, beta, negative_binomial or zero_inflated_poisson; "
        "or COLUMN=NAME,... for a mixed table",
    )
    add(
        "--df",
        type=_number_or_text,
        metavar="N",
        help="of t components: a number, or each (default: one estimate)",
    )
    add(
        "--noise",
        type=float,
        nargs="?",
        const=True,
        metavar="VOLUME",
        help="add a uniform component for stray rows",
    )
    add(
        "--levels",
        action="append",
        default=[],
        metavar="COLUMN=A,B,C",
        help="the order of a column's levels; without a column, of all that have those levels",
    )
    _add_sizes(add)
    add("--covariates", metavar="A,B", help="columns that predict a row's component")
    add("--predictors", metavar="A,B", help="make each component a regression on these columns")
    add(
        "--reference",
        metavar="COLUMN=LEVEL",
        help="of a covariate or predictor (default: its first)",
    )
    add(
        "--shared",
        metavar="A,B",
        help="columns, predictors or parameters that are alike in every component",
    )
    add(
        "--associations",
        metavar="A=B,C=D",
        help="pairs of items that are dependent within a component",
    )
    add("--proportions", choices=["free", "equal"], help="default: free")
    add(
        "--method",
        choices=["em", "cem", "sem"],
        help="EM (default), classification EM or stochastic EM",
    )
    add("--starts", type=int, metavar="N", help=starts)
    add(
        "--effort",
        type=float,
        metavar="E",
        help="of the default search (1); 10 tries ten times as hard",
    )
    add(
        "--init",
        metavar="NAME",
        help="a kind of start: mixed, kmeans++, random, partition, short, ward or hybrid",
    )
    add("--known-labels", metavar="COLUMN", help="classes of some rows; blank for the unclassified")
    add("--sampling", choices=["mixture", "separate"], help="how the classified rows were drawn")
    add("--weights", metavar="COLUMN", help="the frequency of each row")
    add("--survey-weights", metavar="COLUMN", help="a survey's sampling weights")
    add("--psu", metavar="COLUMN", help="a survey's primary sampling units")
    add("--strata", metavar="COLUMN", help="a survey's strata")
    add(
        "--prior",
        type=float,
        nargs="?",
        const=1.0,
        metavar="ROWS",
        help="a prior against collapse (1 row)",
    )
    add(
        "--allow-spurious", action="store_true", help="choose the highest maximum, even if spurious"
    )
    add(
        "--spurious-ratio",
        type=float,
        metavar="R",
        help="choose by a veto: the relative variance that counts as thin (0.04)",
    )
    add(
        "--spurious-rows",
        type=float,
        metavar="N",
        help="choose by a veto: the size that counts as small (10 x (columns + 1))",
    )
    add("--seed", type=int, default=0, help="default: 0")
    add("--tol", type=float, help="gain in log-likelihood for each row at which to stop (1e-10)")
    add("--max-iter", type=int, metavar="N", help="most steps for each start (5000)")
    add("--no-accelerate", action="store_true", help="run plain EM")
    add("--dtype", choices=["float64", "float32"], help="precision of the search")


def _add_panel(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a panel, as a long table").add_argument
    add("--subject", metavar="COLUMN", help="whose each row is; a subject's rows share a component")
    add("--time", metavar="COLUMN", help="when each row was seen, as a number or an ISO date")
    add(
        "--random",
        nargs="?",
        const=True,
        metavar="A,B",
        help="a random intercept, and random slopes of these predictors",
    )
    add(
        "--transitions",
        nargs="?",
        const=True,
        choices=["varying"],
        help="let subjects move between components; varying has a matrix for each step",
    )


def _add_results(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("how far to trust the result").add_argument
    add("--truth", metavar="COLUMN", help="true classes, to compare with; never used in the fit")
    add(
        "--errors",
        type=_list_of(str),
        metavar="A,B",
        help=(
            "from hessian, outer_product (the default pair), sandwich, expected, separated, "
            "design (for a survey); or none"
        ),
    )
    add("--bootstrap", type=int, default=0, metavar="K", help="the number of replicates")
    add(
        "--bootstrap-kind",
        default="parametric",
        choices=["parametric", "nonparametric", "weighted"],
    )
    add(
        "--bootstrap-starts",
        type=lambda text: int(text) if text.lstrip("+-").isdecimal() else text,
        metavar="N",
        help="for each replicate, or 'search' (default: that if the components overlap, or else 1)",
    )
    add("--level", type=float, default=0.95, help="of the intervals (0.95)")
    add("--hawkins", action="store_true", help="test for normal components with one covariance")
    add(
        "--information-test",
        action="store_true",
        help="test each component's skewness and tails, by the information matrices",
    )
    add(
        "--goodness-of-fit",
        action="store_true",
        help="for counts and categories: G-squared, and residuals for pairs of columns",
    )
    add = parser.add_argument_group(
        "stepwise analysis, which leaves the components as fitted"
    ).add_argument
    add("--outcomes", metavar="A,B", help="columns to compare between the components")
    add("--adjust", metavar="A,B", help="covariates to adjust the outcomes for")
    add(
        "--stepwise",
        choices=["auto", "two_step", "bch", "ml", "naive"],
        metavar="METHOD",
        help="auto (default), two_step, bch, ml or naive; it keeps --covariates out of the fit",
    )
    add("--assignment", choices=["modal", "proportional"], help="for bch, ml and naive (modal)")
    add = _add_output(parser)
    add(
        "--order",
        type=_list_of(int),
        metavar="2,0,1",
        help="reorder the components; the first is the reference",
    )
    add("--names", type=comma_separated, metavar="A,B,C", help="name the components, in that order")
    add("--tables", metavar="FILE", help="write the tables for a paper, as .xlsx, .tex or .md")
    add("--report", metavar="FILE.html", help="write one page with pictures")
    add("--save", metavar="FILE.json", help="save the model, for predict or --model")
    _add_impute(add)


def _add_impute(add: Callable[..., argparse.Action]) -> None:
    add("--impute", metavar="FILE", help="write the table with its missing cells filled")


def _add_output(
    parser: argparse.ArgumentParser, what: str = "the rows with their components"
) -> Callable[..., argparse.Action]:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON rather than tables")
    add("--output", metavar="FILE", help=f"write {what}, as .csv, .tsv or .xlsx")
    add("--quiet", action="store_true", help="show no progress bar")
    return add


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-g", "--components", type=int, metavar="G", help="the number of components")
    add(
        "--model",
        metavar="FILE.json",
        help="go on from a model that was saved from this file, with no search",
    )
    add(
        "--covariance",
        metavar="MODEL",
        help="full (default), tied, diag, spherical, or EII ... VVV",
    )
    add("--start-from", metavar="COLUMN", help="start once, from the partition in this column")
    _add_reading(parser)
    _add_model(parser, "a fixed number of starts; by default the search adapts")
    _add_panel(parser)
    add = parser.add_argument_group("structured data, as a long table").add_argument
    add("--element", metavar="COLUMN", help="three-way data: what is to be clustered")
    add("--environment", metavar="COLUMN", help="three-way data: where it was measured")
    add("--treatment", metavar="COLUMN", help="a replicated design: what is to be clustered")
    add("--block", metavar="COLUMN", help="its blocks; leave out for a one-way design")
    _add_results(parser)


def _add_select(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-g",
        "--components",
        type=component_range,
        default="1-9",
        metavar="1-9",
        help="a range or a list",
    )
    add("--covariance", type=_list_of(str), metavar="A,B", help="the models to try (default: all)")
    criteria = ["bic", "icl", "aic", "sabic", "caic", "entropy"]
    add("--criterion", choices=criteria, default="bic", help="default: bic")
    add("--test", action="store_true", help="test each number of components against one fewer")
    _add_reading(parser)
    _add_model(parser, "a fixed number for each cell; by default the search adapts")
    _add_panel(parser)
    _add_results(parser)


def _add_predict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="a file from --save or jm.save")
    _add_reading(parser)
    parser.add_argument(
        "--priors",
        metavar="A,B",
        help="columns of each row's priors; for two components, the first's is enough",
    )
    _add_sizes(parser.add_argument)
    _add_impute(_add_output(parser))


def _add_study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", choices=["approaches", "allocation", "standard-errors"])
    add = parser.add_argument_group("two-group designs: each combination is a cell").add_argument
    add("--distance", type=_list_of(float), metavar="1,2,3", help="between the groups (2)")
    add("--proportion", type=_list_of(float), metavar="P,Q", help="of the first group (0.5)")
    add("--dimension", type=_list_of(int), metavar="1,2,4", help="the number of columns (2)")
    add(
        "-n",
        "--rows",
        type=_list_of(int),
        default="100",
        metavar="40,100",
        help="in each sample (100)",
    )
    add(
        "--sampling",
        type=_list_of(str),
        default="mixture",
        metavar="A,B",
        help="mixture (default), separate",
    )
    add("--model", metavar="FILE.json", help="sample from a saved model instead of two groups")
    add = parser.add_argument_group("settings").add_argument
    add("--trials", type=int, default=100, help="for each cell (100)")
    add("--covariance", default="tied", metavar="MODEL", help="the model to fit (tied)")
    add("--seed", type=int, default=0, help="default: 0")
    add(
        "--start",
        choices=["truth", "random", "hybrid", "search"],
        help="approaches: truth, random (default) or hybrid; standard-errors: truth or search",
    )
    add("--starts", type=int, metavar="R", help="approaches: random starts (20)")
    add("--cutoff", choices=["zero", "sizes"], help="approaches: for CAR and MAR (zero)")
    add("--replicates", type=int, metavar="K", help="allocation (50) and standard-errors (100)")
    add(
        "--kind",
        choices=["parametric", "nonparametric", "weighted"],
        help="allocation: of bootstrap",
    )
    add(
        "--methods",
        type=_list_of(str),
        metavar="A,B",
        help="standard-errors: which to study (all but studentised)",
    )
    add("--level", type=float, help="standard-errors: of the intervals (0.95)")
    add = _add_output(parser, "the table (default: CSV on standard output)")
    add("--checkpoint", metavar="FILE", help="keeps finished cells (default: beside --output)")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxmix",
        description="Cluster data with finite mixtures, and say how far to trust the result.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxmix {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_arguments, operands, purpose in (
        (
            "fit",
            _add_fit,
            "FILE (-g G | --model FILE.json)",
            "fit one model, with standard errors and allocation rates",
        ),
        ("select", _add_select, "FILE", "choose the number of components and the covariance model"),
        ("predict", _add_predict, "MODEL FILE", "allocate new rows with a saved model"),
        ("study", _add_study, "STUDY", "run a Monte Carlo study; run it again to resume it"),
    ):
        usage, description = f"jaxmix {name} {operands} [options]", f"{purpose.capitalize()}."
        add_arguments(
            commands.add_parser(
                name, help=purpose, usage=usage, description=description, allow_abbrev=False
            )
        )
    return parser
