"""The entry point: run a subcommand, and turn every failure into one line."""

import gc
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

from .._errors import FitError, FitWarning, InputError
from .parser import build_parser, with_codes_attached

BAD_INPUT, FAILED, INTERRUPTED, CLOSED_PIPE = 2, 1, 130, 141


def say(kind: str, message: object) -> None:
    text = " ".join("".join(c if c.isprintable() else " " for c in str(message)).split())
    print(f"jaxmix: {kind}: {text}", file=sys.stderr)


def _dispatch(argv: Sequence[str]) -> None:
    arguments = build_parser().parse_args(with_codes_attached(argv))
    arguments.argv = list(argv)
    with warnings.catch_warnings(record=True, action="always") as caught:
        import_module(f".commands.{arguments.command}", __package__).run(arguments)
    for message in dict.fromkeys(str(w.message) for w in caught or () if w.category is FitWarning):
        say("warning", message)
    sys.stdout.flush()


def main(argv: Sequence[str]) -> int:
    """The exit status of `jaxmix *argv`."""
    try:
        _dispatch(argv)
    except KeyboardInterrupt:
        say("error", "Interrupted.")
        return INTERRUPTED
    except BrokenPipeError:
        return CLOSED_PIPE
    except InputError as error:
        say("error", error)
        return BAD_INPUT
    except (FitError, OSError) as error:
        say("error", error)
        return FAILED
    except Exception as error:
        if os.environ.get("JAXMIX_TRACEBACK"):
            raise
        say("error", f"{type(error).__name__}: {error}. Set JAXMIX_TRACEBACK=1 for details.")
        return FAILED
    return 0


def run() -> None:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # Importing JAX, tracing and reading rows make many objects that live on; sweeping them is slow.
    gc.set_threshold(200_000)
    # By default JAX claims three quarters of a GPU, which others may be sharing.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    logging.basicConfig(format="jaxmix: warning: %(message)s")
    status = main(sys.argv[1:])
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    # Every file is closed. An orderly exit takes a third of a second, and waits for any compiler.
    os._exit(status)
