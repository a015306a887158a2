"""A streaming tracker's state as a file: a zip archive of JSON, TOML and plain arrays. Nothing in it is run."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import numbers
import zipfile
from collections.abc import Mapping
from io import BytesIO
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np
import pydantic
from jaxtyping import Bool, Float

from jaxmember.densities.base import Density
from jaxmember.errors import InputError
from jaxmember.filters.adaptation import Adaptation, Adapter
from jaxmember.filters.base import Filter, State
from jaxmember.filters.registry import DENSITIES, FILTERS
from jaxmember.io import limits
from jaxmember.io.atomic import atomic_write
from jaxmember.io.model_files.model_file import model_from_text
from jaxmember.io.model_files.model_writer import model_text
from jaxmember.io.tables.text import FilePath, read_bytes
from jaxmember.models.model import Model, require_model
from jaxmember.tracking.ids import Ids
from jaxmember.tracking.lineage import Lineage
from jaxmember.tracking.running.memory import check_memory

VERSION = 1
_HEADER, _MODEL, _HELD = "tracker.json", "model.toml", "held.json"


class HeldScan(NamedTuple):
    """The arguments of an update that is not yet in the saved state, since a late scan could still precede it."""

    time: float
    detections: dict[str, Any]
    poses: dict[str, dict[str, float]]


class Learnt(NamedTuple):
    """Of one adapted number."""

    start: float
    """The model's own value."""
    state: tuple[float, pydantic.PositiveFloat, pydantic.NonNegativeFloat, float, float, pydantic.NonNegativeFloat]
    """Its entries of an `Adaptation`."""


class Snapshot(NamedTuple):
    model: Model
    filter: Filter
    state: State
    ids: Ids
    time: float | None
    zoned: bool | None
    """Whether the scans' dates had a zone. None if there were no dates."""
    scans: int
    seed: int
    origin: Float[np.ndarray, " 3"] | None
    """Where the state's coordinates start. None while it holds none."""
    max_detections: int
    has_poses: bool
    has_tilt: bool
    has_blanks: bool
    reported: Bool[np.ndarray, " slots"]
    max_delay: float
    assignments: bool
    held: list[HeldScan]
    adapt: tuple[str, ...]
    learnt: dict[str, Learnt]
    """By each adapted number's path."""
    lineage: Lineage | None = None

    def adaptation(self, adapter: Adapter) -> Adaptation | None:
        """For its model, which may be a new one. A number to which that gives another value starts again."""
        fresh = tuple(leaf[0] for leaf in Adaptation.first(1))
        rows = [
            old.state if (old := self.learnt.get(name)) and np.isclose(old.start, start, 1e-12, 1e-12) else fresh
            for name, start in adapter.numbers(self.model).items()
        ]
        return Adaptation(*np.transpose(rows)) if adapter else None


class _Header(pydantic.BaseModel, extra="forbid", allow_inf_nan=False):
    version: int
    filter: dict[str, Any]
    sensor_names: tuple[str, ...]
    state_names: tuple[str, ...]
    time: float | None
    zoned: bool | None = None
    scans: pydantic.NonNegativeInt
    seed: Annotated[int, pydantic.Field(ge=0, lt=2**32)]
    origin: tuple[float, float, float] | None
    max_detections: Annotated[int, pydantic.Field(ge=1, le=2 * limits.MAX_DETECTIONS)]
    has_poses: bool
    has_tilt: bool = False
    has_blanks: bool = False
    ids: dict[int, pydantic.PositiveInt]
    last_id: Annotated[int, pydantic.Field(ge=0, lt=2**62)]
    reported: list[pydantic.NonNegativeInt] | None = None
    max_delay: Annotated[float, pydantic.Field(ge=0, le=limits.MAX_SECONDS)] = 0.0
    assignments: bool = False
    adapt: tuple[str, ...] = ()
    learnt: dict[str, Learnt] = {}
    lineage: Lineage | None = None


_HeldScans = pydantic.TypeAdapter(
    list[tuple[float, dict[str, list[list[float | None]]], dict[str, dict[str, float]]]],
    config=pydantic.ConfigDict(allow_inf_nan=False, defer_build=True),
)
"""A value that a detection lacks is written as null."""


def write_snapshot(saved: Snapshot, path: FilePath) -> None:
    header = _Header(
        version=VERSION,
        filter=_settings(saved.filter, FILTERS),
        sensor_names=saved.model.sensor_names,
        state_names=saved.model.motion.state_names,
        time=saved.time,
        zoned=saved.zoned,
        scans=saved.scans,
        seed=saved.seed,
        origin=None if saved.origin is None else tuple(saved.origin),
        max_detections=saved.max_detections,
        has_poses=saved.has_poses,
        has_tilt=saved.has_tilt,
        has_blanks=saved.has_blanks,
        ids=dict(saved.ids.by_label),
        last_id=saved.ids.last,
        reported=np.flatnonzero(saved.reported).tolist(),
        max_delay=saved.max_delay,
        assignments=saved.assignments,
        adapt=saved.adapt,
        learnt=saved.learnt,
        lineage=saved.lineage,
    )
    with atomic_write(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        # What is not in use is left out, so that an earlier release can read the file.
        unused = {name for name in ("adapt", "learnt", "lineage", "has_tilt", "has_blanks") if not getattr(saved, name)}
        archive.writestr(_HEADER, header.model_dump_json(indent=2, exclude=unused))
        with contextlib.suppress(InputError):  # a model with the user's own code, which `load` then asks for
            archive.writestr(_MODEL, model_text(saved.model))
        if saved.max_delay:
            held = [(time, {name: z.tolist() for name, z in seen.items()}, poses) for time, seen, poses in saved.held]
            archive.writestr(_HELD, _HeldScans.dump_json(held))
        for name, leaf in _named_leaves(saved.state).items():
            with archive.open(name, "w") as member:
                np.lib.format.write_array(member, np.asarray(leaf, order="C"), version=(1, 0), allow_pickle=False)
        limits.check_limit(str(path), draft.stat().st_size, limits.MAX_FILE_BYTES, "bytes", "Use a smaller filter.")


def read_snapshot(path: FilePath, model: Model | None) -> Snapshot:
    content = read_bytes(path)
    try:
        with zipfile.ZipFile(BytesIO(content)) as archive:
            return _read(archive, model)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # zipfile, its codecs and NumPy's header parser each raise their own kinds
        raise InputError(f"{path} is damaged, or was not written by Tracker.save. Use another copy.") from error


def _read(archive: zipfile.ZipFile, model: Model | None) -> Snapshot:
    document = json.loads(_member(archive, _HEADER, limits.MAX_MODEL_BYTES))
    if document["version"] != VERSION:
        raise InputError(
            f"the file is version {document['version']}, and this jaxmember reads version {VERSION}. Upgrade jaxmember."
        )
    header = _Header.model_validate(document)
    if model is None:
        if _MODEL not in archive.namelist():
            raise InputError("its model has your own code, which cannot be saved. Use Tracker.load(path, model).")
        model = model_from_text(_member(archive, _MODEL, limits.MAX_MODEL_BYTES).decode(), _MODEL)
    _check_model(model, header.sensor_names, header.state_names, header.origin)
    if header.scans and (header.lineage is None) != (model.motion.divisions is None):
        raise InputError(f"it needs a model {'with' if header.lineage else 'without'} divisions.")
    if max(header.ids.values(), default=0) > header.last_id:
        raise ValueError("an id would be given twice")
    filter = _build(header.filter, FILTERS)
    check_memory(filter, model, header.max_detections)
    blank = jax.eval_shape(filter.init, model)
    leaves = [_array(archive, name, like) for name, like in _named_leaves(blank).items()]
    state = jax.tree.unflatten(jax.tree.structure(blank), leaves)
    held = _HeldScans.validate_json(_member(archive, _HELD, limits.MAX_FILE_BYTES)) if header.max_delay else []
    return Snapshot(
        model=model,
        filter=filter,
        state=state,
        ids=Ids(header.ids, header.last_id),
        time=header.time,
        zoned=header.zoned,
        scans=header.scans,
        seed=header.seed,
        origin=None if header.origin is None else np.array(header.origin),
        max_detections=header.max_detections,
        has_poses=header.has_poses,
        has_tilt=header.has_tilt,
        has_blanks=header.has_blanks,
        reported=_reported(header, state),
        max_delay=header.max_delay,
        assignments=header.assignments,
        held=[HeldScan(time, {k: np.array(z, float) for k, z in seen.items()}, poses) for time, seen, poses in held],
        adapt=header.adapt,
        learnt=header.learnt,
        lineage=header.lineage,
    )


def with_model(saved: Snapshot, model: Model) -> Snapshot:
    """Refuses a model that cannot go on from the state."""
    require_model(model)
    _check_model(model, saved.model.sensor_names, saved.model.motion.state_names, saved.origin)
    if model.crs != saved.model.crs:
        raise InputError(f"it needs a model with the crs {saved.model.crs}.")
    if saved.scans and bool(model.motion.divisions) != bool(saved.lineage):
        raise InputError(f"it needs a model {'with' if saved.lineage else 'without'} divisions.")
    saved.filter.check_model(model)
    states = saved.state, jax.eval_shape(saved.filter.init, model)
    old, new = ({(name, leaf.shape) for name, leaf in _named_leaves(state).items()} for state in states)
    if changed := old ^ new:
        raise InputError(
            f"this model needs another state ({min(changed)[0].removesuffix('.npy')}). Keep the modes, "
            "the Gaussian births and the parts that tracks carry, or start a new Tracker."
        )
    return saved._replace(model=model)


def _check_model(model: Model, sensors: tuple[str, ...], state: tuple[str, ...], origin: Any) -> None:
    if (sensors, state) != (model.sensor_names, model.motion.state_names):
        raise InputError(f"it needs a model with the sensors {', '.join(sensors)} and the state {', '.join(state)}.")
    if np.any(origin) and not model.can_relocate:
        raise InputError("its state was moved to the origin, which a model with your own functions cannot be.")


def _reported(header: _Header, state: State) -> Bool[np.ndarray, " slots"]:
    """Older files do not say. There it is each id's first slot, if that is likelier than not."""
    label, slots = state.components.label, header.reported
    if slots is None:
        first = np.unique(label, return_index=True)[1]
        slots = first[state.components.existence[first] > 0.5].tolist()
    return np.isin(np.arange(len(label)), slots) & np.isin(label, list(header.ids))


def _named_leaves(state: State) -> dict[str, Any]:
    """By their path of field names, as in `components.belief.mean.npy`. Renaming a field needs a new version."""
    leaves = jax.tree.leaves_with_path(state)
    return {f"{jax.tree_util.keystr(path, simple=True, separator='.')}.npy": leaf for path, leaf in leaves}


def _member(archive: zipfile.ZipFile, name: str, limit: int) -> bytes:
    with archive.open(name) as member:
        content = member.read(limit + 1)  # reaching the end checks the CRC
    limits.check_limit(name, len(content), limit, "bytes or more", "It is damaged, or was saved for another model.")
    return content


def _array(archive: zipfile.ZipFile, name: str, like: jax.ShapeDtypeStruct) -> np.ndarray:
    # The header is checked before any array is made, so that it cannot ask for memory.
    member = BytesIO(_member(archive, name, 8 * like.size + 1024))
    np.lib.format.read_magic(member)
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(member)
    if shape != like.shape or dtype.kind != like.dtype.kind:
        raise InputError(f"{name} holds {dtype} {list(shape)}, but this model needs {like.dtype} {list(like.shape)}.")
    array = np.frombuffer(member.read(), dtype).reshape(shape, order="F" if fortran_order else "C")
    if np.isnan(array).any():
        raise ValueError(f"{name} holds NaN")
    return array.astype(like.dtype)


def _settings(part: Any, kinds: Mapping[str, type]) -> dict[str, Any]:
    """A filter or a density with every setting, so that a later change of a default does not reach it."""
    kind = next((name for name, known in kinds.items() if type(part) is known), None)
    if kind is None:
        raise InputError(
            f"{type(part).__name__} is your own code, and cannot be saved. Use one of: {', '.join(kinds)}."
        )
    settings: dict[str, Any] = {"kind": kind}
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        if isinstance(value, Density):
            value = _settings(value, DENSITIES)
        settings[field.name] = np.asarray(value).item() if isinstance(value, numbers.Real) else value
    return settings


def _build(settings: Mapping[str, Any], kinds: Mapping[str, type]) -> Any:
    values = {name: _build(value, DENSITIES) if isinstance(value, dict) else value for name, value in settings.items()}
    return kinds[values.pop("kind")](**values)
