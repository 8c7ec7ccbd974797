"""What a pool of workers is given and gives back, on this machine or on a cluster."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from protocols.errors import InputError, NavsimError, ProcessError

Call = Callable[[], Any]
"""It must pickle: a `functools.partial` of a module's function."""


@dataclass(frozen=True)
class Failure:
    """What a call gives in place of its result."""

    message: str
    exit_status: int

    def error(self) -> NavsimError:
        return (InputError if self.exit_status == InputError.exit_status else ProcessError)(self.message)


def attempt(call: Call) -> Any:
    try:
        return call()
    except NavsimError as error:
        return Failure(str(error), error.exit_status)
    except Exception as error:
        return Failure(f"{type(error).__name__}: {error}", ProcessError.exit_status)


class Pool(Protocol):
    def map(self, calls: Sequence[Call]) -> Iterator[tuple[int, Any]]:
        """Each call's index with its result or `Failure`, as they finish."""

    def close(self) -> None: ...


def gather(pool: Pool, calls: Sequence[Call]) -> list[Any]:
    """The results in order. A failure is raised."""
    results = dict(pool.map(calls))
    ordered = [results[at] for at in range(len(calls))]
    for result in ordered:
        if isinstance(result, Failure):
            raise result.error()
    return ordered
