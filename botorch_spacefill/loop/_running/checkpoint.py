"""A file that holds a loop's state after each evaluation."""

import io
import os
import secrets
import stat
import threading
import zipfile
from contextlib import suppress
from pathlib import Path
from tempfile import mkstemp
from typing import Any
from weakref import WeakKeyDictionary

import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from ..._storage.loop import LOOP_FORMAT, fits_former_checkpoint
from ..._utils.rounding import relative_error
from ..._utils.rows import keys
from ...measures import Measure
from ...spaces._view import view_of
from .._domain import Domain
from .._state import State, dump, load
from .evaluate import Job

MAX_BYTES = 2**27  # Ten times the largest state.
# Within a release a measure always gives the same sample. These errors leave room for a later
# release to change it. The first two are in a probability, and the last is in a rank correlation.
_QUASI_RANDOM_ERROR, _RANDOM_ERROR, _CORRELATION_ERROR = 1e-3, 0.03, 0.08
_QUANTILES = 200

# The jobs that interrupted runs have left running in this process, and the files that they save to.
_LEFT_RUNNING: WeakKeyDictionary[Job, Path] = WeakKeyDictionary()
_LEFT_RUNNING_LOCK = threading.Lock()


class Checkpoint:
    """The file is a `state_dict`, with a summary of the measure and the name of its writer.

    Without a path it saves nothing, until `rescue` gives it one.
    """

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        if not isinstance(path, str | os.PathLike | None):
            raise TypeError(f"checkpoint must be a file's path, not {type(path).__name__}.")
        self.name = None if path is None else os.fspath(path)
        self._path = Path(path or "").resolve()
        self._writer = secrets.randbits(62)
        self._own: tuple[bytes | None, ...] = ()  # What it may hold, unless another run writes.
        self._held: State | None = None  # The state that was last read or saved.
        self._summary: dict[str, Any] | None = None

    def leave_running(self, jobs: list[Job]) -> None:
        """Note the jobs of a run that ends now. They will still save their values here."""
        with _LEFT_RUNNING_LOCK:
            _LEFT_RUNNING.update(dict.fromkeys(jobs, self._path))

    def wait_for_jobs(self) -> None:
        """Let such jobs finish, so that their points are not evaluated again."""
        with _LEFT_RUNNING_LOCK:
            jobs = [job for job, path in _LEFT_RUNNING.items() if path == self._path]
        for job in jobs:
            job.wait()

    def lacks_values(self, state: State) -> bool:
        return not _evaluated(state) <= (set() if self._held is None else _evaluated(self._held))

    def rescue(self, state: State, domain: Domain) -> None:
        """Save to a new file in the temporary folder, now and from now on."""
        handle, name = mkstemp(".pt", "botorch_spacefill-")
        os.close(handle)
        self.name, self._path, self._own = name, Path(name).resolve(), (b"",)
        self.save(state, domain)

    def _read(self) -> bytes | None:
        try:
            with self._path.open("rb") as file:
                return file.read(MAX_BYTES)
        except FileNotFoundError:
            return None

    def _refusal(self, fault: str) -> InputDataError:
        return InputDataError(
            f"The checkpoint {self.name} {fault} It has been left as it is; move it away, or "
            "pass another path."
        )

    def resume(self, state: State, domain: Domain, is_seeded: bool) -> State:
        """Return whichever of the file's state and this one holds all the other's evaluations.

        The file's seed replaces this state's, unless the caller chose that: it `is_seeded`.
        """
        if self.name is None:
            return state
        if self._path.exists() and not self._path.is_file():
            raise self._refusal("is not a file.")
        if (contents := self._read()) is None:
            return state
        self._own, stored = (contents,), self._decode(contents)
        try:
            saved = load(stored, domain.measure)
            fits = _is_of(stored, domain.measure)
        except (ValueError, TypeError, KeyError, AttributeError, RuntimeError) as error:
            raise self._refusal(f"cannot be used. {error}") from None
        if not fits:
            raise self._refusal("belongs to another measure.")
        if (name := saved.goal["name"]) != state.goal["name"]:
            raise self._refusal(f"belongs to a run of {name}.")
        ours, theirs = _evaluated(state), _evaluated(saved)
        self._held = saved
        if theirs <= ours:
            return state._replace(function=state.function or saved.function) if theirs else state
        if not ours <= theirs:
            raise self._refusal("and this loop each hold evaluations that the other lacks.")
        if is_seeded and saved.seed != state.seed and saved.function is not None:
            raise self._refusal(f"belongs to a run with seed={saved.seed}, not {state.seed}.")
        return saved._replace(noisy=state.noisy, goal=state.goal)

    def _decode(self, contents: bytes) -> Any:
        try:
            with zipfile.ZipFile(io.BytesIO(contents)) as archive:
                size = sum(entry.file_size for entry in archive.infolist())
                if size > MAX_BYTES or archive.testzip():  # torch does not check the sums.
                    raise zipfile.BadZipFile
            return torch.load(io.BytesIO(contents), map_location="cpu", weights_only=True)
        except Exception:
            raise self._refusal("is damaged, or is no checkpoint of bayes_quad.") from None

    def save(self, state: State, domain: Domain) -> None:
        """Replace the file; or, if another run has written to it, save beside it and raise."""
        if self.name is None:
            return
        self._summary = self._summary or _summary(domain.sample)
        extras = {"measure": self._summary, "writer": self._writer}
        torch.save({**dump(state, domain.measure), **extras}, buffer := io.BytesIO())
        # An interrupt may have come just after the last replacement, or just before it.
        if (found := self._read()) is None or found in self._own:
            self._own = found, buffer.getvalue()
            self._write(self._path, buffer.getvalue())
            self._held = state
            return
        beside = self._path.with_stem(f"{self._path.stem}.{self._writer:x}")
        self._write(beside, buffer.getvalue())
        taken, self.name, self._path = self.name, str(beside), beside
        self._own, self._held = (buffer.getvalue(),), state
        raise InputDataError(
            f"The checkpoint {taken} has been taken over by another run, and has been left as "
            f"it is. This run's values are in {beside}; pass that as `checkpoint` to go on."
        )

    def _write(self, path: Path, contents: bytes) -> None:
        """Replace a file at one stroke, so that a kill leaves either the old or the new."""
        draft = path.with_name(f".{path.name}.{self._writer:x}")
        try:
            with draft.open("wb") as file:
                with suppress(FileNotFoundError):
                    _copy_permissions(self._path, draft)
                file.write(contents)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        except OSError as error:
            raise type(error)(error.errno, error.strerror, self.name) from None
        finally:
            with suppress(OSError):
                draft.unlink()


def _copy_permissions(source: Path, target: Path) -> None:
    status = source.stat()
    # Not every system has owners and modes, nor lets everyone change them.
    for owner in (-1, status.st_uid) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(target, owner, status.st_gid)
    with suppress(OSError):
        target.chmod(stat.S_IMODE(status.st_mode))


def _evaluated(state: State) -> set[bytes]:
    values = state.Y.reshape(len(state.Y), state.Y.shape[1:].numel())
    return {*keys(torch.cat([state.X, values], 1)), *keys(state.failed)}


def _summary(sample: Tensor) -> dict[str, Tensor]:
    """Return each column's quantiles, and the rank correlations between the columns."""
    columns = sample.T.contiguous()
    ordered = columns.sort().values
    # Tied values share the mean of their ranks, so a constant column is correlated with none.
    first, last = (torch.searchsorted(ordered, columns, side=side) for side in ("left", "right"))
    ranks = (first + last).to(sample) / (2 * len(sample)) - 0.5
    rows = (_levels(_QUANTILES, sample) * len(sample)).long()
    return {"quantiles": ordered[:, rows], "correlations": 12 * ranks @ ranks.T / len(sample)}


def _levels(count: int, like: Tensor) -> Tensor:
    return (torch.arange(count).to(like) + 0.5) / count


def _is_of(stored: dict[str, Any], measure: Measure) -> bool:
    """Whether a file's summary fits this measure. Its quantile x of level p must satisfy::

    P(X < x) <= p <= P(X <= x)
    """
    if "measure" not in stored:  # It is a plain `state_dict`.
        return True
    sample = Domain(measure, stored["seed"]).sample
    if stored["version"] < LOOP_FORMAT:
        return fits_former_checkpoint(stored, measure, view_of(measure), sample)
    quantiles, correlations = (
        stored["measure"][k].to(sample) for k in ("quantiles", "correlations")
    )
    ordered, levels = sample.T.contiguous().sort().values, _levels(quantiles.shape[1], sample)
    # The same level of a discrete column may have come in another dtype.
    rounding = relative_error(torch.cat([quantiles, ordered], 1)).amax(1, True) * quantiles.abs()
    below = torch.searchsorted(ordered, quantiles - rounding) / len(sample)
    up_to = torch.searchsorted(ordered, quantiles + rounding, side="right") / len(sample)
    is_quasi_random = measure._simplify()._cube_chart() is not None
    allowed = _QUASI_RANDOM_ERROR if is_quasi_random else _RANDOM_ERROR
    gaps = (_summary(sample)["correlations"] - correlations).abs()
    return bool(
        (below - levels).maximum(levels - up_to).max() <= allowed
        and gaps.max() <= _CORRELATION_ERROR
    )
