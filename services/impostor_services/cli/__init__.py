"""The `impostor` command. Only the module of the command being run is imported."""

import gc
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from importlib import import_module

import typer

from impostor.errors import ImpostorError
from impostor_services.cli.compiling import watching_the_compiler
from impostor_services.cli.help import Command, Group

# Name, then where its function or sub-commands live under this package, help panel and summary.
COMMANDS = {
    "demo": ("demo:command", "Run", "Watch the whole proxy work, on a simulated fleet."),
    "up": ("up:command", "Run", "Run all the services in one process."),
    "status": ("status:command", "Run", "Say how a running proxy is doing."),
    "replay": ("replay:command", "Run", "Feed trace files to a running proxy."),
    "forget": ("forget:command", "Run", "Erase all that the proxy holds of a vehicle."),
    "model": ("model:app", "Run", "Publish, list and roll back the models being served."),
    "simulate": ("simulate:command", "Offline", "Write a simulated fleet's traces."),
    "build": ("build:command", "Offline", "Build a model from traces."),
    "inspect": ("inspect:command", "Offline", "Describe a model file, or map it."),
    "blend": ("blend:command", "Offline", "Write the batches that traces would give."),
    "evaluate": ("evaluate:command", "Offline", "Measure the protection that your traces get."),
    "experiments": ("experiments:command", "Offline", "Rerun the paper's experiments."),
    "bench": ("bench:command", "Offline", "Measure speed beside baselines."),
    "ingest": ("services:ingest", "One service", "Keep each vehicle's rolling trajectory."),
    "worker": ("services:worker", "One service", "Turn queries into blended batches."),
    "builder": ("services:builder", "One service", "Rebuild the model and swap it in."),
    "relay": ("services:relay", "One service", "Hand each vehicle its own result."),
    "gateway": ("gateway:command", "One service", "Speak HTTP to apps and to the LBS."),
}
# These have their logs on stderr, and compiling is told there.
_LOGGING = {"up", *(name for name, (_, panel, _) in COMMANDS.items() if panel == "One service")}


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"impostor {version('impostor-proxy')}")
        raise typer.Exit


def _root(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    """A proxy that hides each vehicle's location query among plausible impostors.

    Examples:
        impostor demo
        impostor build --help
    """


def application(chosen: str | None) -> typer.Typer:
    """The command line, with `chosen` in full and the other commands as names only."""
    app = typer.Typer(
        cls=Group, add_completion=False, pretty_exceptions_enable=False, callback=_root
    )
    for name, (place, panel, summary) in COMMANDS.items():
        if name != chosen:
            app.command(name, help=summary, rich_help_panel=panel)(lambda: None)
            continue
        module, _, attribute = place.partition(":")
        target = getattr(import_module(f"{__name__}.{module}"), attribute)
        if isinstance(target, typer.Typer):
            app.add_typer(target, name=name)
        else:
            app.command(name, cls=Command)(target)
    return app


def run(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit status. A failure is one line on stderr."""
    chosen = next((word for word in arguments if not word.startswith("-")), None)
    try:
        with nullcontext() if chosen in _LOGGING else watching_the_compiler(chosen == "build"):
            app = application(chosen)
            status = app(list(arguments) or ["--help"], prog_name="impostor", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except BrokenPipeError:
        # The reader has gone, and the interpreter would complain while flushing at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except ImpostorError as error:
        return _fail(str(error))
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return _fail(f"{place}{error.strerror or error}")
    except MemoryError:
        return _fail("out of memory")
    except Exception as error:
        # Typer does not export the class of its usage errors.
        if not hasattr(error, "format_message"):
            raise
        return _fail(error.format_message(), 2)
    return status if isinstance(status, int) else 0


def _fail(message: str, status: int = 1) -> int:
    print("error:", " ".join(message.splitlines()), file=sys.stderr)
    return status


def main() -> None:
    status = run(sys.argv[1:])
    gc.freeze()  # or the interpreter goes through all of numba's objects as it ends
    sys.exit(status)
