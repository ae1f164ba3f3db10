"""The `pfcore` command. Each subcommand imports what it needs, so that `--help` answers at once."""

import argparse
import sys
import warnings
from collections.abc import Sequence

from pfcore.errors import PfcoreError, show_warnings_plainly
from pfcore.machine import collect_rarely
from pfcore.pipeline.output import show
from pfcore.version import __version__


def command() -> int:
    """`main`, in a process of its own."""
    collect_rarely()
    return main()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    parser = _parser()
    options = parser.parse_args(arguments)
    with warnings.catch_warnings():
        show_warnings_plainly()
        return _perform(parser, options)


def _perform(parser: argparse.ArgumentParser, options: argparse.Namespace) -> int:
    try:
        match options.command:
            case "run":
                from pfcore.cli.run import run

                return run(options.study, options.results, options.cores, options.cluster, options.scheduler)
            case "plan":
                from pfcore.cli.plan import plan

                show(plan(options.study, options.results, options.cores, options.cluster, options.scheduler))
            case "init":
                from pfcore.cli.init import init

                show(init(options.folder, options.example, options.template))
            case _:
                parser.print_help(sys.stderr)
                return 2
    except PfcoreError as error:
        print(error, file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pfcore",
        description="How fast does this particle filter converge, and how many particles do I need?",
        epilog="To begin: pfcore init my-study && pfcore run my-study/study.yaml",
    )
    parser.add_argument("--version", action="version", version=f"pfcore {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands")

    def subcommand(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=f"{text.capitalize()}.", allow_abbrev=False)

    for each in (
        subcommand("run", "run a study, or what is left of it"),
        subcommand("plan", "check a study, and show its size and how much of it is done"),
    ):
        each.add_argument("study", help="the study file")
        each.add_argument(
            "--results",
            default="results",
            metavar="DIR",
            help="holds a folder for each study (default: results)",
        )
        each.add_argument("--cores", type=_cores, metavar="N", help="local workers (default: all cores)")
        where = each.add_mutually_exclusive_group()
        where.add_argument(
            "--scheduler", metavar="ADDR", help="a running Dask scheduler, such as tcp://head:8786"
        )
        where.add_argument(
            "--cluster", metavar="FILE", help="a cluster file, for Slurm or another batch system"
        )

    init = subcommand("init", "write a commented study file and model to start from")
    init.add_argument("folder", metavar="DIR", help="made if it does not exist; no file is overwritten")
    source = init.add_mutually_exclusive_group()
    source.add_argument("--template", metavar="NAME", help="start from a gallery model, such as epidemic")
    source.add_argument(
        "--example", metavar="NAME", help="copy a shipped study instead, such as fourth_moment"
    )
    return parser


def _cores(text: str) -> int | None:
    if text == "all":
        return None
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f'must be a whole number from 1 up, or "all", not "{text}"')
    return int(text)
