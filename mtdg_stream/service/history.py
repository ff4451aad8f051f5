"""The cold start from files."""

import logging

from mtdg_stream.engine.machine import Engine
from mtdg_stream.errors import InputError
from mtdg_stream.feeds.tape import open_tapes
from mtdg_stream.service.hub import Hub

log = logging.getLogger(__name__)


def load_history(hub: Hub) -> None:
    """Fill the windows of the symbols that have taken no message yet. Their fits are then due."""
    config = hub.config
    with open_tapes(config.history, config, config.symbols if len(config.symbols) == 1 else ()) as tapes:
        for tape in (tape for tape in tapes if hub.owns(tape.symbol)):
            if tape.symbol in hub.lanes and hub.lanes[tape.symbol].engine.date:
                log.info("%s: the state folder has this symbol, so its history is not used", tape.symbol)
                continue
            settings = tape.settings()
            for name, ours in (
                ("price_change", config.price_change or "mid"),
                ("hours", config.hours),
                ("tz", config.tz),
            ):
                if (theirs := getattr(settings, name)) != ours:
                    raise InputError(f"the history of {tape.symbol} needs the service to run with {name} = {theirs}")
            engine = Engine(tape.symbol, settings)
            for columns in tape.days():
                if columns.ts[-1] > hub.clock():
                    raise InputError(f"the history of {tape.symbol} reaches into the future: check its times, and --tz")
                for _ in engine.run(columns):
                    pass
            engine.close_day()
            lane = hub.lanes.get(tape.symbol) or hub.add_lane(tape.symbol)
            lane.start_from(engine, resume_day=hub.clock() < engine["close"])
            for warning in tape.warnings:
                log.warning("%s: %s", tape.symbol, warning)
            log.info(
                "%s: the history has %d events; the window takes %d days",
                tape.symbol,
                engine["scored"],
                len(engine.window),
            )
