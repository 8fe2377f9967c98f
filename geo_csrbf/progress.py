"""A progress bar for dask work, on the local schedulers and on a cluster."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any

from dask.base import get_scheduler
from dask.callbacks import Callback

_QUIET_SECONDS = 0.5
"""Work shorter than this shows no bar unless one was asked for."""
_POLL_SECONDS = 0.25  # Often enough to look live, without loading the scheduler.

_inside_bar: ContextVar[bool] = ContextVar("inside_bar", default=False)
_reporter: ContextVar[Callable[[str], Any] | None] = ContextVar("reporter", default=None)


def active_client() -> Any | None:
    """The ``distributed.Client`` that dask would compute on, if there is one."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


@contextmanager
def reporting_to(reporter: Callable[[str], Any]) -> Iterator[None]:
    """Within the block, ``reporter(label)`` takes the place of each bar, in a terminal or not.

    It returns a context manager with tqdm's ``n``, ``total`` and ``update``.
    """
    token = _reporter.set(reporter)
    try:
        yield
    finally:
        _reporter.reset(token)


@contextmanager
def progress_bar(label: str, enabled: bool | None = None) -> Iterator[None]:
    """Count the dask tasks run inside the block, on standard error.

    With ``enabled=None`` the bar appears only in a terminal or a notebook. The outermost of
    nested bars decides, so switching it off silences the steps inside as well.
    """
    if _inside_bar.get():
        yield
        return
    token = _inside_bar.set(True)
    try:
        if enabled or (enabled is None and (_reporter.get() or _in_terminal() or _in_notebook())):
            client = active_client()
            with (
                _new_bar(label, delay=0 if enabled else _QUIET_SECONDS) as bar,
                _following_local(bar) if client is None else _following_cluster(bar, client),
            ):
                yield
        else:
            yield
    finally:
        _inside_bar.reset(token)


def _in_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _new_bar(label: str, delay: float) -> Any:
    if reporter := _reporter.get():
        return reporter(label)
    import tqdm

    kind: Any = tqdm.tqdm
    if _in_notebook() and find_spec("ipywidgets"):
        import tqdm.notebook

        kind = tqdm.notebook.tqdm
    return kind(desc=label, total=0, unit="task", delay=delay, leave=False, miniters=0)


def _following_local(bar: Any) -> Callback:
    # A fit is several computations in a row, so the total grows as each one starts.
    def start(graph: Any, state: dict[str, Any]) -> None:
        bar.total += sum(len(state[stage]) for stage in ("ready", "waiting", "running"))

    return Callback(start_state=start, posttask=lambda *_: bar.update())


@contextmanager
def _following_cluster(bar: Any, client: Any) -> Iterator[None]:
    # Nested, so that it is pickled by value: the scheduler need not have this package.
    def count(dask_scheduler: Any) -> tuple[int, int]:
        pending = ("waiting", "queued", "processing", "no-worker")
        groups = dask_scheduler.task_groups.values()
        done = sum(p.state_counts.get("memory", 0) for p in dask_scheduler.task_prefixes.values())
        return done, sum(group.states.get(state, 0) for group in groups for state in pending)

    def poll() -> None:
        # A cluster that goes away is reported by the work itself, not by its bar.
        with suppress(Exception):
            before, _ = client.run_on_scheduler(count)
            while not finished.wait(_POLL_SECONDS):
                done, left = client.run_on_scheduler(count)
                step, before = max(done - before, 0), done
                bar.total = bar.n + step + left
                bar.update(step)

    finished = threading.Event()
    poller = threading.Thread(target=poll, name="geo-csrbf-progress", daemon=True)
    poller.start()
    try:
        yield
    finally:
        finished.set()
        poller.join(timeout=1)
