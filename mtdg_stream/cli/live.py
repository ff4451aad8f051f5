"""The commands for live feeds."""

from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Annotated

import msgspec
import typer

from mtdg_stream.cli.flags import CONNECTING, LABELLING, READING, Json, Paths, configured
from mtdg_stream.config import Config, changed
from mtdg_stream.errors import InputError


def _run(main: Callable[[], Coroutine[None, None, None]], *, interruption_is_failure: bool = False) -> None:
    """Ctrl-C and SIGTERM cancel `main`, which then cleans up."""
    import asyncio
    import os
    import signal
    import threading

    try:
        from uvloop import new_event_loop
    except ImportError:  # as on Windows, whose default loop lacks add_reader
        new_event_loop = asyncio.SelectorEventLoop  # type: ignore[assignment]

    status = 130 if interruption_is_failure else 0

    async def guarded() -> None:
        task, loop = asyncio.current_task(), asyncio.get_running_loop()
        assert task

        def interrupt(*_: object) -> None:
            # A loop that does not answer is compiling or reading history, and has nothing yet to save.
            impatience = threading.Timer(3, os._exit, [status])
            impatience.daemon = True
            impatience.start()
            if not loop.is_closed():
                loop.call_soon_threadsafe(lambda: task.cancelling() or task.cancel())
                loop.call_soon_threadsafe(impatience.cancel)

        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, interrupt)
        await main()

    try:
        with asyncio.Runner(loop_factory=new_event_loop) as runner:
            runner.run(guarded())
    except asyncio.CancelledError:
        raise typer.Exit(status) from None


@configured(
    *CONNECTING, "listen", "instance", "state_dir", "history", "feeds", "swap", "out", "http", "record", "batch",
    "conflate", "model", "order", "window", "horizons", "min_revision", "lead", "within",
    "model_file", "refit", "reorder", *LABELLING, *READING,
    file_is_argument=True,
)  # fmt: skip
def serve(config: Config) -> None:
    """Run the service. With no --broker it starts its own; with --feed - --out - it is a filter."""
    from mtdg_stream.cli.assembly import running

    async def main() -> None:
        async with running(config) as parts:
            await parts.ended.wait()
            await parts.service.finish()

    with suppress(BrokenPipeError):  # whoever read --out has had enough
        _run(main)


@configured(*CONNECTING, "symbols", "tz", "tick_rule", *READING)
def play(
    config: Config,
    paths: Paths,
    speed: Annotated[
        str, typer.Option(metavar="N|max", help="Times real time, or max. Pauses are cut to a minute of tape time.")
    ] = "1",
    hours: Annotated[
        str | None, typer.Option(hidden=True)
    ] = None,  # the service applies them; taken so that flags can be shared
) -> None:
    """Publish tapes as a feed."""
    from mtdg_stream.cli import terminal
    from mtdg_stream.tapes.tape import open_tapes
    from mtdg_stream.transport.clients import part_of

    try:
        factor = (
            None
            if speed == "max"
            else msgspec.convert(speed.removesuffix("x"), Annotated[float, msgspec.Meta(gt=0, lt=1e12)], strict=False)
        )
    except msgspec.ValidationError:
        raise InputError(f"--speed: {speed!r} is neither a positive number nor max") from None
    config = changed(config, hours=hours or config.labelling.hours)
    access, play = part_of(config.broker, "access").access_to(config.broker), part_of(config.broker, "play").play
    with terminal.progress_bars() as progress, open_tapes(paths, config, config.serving.symbols, progress) as tapes:
        for tape in tapes:
            settings, given = tape.labelling(), config.of(tape.symbol).labelling
            if settings.price_change != given.rule:
                terminal.note(f"note: {tape.symbol} has no quotes: the service needs --price-change trade-price")
            if settings.hours != given.hours:
                terminal.note(f"note: for {tape.symbol} the service needs --hours {settings.hours} --tz {settings.tz}")

        async def main() -> None:
            days, rows = {tape.symbol: tape.days() for tape in tapes}, sum(tape.rows for tape in tapes)
            sent = await play(days, config.broker, access, factor, rows, progress)
            terminal.note(f"played {sent:,} messages of {len(tapes)} symbol(s) to {access}")

        _run(main, interruption_is_failure=True)
        for tape in tapes:
            for text in tape.warnings + [f"{count:,} rows skipped: {reason}" for reason, count in tape.skipped.items()]:
                terminal.note(f"note: {tape.symbol}: {text}")


@configured(*CONNECTING)
def watch(
    config: Config,
    symbols: Annotated[
        list[str] | None, typer.Argument(metavar="[SYMBOL]...", help="Without any, all.", show_default=False)
    ] = None,
    json: Json = False,
) -> None:
    """Show forecasts as they come: a live table, or JSON lines."""
    from mtdg_stream.cli.watching import show_forecasts

    _run(lambda: show_forecasts(changed(config, symbols=symbols or config.broker.symbols).broker, json))


def demo(
    days: Annotated[int, typer.Option(metavar="N", min=1, max=1000, help="Simulated days to play.")] = 12,
    keep: Annotated[bool, typer.Option("--keep", help="Leave the service and its page running at the end.")] = False,
    http: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="The live page's address. Port 0 is any free one.")
    ] = "127.0.0.1:0",
) -> None:
    """Play a simulated tape through the real service, and watch it."""
    from mtdg_stream.cli.watching import show_demo

    _run(lambda: show_demo(days, keep, http))
