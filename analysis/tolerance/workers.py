"""Work in parallel through joblib, on this machine or on a Dask cluster. Ctrl-C keeps what has finished."""

import io
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, redirect_stderr
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from neurospice.circuits.settings import whole
from neurospice.common.errors import InputError, SimulatorError
from neurospice.common.progress import progress

Item = TypeVar("Item")
MOST_JOBS = 1024
CONNECT_SECONDS = 10
# What joblib and Dask raise, by name, since Dask may not be installed.
DEATHS = ("TerminatedWorkerError", "KilledWorker")
LOST = "A worker died before this run finished, perhaps for lack of memory. Try fewer jobs."


class Workers:
    """`jobs` is None to use every core once the work is worth starting processes for, and -1 to use them anyway."""

    def __init__(self, jobs: int | None = None) -> None:
        self._jobs = None if jobs is None else -1 if jobs == -1 else whole("jobs", jobs, 1, MOST_JOBS)
        self.interrupted = False

    def gather(
        self,
        task: Callable[..., Iterable[Item]],
        arguments: Sequence[tuple[Any, ...]],
        label: str,
        *,
        heavy: bool,
        lost: Callable[..., Iterable[Item]],
    ) -> list[Item]:
        """All that the tasks give, in any order. After Ctrl-C it is what had finished, and nothing more runs.

        If a worker dies, `lost` takes the place of each task that had not finished.
        """
        items: list[Item] = []
        waiting = set() if self.interrupted else set(range(len(arguments)))
        try:
            with progress(len(waiting), label) as bar, ExitStack() as stack:
                for place, result in self._started(task, arguments, heavy, stack) if waiting else ():
                    items.extend(result)
                    waiting.remove(place)
                    bar.update()
        except KeyboardInterrupt:
            self.interrupted = True
        except Exception as error:
            if type(error).__name__ not in DEATHS:
                raise
            items += [item for place in waiting for item in lost(*arguments[place])]
        return items

    def map(
        self, task: Callable[..., Item], arguments: Sequence[tuple[Any, ...]], label: str, *, heavy: bool
    ) -> list[Item]:
        """In order, for work of which no part may be missing."""

        def lost(*_: Any) -> Iterable[tuple[int, Item]]:
            raise SimulatorError(LOST)

        placed = [(place, *given) for place, given in enumerate(arguments)]
        found = dict(self.gather(lambda place, *given: [(place, task(*given))], placed, label, heavy=heavy, lost=lost))
        if self.interrupted:
            raise KeyboardInterrupt
        return [found[place] for place in range(len(arguments))]

    def _started(
        self, task: Callable[..., Iterable[Item]], arguments: Sequence[tuple[Any, ...]], heavy: bool, stack: ExitStack
    ) -> Iterable[tuple[int, Iterable[Item]]]:
        import joblib  # slow to import, and compiling needs no workers

        jobs = self._jobs or (-1 if heavy else None)  # None lets a backend that the caller has set choose
        here = isinstance(joblib.parallel.get_active_backend()[0], joblib.parallel.LokyBackend)
        if here and (len(arguments) < 2 or joblib.effective_n_jobs(jobs) == 1):
            stack.enter_context(threadpool_limits(1))
            return ((place, task(*given)) for place, given in enumerate(arguments))
        # Workers are killed on Ctrl-C, so their temporary files go in a folder that this process removes.
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="neurospice-", ignore_cleanup_errors=True))
        parallel = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        run = joblib.delayed(_in_worker)
        return parallel(run(place, task, given, scratch if here else "") for place, given in enumerate(arguments))


def _in_worker(
    place: int, task: Callable[..., Iterable[Item]], arguments: tuple[Any, ...], scratch: str
) -> tuple[int, list[Item]]:
    # One thread, so that sums round alike everywhere.
    with threadpool_limits(1), _killable(scratch) if scratch else nullcontext():
        return place, list(task(*arguments))


@contextmanager
def _killable(scratch: str) -> Iterator[None]:
    """A local worker shows no progress bars of its own, and holds nothing that would outlive it."""
    usual, tempfile.tempdir = tempfile.tempdir, scratch
    try:
        with redirect_stderr(io.StringIO()):
            yield
    finally:
        tempfile.tempdir = usual


@contextmanager
def on_cluster(cluster: Any) -> Iterator[None]:
    """Send joblib's work to a Dask scheduler's address, a cluster or a client; or, for None, change nothing."""
    if cluster is None:
        yield
        return
    import joblib

    try:
        from distributed import Client
    except ImportError:
        raise InputError("a cluster needs Dask. Install it with: pip install 'neurospice[dask]'") from None
    with ExitStack() as stack:
        client = cluster
        if not isinstance(cluster, Client):
            try:
                client = stack.enter_context(Client(cluster, timeout=CONNECT_SECONDS))
            except (OSError, ValueError, TypeError) as error:
                raise InputError(
                    f"cannot reach a Dask scheduler at {cluster}: {error}. Give its address as tcp://HOST:PORT."
                ) from None
        try:
            client.wait_for_workers(1, timeout=CONNECT_SECONDS)
        except TimeoutError:
            raise InputError("the Dask cluster has no workers. Start one with 'dask worker ADDRESS'.") from None
        with joblib.parallel_config(backend="dask", client=client):
            yield
