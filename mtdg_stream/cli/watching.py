"""Live views in the terminal: `watch`, and the demo."""

import asyncio
import logging
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, contextmanager

from rich.live import Live

from mtdg_stream.cli import terminal, views
from mtdg_stream.config import Broker, Config, make
from mtdg_stream.messages import Forecast, encode
from mtdg_stream.transport.mqtt.access import access_to
from mtdg_stream.transport.mqtt.client import Subscription

_DEMO_SYMBOL, _DEMO_EVENTS = "SIM-MSFT", 2500


@contextmanager
def _live_table() -> Iterator[Callable[[Forecast], None]]:
    """Redrawn four times a second in a terminal; elsewhere printed every few seconds."""
    latest: dict[str, Forecast] = {}
    console, printed = terminal.console(), 0.0

    def show(forecast: Forecast) -> None:
        nonlocal printed
        latest[forecast.symbol] = forecast
        if not console.is_terminal and time.monotonic() > printed + 5:
            printed = time.monotonic()
            console.print(views.forecasts(latest.values()))

    with Live(
        console=console,
        get_renderable=lambda: views.forecasts(list(latest.values())),
        redirect_stderr=console.is_terminal,
    ):
        yield show
    if not console.is_terminal:
        console.print()


async def show_forecasts(settings: Broker, as_json: bool) -> None:
    access = access_to(settings)
    async with Subscription(settings, access).open() as forecasts:
        terminal.note(f"watching {', '.join(settings.symbols) or 'every symbol'} at {access}")
        if as_json:
            async for forecast in forecasts:
                sys.stdout.buffer.write(encode(forecast) + b"\n")
                sys.stdout.buffer.flush()
        with _live_table() as show:
            async for forecast in forecasts:
                show(forecast)


async def show_demo(days: int, keep: bool, http: str) -> None:
    print(
        f"Playing {days} SIMULATED days, drawn from the paper's MSFT fit. A first run compiles for a few seconds.",
        flush=True,
    )
    from mtdg_stream.cli.assembly import running
    from mtdg_stream.model.mle import paper_model
    from mtdg_stream.tapes.simulated import simulated_days
    from mtdg_stream.transport.mqtt.play import play

    terminal.log.setLevel(logging.WARNING)
    truth, events = paper_model("msft"), days * _DEMO_EVENTS
    with tempfile.TemporaryDirectory() as folder:
        # At this speed a day is shorter than a fit, so the messages wait for each one.
        config = make(Config, {"listen": "127.0.0.1:0", "http": http, "state_dir": folder, "swap": "at-boundary"})
        async with running(config) as service, AsyncExitStack() as stack:
            assert service.access
            forecasts = await stack.enter_async_context(Subscription(config.broker, service.access).open())
            print(f"Live page: {service.page}\nSubscribe: mtdg watch --broker {service.access}\n", flush=True)
            states = truth.simulate(events)
            tape = {_DEMO_SYMBOL: simulated_days(states, days)}
            async with asyncio.TaskGroup() as group:
                group.create_task(play(tape, config.broker, service.access, None, 0))
                last, swaps = await _follow(forecasts, events)
            assert last.cross_entropy and last.baseline
            print(
                f"\nSummary of the simulated tape: {days} days, {last.scored:,} events scored, {swaps} model swaps.\n"
                "Cross-entropy, cold start included (lower is better):\n"
                f"  the service                 {last.cross_entropy:.3f}\n"
                f"  baseline                    {last.baseline:.3f}\n"
                f"  the model behind the tape   {truth.losses(states[: last.scored]).mean():.3f}\n"
                f"The last message on mtdg/forecast/{_DEMO_SYMBOL}:\n  {encode(last).decode()}",
                flush=True,
            )
            if keep:
                print(f"Still serving {service.page} until Ctrl-C.", flush=True)
                await asyncio.Event().wait()


async def _follow(forecasts: AsyncIterator[Forecast], events: int) -> tuple[Forecast, int]:
    model, swaps = "warmup", 0
    with _live_table() as show:
        while True:
            forecast = await anext(forecasts)
            show(forecast)
            if forecast.model != model:
                model, swaps = forecast.model, swaps + 1
                print(f"swap at event {forecast.n:>6,}: {model}", flush=True)
            if forecast.n == events:
                return forecast, swaps
