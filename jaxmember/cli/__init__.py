"""The command line. Commands import the library when they run, so that `--help` answers at once."""

from __future__ import annotations

import _thread
import atexit
import gc
import sys
import warnings
from typing import Annotated, Any

import typer

from jaxmember import __version__
from jaxmember.cli import benchmark, demo, init, plot, score, simulate, sweep, track, tune
from jaxmember.cli.runtime import with_jax, with_precision, with_progress
from jaxmember.errors import InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(with_jax(demo.demo))
app.command()(with_jax(with_precision(with_progress(track.track))))
app.command()(score.score)
app.command()(with_jax(with_precision(simulate.simulate)))
app.command()(with_jax(with_precision(with_progress(sweep.sweep))))
app.command()(plot.plot)
app.command()(with_jax(with_precision(with_progress(init.init))))
app.command(cls=tune.Command)(with_jax(with_precision(with_progress(tune.tune))))
app.command()(with_jax(with_precision(benchmark.benchmark)))


def _print_version(asked: bool) -> None:
    if asked:
        print("jaxmember", __version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Multi-sensor multi-target tracking: detections in, tracks out."""


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:  # the process is ours
        # Importing and tracing make millions of lasting objects, which the collector would visit again and again.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        sys.unraisablehook = _on_unraisable
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="jaxmember")
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(1)


def _on_unraisable(lost: sys.UnraisableHookArgs) -> None:
    """Python drops what is raised in a finaliser or in a callback of the garbage collector, such as JAX has."""
    if issubclass(lost.exc_type, KeyboardInterrupt):
        # From another thread and as the last step, so that it arrives after this hook has returned.
        _thread.start_new_thread(_thread.interrupt_main, ())
    elif not (issubclass(lost.exc_type, OSError) and "WorksheetWriter" in repr(lost.object)):
        sys.__unraisablehook__(lost)  # but for openpyxl, which fails once more after a failed write was reported


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
