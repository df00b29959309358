"""The command line. Each module in flowmod.cli.commands is one command."""

import atexit
import gc
import importlib
import os
import pkgutil
import signal
import sys
from typing import Any

import click

import flowmod.cli.commands
from flowmod.errors import FlowmodError

INTERRUPTED = 130
TERMINATED = 143


class Terminated(KeyboardInterrupt):
    """The exception that SIGTERM raises, so that a command cleans up as it does after Ctrl-C."""


def _terminate(*_: object) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second one would cut the cleaning short
    raise Terminated


class Commands(click.Group):
    """The group of all commands. It loads each when asked for, and turns errors into messages."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(module.name for module in pkgutil.iter_modules(flowmod.cli.commands.__path__))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = importlib.import_module(f"flowmod.cli.commands.{cmd_name}").command
        command.name = cmd_name
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt as stop:
            message = "Stopped. Earlier results are unchanged."
            status = TERMINATED if isinstance(stop, Terminated) else INTERRUPTED
        except ModuleNotFoundError as error:
            message, status = (
                f"This command needs {error.name}, which a controller-only install leaves out.",
                1,
            )
        except BrokenPipeError:
            raise
        except OSError as error:
            message, status = f"{error.filename or 'flowmod'}: {error.strerror or error}", 1
        except FlowmodError as error:
            message, status = str(error), error.exit_status
        click.echo(message, err=True)
        ctx.exit(status)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="flowmod", message="flowmod %(version)s")
def cli() -> None:
    """Pressure control for drinking water networks, from an EPANET file to OPC UA.

    \b
    Examples:
      flowmod demo
      flowmod init town.inp --out town.toml
      flowmod optimize town.toml --out plan
      flowmod run town.toml --plan plan

    Exit status: 0 done, 1 the job failed, 2 the input is wrong.
    """


def main() -> None:
    # The matrices are small, and work is shared out by processes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, _terminate)
    atexit.register(gc.freeze)  # or Python spends half a second on freeing the libraries
    cli(prog_name="flowmod")
