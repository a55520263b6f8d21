"""A checkpoint folder: what the run is, where it stands, and the steps so far in files that are written once.

`state.npz` is replaced last and says how many steps count, so the folder is consistent at every moment.
"""

import contextlib
import os
import pathlib
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._core.learning import Learning
from entropy_hmc._kernel.between_steps import Position
from entropy_hmc._model.check.recorded import Recorded, differing_output
from entropy_hmc._model.model import Model
from entropy_hmc._model.traced import TracedModel
from entropy_hmc._nests import from_rows, side_by_side
from entropy_hmc._results.diagnostics.modes import Rescues
from entropy_hmc._run.checkpoints.identity import differing_input
from entropy_hmc._run.checkpoints.position import core_of, position_arrays, rebuilt
from entropy_hmc._run.kept import Records
from entropy_hmc._seeds import Seed
from entropy_hmc._storage.archive import arrays_by_path, read_archive, refusal, restored, under, write_archive
from entropy_hmc._storage.earlier import migrate_state, misread_parts, revision_of, with_revision
from entropy_hmc._storage.learning import layout_of, learning_from

_OTHER_RUN_CURE = "Call sample() as that run did, or choose another checkpoint_dir"
# What a run did before these settings existed. Other settings that a stored run lacks are not compared.
_IMPLIED_SETTINGS = {"settings/thin": np.asarray(1), "settings/var_names": np.asarray("None")}


class Checkpoint:
    """Reads the folder's run, if it has one, and refuses it unless it is the run that `sample` was asked for.

    A write that fails never ends the run. `failure` tells of it until a later save has made up for it.

    Attributes:
      misread: The parts for whose sake a stored run with another density was not refused: an earlier release made it,
        and could get them wrong.
      extremes: Those of the draws that `load` read.
      rescues: Likewise those of the warm-up.
    """

    def __init__(
        self, directory: pathlib.Path, model: Model, evaluate: TracedModel, settings: Mapping[str, Any]
    ) -> None:
        self.directory = directory
        self.misread: tuple[str, ...] = ()
        self.extremes: Recorded | None = None
        self.rescues: Rescues | None = None
        self._run_path, self._state_path = directory / "run.npz", directory / "state.npz"
        self._model, self._evaluate, self._is_earlier = model, evaluate, False
        self._inputs = {**arrays_by_path(model.observed, "observed"), **arrays_by_path(settings, "settings")}
        self._run_id = uuid.uuid4().hex
        self._saved_step: int | None = None
        self.failure: str | None = None
        self._has_warned = False
        if os.path.exists(directory) and not directory.is_dir():
            raise refusal(directory, "is a file", "`checkpoint_dir` must be a folder")

    def stored_seed(self, seed: Seed | None) -> Seed | None:
        """Checks the stored run against this one and returns its seed, or None if no run was begun here."""
        if not os.path.exists(self._run_path):  # Also if the folder may not be entered.
            if os.path.exists(self._state_path) or any(self.directory.glob("steps-*.npz")):
                raise refusal(self._run_path, "is missing, though the folder holds other checkpoint files")
            return None
        header, arrays = read_archive(self._run_path, "run")
        stored_seed = (header["seed"][0], header["seed"][1])
        self._is_earlier = "revision" not in header
        for key, value in self._outline().items():
            if header[key] != value:
                cause = f"is from another model: its {key} were {header[key]}, and are now {value}"
                raise refusal(self._run_path, cause, _OTHER_RUN_CURE)
        for group, label in (("observed", "other data"), ("settings", "other settings")):
            if difference := differing_input(under(_IMPLIED_SETTINGS | arrays, group), under(self._inputs, group)):
                raise refusal(self._run_path, f"is from a run with {label}: {difference}", _OTHER_RUN_CURE)
        if seed not in (None, stored_seed):
            cause = f"is from a run with other settings: seed was {stored_seed}, and is now {seed}"
            raise refusal(self._run_path, cause, _OTHER_RUN_CURE)
        like = from_rows(tf.zeros([self._model.num_chains, self._model.size]), self._model.structure)
        self._check_probe(self._run_path, arrays, side_by_side(_restore(self._run_path, arrays, like, "start")))
        self._run_id = header["run_id"]
        return stored_seed

    def begin(self, state: tf.Tensor, seed: Seed, revision: int) -> None:
        """Records what the run is."""
        header = {"run_id": self._run_id, "seed": list(seed), "revision": revision, **self._outline()}
        arrays = self._inputs | arrays_by_path(from_rows(state, self._model.structure), "start") | self._probe(state)
        with self._surviving_faults():
            self.directory.mkdir(parents=True, exist_ok=True)
            write_archive(self._run_path, "run", header, arrays)

    def load(
        self, templates: list[Position], options: Mapping[str, Any]
    ) -> tuple[int, list[Position], list[Records]] | None:
        """Returns the step, the replicas' positions and the records so far, or None if no state was saved yet."""
        if not os.path.exists(self._state_path):
            if any(self.directory.glob("steps-*.npz")):
                raise refusal(self._state_path, "is missing, though the folder holds steps")
            return None
        header, arrays = migrate_state(*_read(self._state_path, "state", self._run_id))
        positions = []
        for index, template in enumerate(templates):
            own = under(arrays, f"replicas/{index}")
            core = _restore(self._state_path, arrays, core_of(template, self._model.structure), f"replicas/{index}")
            learning = learning_from(self._state_path, header, own)
            positions.append(rebuilt(template, options, header["step"], core, learning, under(own, "scratch")))
        self._check_probe(self._state_path, arrays, np.concatenate([x.state for x in positions]))
        for x in positions:
            (log_prob, (gradient,)), sites = x.results.accepted_results, x.learning.sites
            if sites and not self._evaluate.is_as_recorded(
                x.state, sites, {"log_prob": log_prob, "gradient": gradient}
            ):
                self._refuse_model(self._state_path, ", or from one that is now re-centred in another way")
        if own := under(arrays, "extremes"):
            self.extremes = Recorded(own["state"], own["log_prob"], own["gradient"], under(own, "values"), own["chain"])
        if own := under(arrays, "rescues"):
            self.rescues = Rescues(**own)
        blocks, self._saved_step = _read_steps(self.directory, self._run_id, header["step"]), header["step"]
        return header["step"], positions, blocks

    def save(
        self,
        step: int,
        positions: list[Position],
        blocks: Sequence[Records],
        extremes: Recorded | None,
        rescues: Rescues | None,
    ) -> None:
        """Writes the steps since the last save, and then the state. Earlier steps are not touched."""
        # Steps without the run and its first state would make a folder that cannot be opened.
        is_abandoned = self.failure is not None and self._saved_step is None
        if step != self._saved_step and not is_abandoned:
            with self._surviving_faults():
                seen = arrays_by_path(extremes or {}, "extremes") | arrays_by_path(rescues or {}, "rescues")
                self._write_steps_and_state(step, positions, blocks, seen)

    def _write_steps_and_state(
        self, step: int, positions: list[Position], blocks: Sequence[Records], seen: Mapping[str, np.ndarray]
    ) -> None:
        start = self._saved_step or 0
        unsaved = _last_steps(blocks, step - start)
        for group in ([block for block in unsaved if not block.draws], [block for block in unsaved if block.draws]):
            if group:
                records = tf.nest.map_structure(lambda *arrays: np.concatenate(arrays), *group)
                stop = start + _length(records)
                arrays = {**arrays_by_path(records.draws, "draws"), **arrays_by_path(records.stats, "stats")}
                header = {"run_id": self._run_id, "start": start, "stop": stop}
                write_archive(_steps_path(self.directory, start), "steps", header, arrays)
                start = stop
        arrays = self._probe(np.concatenate([x.state for x in positions])) | dict(seen)
        for index, position in enumerate(positions):
            arrays |= position_arrays(position, self._model.structure, f"replicas/{index}")
        layout = layout_of(positions[0].learning)
        write_archive(self._state_path, "state", {"run_id": self._run_id, "step": step, "layout": layout}, arrays)
        self._saved_step = step

    @contextlib.contextmanager
    def _surviving_faults(self) -> Iterator[None]:
        try:
            yield
            self.failure = None
        except OSError as error:
            self.failure = f"{self.directory} could not be written ({error.strerror or error})"
            if not self._has_warned:
                self._has_warned = True
                warnings.warn(f"The checkpoint in {self.failure}. The run goes on.", RuntimeWarning, stacklevel=1)

    def _outline(self) -> dict[str, Any]:
        return {
            "variables": self._evaluate.value_shapes,
            "observed names": sorted(under(self._inputs, "observed")),
            "dtypes": [self._model.dtype.name],
        }

    def _probe(self, state: Any) -> dict[str, np.ndarray]:
        return arrays_by_path(self._evaluate(state).outputs(), "probe")

    def _check_probe(self, path: pathlib.Path, arrays: Mapping[str, np.ndarray], state: Any) -> None:
        if output := differing_output(self._evaluate, np.asarray(state), under(arrays, "probe")):
            self._refuse_model(path, f": at the stored points, this model's `{output}` differs")

    def _refuse_model(self, path: pathlib.Path, evidence: str) -> None:
        self.misread = misread_parts(self._model) if self._is_earlier else ()
        if not self.misread:
            raise refusal(path, f"is from another model or other data{evidence}", _OTHER_RUN_CURE)


def stored_coordinates(directory: pathlib.Path) -> tuple[int, int] | None:
    """The revision and the number of coordinates of the folder's run, if its state is a single array."""
    header, arrays = read_archive(path, "run") if os.path.exists(path := directory / "run.npz") else ({}, {})
    return (revision_of(header), arrays["start"].shape[-1]) if "start" in arrays else None


class Stored(NamedTuple):
    """What a checkpoint says without its model."""

    variables: dict[str, list[int]]
    thin: int
    learning: Learning  # of the first replica
    blocks: list[Records]


def read_stored(directory: pathlib.Path) -> Stored:
    if not (directory / "state.npz").exists():
        raise refusal(directory, "is a folder that holds no checkpoint", "Name a saved fit, or a run's checkpoint_dir")
    run, arrays = read_archive(directory / "run.npz", "run")
    header, state = migrate_state(*_read(directory / "state.npz", "state", run["run_id"]))
    learning = with_revision(
        learning_from(directory / "state.npz", header, under(state, "replicas/0")), revision_of(run)
    )
    settings, blocks = _IMPLIED_SETTINGS | arrays, _read_steps(directory, run["run_id"], header["step"])
    return Stored(run["variables"], int(settings["settings/thin"]), learning, blocks)


def _steps_path(directory: pathlib.Path, start: int) -> pathlib.Path:
    return directory / f"steps-{start:09d}.npz"


def _read(path: pathlib.Path, kind: str, run_id: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    header, arrays = read_archive(path, kind)
    if header["run_id"] != run_id:
        raise refusal(path, "belongs to another run than run.npz does")
    return header, arrays


def _read_steps(directory: pathlib.Path, run_id: str, count: int) -> list[Records]:
    blocks, step = [], 0
    while step < count:
        if not (path := _steps_path(directory, step)).exists():
            raise refusal(path, "is missing")
        span, records = _read(path, "steps", run_id)
        if not step == span["start"] < span["stop"] <= count:
            raise refusal(path, f"holds steps {span['start']} to {span['stop']}, which do not fit the others")
        blocks.append(Records(under(records, "draws"), under(records, "stats")))
        step = span["stop"]
    return blocks


def _restore(path: pathlib.Path, arrays: Mapping[str, np.ndarray], template: Any, prefix: str) -> Any:
    def read(name: str, like: tf.Tensor) -> tf.Tensor:
        if name not in arrays or arrays[name].shape != like.shape or arrays[name].dtype != like.dtype.as_numpy_dtype:
            cause = f"is from another model or other settings: it has no {like.dtype.name} {name} of shape {like.shape}"
            raise refusal(path, cause, _OTHER_RUN_CURE)
        return tf.constant(arrays[name])

    return restored(template, read, prefix)


def _length(block: Records) -> int:
    return len(block.stats["target_log_prob"])


def _last_steps(blocks: Sequence[Records], count: int) -> list[Records]:
    """Saves come between blocks, so the last `count` steps are whole blocks."""
    first = len(blocks)
    while count > 0:
        first -= 1
        count -= _length(blocks[first])
    return list(blocks[first:])
