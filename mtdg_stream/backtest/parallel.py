"""A replay's tasks on a concurrent.futures.Executor: this machine's cores, or a Dask cluster."""

import multiprocessing
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import replace

from mtdg_stream.backtest.task import Outcome, Plan, replay_files
from mtdg_stream.errors import InputError, MtdgError
from mtdg_stream.signals import children_ignore_ctrl_c
from mtdg_stream.tapes.finding import TapeFile
from mtdg_stream.tapes.tape import Progress, symbols_in


@contextmanager
def executor_for(jobs: int, scheduler: str | None) -> Iterator[tuple[Executor, int]]:
    """An executor, and how many tasks it runs at once."""
    if scheduler is None:
        with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
            try:
                with children_ignore_ctrl_c():
                    for _ in range(jobs):
                        pool.submit(int)  # starts a process
                yield pool, jobs
            except BaseException:
                for process in list(pool._processes.values()):
                    process.kill()
                raise
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs the dask extra: in the checkout, run pip install ".[dask]"') from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise MtdgError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
    with client:
        yield client.get_executor(pure=False), max(jobs, sum(client.nthreads().values()))


def replay_on(
    executor: Executor, width: int, plan: Plan, files: list[TapeFile], wanted: tuple[str, ...], progress: Progress
) -> Outcome:
    files = [replace(one, file=replace(one.file, path=one.file.path.absolute())) for one in files]
    lookups = {file: executor.submit(symbols_in, file, plan.settings.reading) for file in files if file.has_symbols}
    for done, _ in enumerate(as_completed(lookups.values()), 1):
        progress("Finding symbols", done, len(lookups))
    contents = {file: lookups[file].result() if file in lookups else {file.symbol} for file in files}
    homes: dict[str, list[TapeFile]] = defaultdict(list)
    for file, symbols in contents.items():
        for symbol in symbols:
            homes[symbol].append(file)
    if not set(wanted) <= set(homes):  # one symbol under a new name, or a mistake that the task will name
        return executor.submit(replay_files, plan, files, None, wanted).result()

    # A task per symbol would read a whole market's file once per symbol, so those that share files share tasks.
    sharing = sorted(symbol for symbol in wanted or homes if any(len(contents[file]) > 1 for file in homes[symbol]))
    groups = [{symbol} for symbol in sorted({*(wanted or homes)} - {*sharing})]
    groups += [set(sharing[k::width]) for k in range(min(width, len(sharing)))]
    order = {file: k for k, file in enumerate(files)}
    tasks = {}
    for group in groups:
        needed = sorted({file for symbol in group for file in homes[symbol]}, key=order.__getitem__)
        tasks[executor.submit(replay_files, plan, needed, group, ())] = group

    outcome = Outcome()
    for done, task in enumerate(as_completed(tasks), 1):
        try:
            part = task.result()
        except Exception as error:  # such as a task that kills every worker that takes it
            reason = str(error) if isinstance(error, InputError) else f"its task failed: {error!r}"
            part = Outcome(errors=dict.fromkeys(tasks[task], reason))
        outcome.symbols |= part.symbols
        outcome.errors |= part.errors
        outcome.evidence |= part.evidence
        outcome.tradeless |= part.tradeless
        progress("Replaying", done, len(tasks))
    return outcome
