"""Cameras' calibrations, from JSON or from the YAML, XML and JSON that OpenCV's FileStorage writes."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias
from xml.etree import ElementTree

import numpy as np
import yaml

from jaxmember.errors import InputError, warn, within
from jaxmember.io import limits
from jaxmember.io.tables.records import is_json, parse_json
from jaxmember.io.tables.text import FilePath, decode, read_bytes
from jaxmember.models.camera import CameraSensor

CameraSource: TypeAlias = FilePath | Sequence[FilePath | tuple[str, FilePath]] | Mapping[str, FilePath]

_SPELLINGS = {
    "matrix": "p matrix projection projection_matrix",
    "intrinsics": "k intrinsics camera_matrix cameramatrix mtx",
    "rotation": "r rot rvec rotation rotation_matrix rotation_vector",
    "translation": "t tvec translation translation_vector",
    "distortion": "d dist distortion dist_coeffs distcoeffs distcoef distortion_coefficients",
    "image_size": "size image_size imagesize resolution",
    "width": "w width image_width",
    "height": "h height image_height",
    "model": "distortion_model",
    "fisheye": "fisheye_model",
}
_FIELDS = {spelling: field for field, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_OF_A_CAMERA = re.compile(f"({'|'.join(sorted(_FIELDS, key=len, reverse=True))})_(.+)", re.IGNORECASE)
_LIKE_DISTORTION = re.compile(r".*(dist(?!ance)|radial).*|k1", re.IGNORECASE)


def read_cameras(source: CameraSource, **settings: Any) -> list[CameraSensor]:
    """Calibrated cameras, as sensors for a model.

    Args:
        source: A file or several, whose entries are joined by the cameras' names. A file with one unnamed camera
            gives it the file's name, or the name that comes with it in a pair or a dict.
        settings: Further fields of every camera, such as `noise_std` or `plane`. Until they say otherwise,
            it has a noise of one pixel, misses nothing and has no clutter.

    Returns:
        The cameras, in the order of the files.
    """
    files: Any = source.items() if isinstance(source, Mapping) else source
    found: dict[str, dict[str, Any]] = {}
    paths: dict[tuple[str, str], Path] = {}
    for file in [files] if isinstance(files, str | os.PathLike) else files:
        given, path = (file[0], Path(file[1])) if isinstance(file, tuple) else (None, Path(file))
        entries = list(_entries(_document(path), given or path.stem))
        if all(field == "unknown" for _, field, _ in entries):
            raise InputError(f"{path} holds no camera. Each needs P, or K, R and t, and its image's size.")
        for name, field, value in entries:
            if field == "unknown":
                warn(f"{path}: '{value}' was not read. If it is the lens's distortion, list that under dist.")
            elif paths.get((name, field), path) != path and not _are_equal(found[name][field], value):
                raise InputError(
                    f"{paths[name, field]} and {path} differ in the {field} of camera '{name}'. "
                    "If they are two cameras, name each (--cameras NAME=FILE)."
                )
            else:
                found.setdefault(name, {})[field], paths[name, field] = value, path
    usual: dict[str, Any] = {"noise_std": 1.0, "detection_probability": 1.0, "clutter_rate": 0.0}
    cameras = []
    for name, entry in found.items():
        where = ", ".join(dict.fromkeys(str(paths[name, field]) for field in entry))
        with within(f"{where}, camera '{name}'"):
            cameras.append(CameraSensor(name=name, **_fields(entry) | usual | settings))
    return cameras


def _document(path: Path) -> Any:
    text = decode(read_bytes(path, limits.MAX_MODEL_BYTES), str(path))
    if is_json(text):
        return parse_json(text, str(path))
    try:
        if text.lstrip().startswith("<"):
            return _from_xml(ElementTree.fromstring(text.lstrip()))
        # OpenCV's %YAML line is no valid YAML. This loader passes over its tags, and leaves all values as text.
        return yaml.load(re.sub(r"(?m)^%YAML.*", "", text), yaml.BaseLoader)
    except (ValueError, RecursionError, ElementTree.ParseError, yaml.YAMLError) as error:
        raise InputError(f"{path} is no valid JSON, YAML or XML: {' '.join(str(error).split())}") from None


def _from_xml(element: ElementTree.Element) -> Any:
    return {child.tag: _from_xml(child) for child in element} if len(element) else (element.text or "").split()


def _entries(table: Any, name: str) -> Iterator[tuple[str, str, Any]]:
    """Each camera's name, field and value. A camera is a table of its own, or the end of keys such as K_left.

    A key that may be a distortion under another name is given as the field "unknown", since nothing would miss it.
    """
    for key, value in table.items() if isinstance(table, dict) else ():
        if isinstance(value, dict) and "data" not in value and key.lower() not in _SPELLINGS["image_size"].split():
            yield from _entries(value, key)
        elif key.lower() in _FIELDS:
            yield name, _FIELDS[key.lower()], value
        elif match := _OF_A_CAMERA.fullmatch(key):
            yield match[2], _FIELDS[match[1].lower()], value
        elif _LIKE_DISTORTION.fullmatch(key):
            yield name, "unknown", key


def _are_equal(one: Any, other: Any) -> bool:
    try:
        return np.array_equal(_numbers("", one), _numbers("", other))
    except InputError:
        return one == other


def _fields(entry: dict[str, Any]) -> dict[str, Any]:
    lens, fisheye = (str(entry.pop(key, 0)).strip("[']").lower() for key in ("model", "fisheye"))
    if fisheye not in ("0", "false") or lens in ("equidistant", "fisheye"):
        raise InputError("a fisheye lens is not supported. Undistort the detections first.")
    if "intrinsics" in entry and "rotation" in entry and "translation" in entry:
        entry.pop("matrix", None)  # it says the same, or is that of a rectified image
    fields: dict[str, Any] = {field: _numbers(field, value) for field, value in entry.items()}
    if "width" in fields and "height" in fields:
        fields["image_size"] = np.append(fields["width"], fields["height"])
    if "image_size" not in fields:
        raise InputError("the image's size is missing. Give size = [width, height], or image_width and image_height.")
    if "matrix" not in fields and "translation" not in fields:
        raise InputError("its place is missing. Give P, or K, R and t (camera_matrix, rvec and tvec).")
    if "distortion" in fields and not fields["distortion"][8:].any():
        fields["distortion"] = fields["distortion"][:8] if fields["distortion"].any() else None
    return {field: value for field, value in fields.items() if field not in ("width", "height")}


def _numbers(field: str, value: Any) -> np.ndarray:
    if isinstance(value, dict):
        value = value.get("data", [value.get("width"), value.get("height")])
    try:
        numbers = np.array(value, float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"{field} must be a list of numbers, or of equally long rows.") from None
    return numbers.reshape(3, -1) if len(numbers) in (9, 12) and field != "distortion" else numbers
