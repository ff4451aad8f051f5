"""Live views in the terminal: `watch`, and the demo."""

import asyncio
import logging
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, contextmanager

from rich.console import Group
from rich.live import Live
from rich.text import Text

from mtdg_stream.cli import terminal, views
from mtdg_stream.config import Broker, Config, make
from mtdg_stream.messages import Forecast, Status, encode
from mtdg_stream.text import printable
from mtdg_stream.transport.clients import part_of
from mtdg_stream.transport.mqtt.client import Subscription

_DEMO_SYMBOL, _DEMO_EVENTS, _TROUBLES = "SIM-MSFT", 2500, 20


@contextmanager
def _live_table(troubles: Callable[[], list[str]] = list) -> Iterator[Callable[[Forecast], None]]:
    """Redrawn four times a second in a terminal, above the troubles; elsewhere printed every few seconds."""
    latest: dict[str, Forecast] = {}
    console, printed = terminal.console(), 0.0

    def show(forecast: Forecast) -> None:
        nonlocal printed
        latest[forecast.symbol] = forecast
        if not console.is_terminal and time.monotonic() > printed + 5:
            printed = time.monotonic()
            console.print(view())

    def view() -> Group:
        return Group(views.forecasts(list(latest.values())), *(Text(line, "bold red") for line in troubles()))

    with Live(console=console, get_renderable=view, redirect_stderr=console.is_terminal):
        yield show
    if not console.is_terminal:
        console.print()


async def show_forecasts(settings: Broker, as_json: bool) -> None:
    access, troubles = part_of(settings, "access").access_to(settings), dict[str, dict[object, str]]()
    is_drawn = terminal.console().is_terminal and not as_json

    def on_status(topic: str, status: Status) -> None:
        """Where nothing is redrawn, each change is a line."""
        now: dict[object, str] = {
            (alarm.symbol, alarm.kind): printable(f"ALARM {alarm.symbol or topic}: {alarm.kind}: {alarm.detail}")
            for alarm in status.alarms
            if not settings.symbols or alarm.symbol in (None, *settings.symbols)
        }
        if status.state != "online":
            now = {topic: printable(f"{topic}: the service is offline, so its forecasts are stale")}
        before, troubles[topic] = troubles.get(topic, {}), now
        changes = [text for key, text in now.items() if key not in before]
        changes += [printable(f"{topic}: online, with no alarm")] if before and not now else []
        for text in () if is_drawn else changes:
            print(text, file=sys.stderr if as_json else sys.stdout, flush=True)

    def lines() -> list[str]:
        if not subscription.is_connected:
            return ["the broker is lost, so these forecasts are stale"]
        return [text for own in list(troubles.values()) for text in own.values()][:_TROUBLES]

    subscription = part_of(settings, "client").Subscription(settings, access, on_status)
    async with subscription.open() as forecasts:
        terminal.note(f"watching {', '.join(settings.symbols) or 'every symbol'} at {access}")
        if as_json:
            async for forecast in forecasts:
                sys.stdout.buffer.write(encode(forecast) + b"\n")
                sys.stdout.buffer.flush()
        with _live_table(lines) as show:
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
