"""Cameras' calibrations, from JSON or from the YAML, XML and JSON that OpenCV's FileStorage writes."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias
from xml.etree import ElementTree

import numpy as np
import yaml

from jaxmember.errors import InputError
from jaxmember.models.camera import CameraSensor

File: TypeAlias = str | os.PathLike[str]
CameraSource: TypeAlias = File | Sequence[File | tuple[str, File]] | Mapping[str, File]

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
    paths: dict[str, Path] = {}
    for file in [files] if isinstance(files, str | os.PathLike) else files:
        given, path = (file[0], Path(file[1])) if isinstance(file, tuple) else (None, Path(file))
        entries = list(_entries(_document(path), given or path.stem))
        if not entries:
            raise InputError(f"{path} holds no camera. Each needs P, or K, R and t, and its image's size.")
        for name, field, value in entries:
            found.setdefault(name, {})[field], paths[name] = value, path
    usual: dict[str, Any] = {"noise_std": 1.0, "detection_probability": 1.0, "clutter_rate": 0.0}
    cameras = []
    for name, entry in found.items():
        try:
            cameras.append(CameraSensor(name=name, **_fields(entry) | usual | settings))
        except InputError as error:
            raise InputError(f"{paths[name]}, camera '{name}': {error}") from None
    return cameras


def _document(path: Path) -> Any:
    try:
        text = path.read_text(encoding="utf-8-sig").strip()
        if text.startswith("<"):
            return _from_xml(ElementTree.fromstring(text))
        if text.startswith(("{", "[")):
            return json.loads(text)
        # OpenCV's first line is no valid YAML. This loader passes over its tags, and leaves all values as text.
        return yaml.load(re.sub(r"^%YAML.*", "", text), yaml.BaseLoader)
    except OSError as error:
        raise InputError(f"The cameras' file {path} cannot be read: {error.strerror}.") from None
    except (ValueError, RecursionError, ElementTree.ParseError, yaml.YAMLError) as error:
        raise InputError(f"{path} is no valid JSON, YAML or XML: {' '.join(str(error).split())}") from None


def _from_xml(element: ElementTree.Element) -> Any:
    return {child.tag: _from_xml(child) for child in element} if len(element) else (element.text or "").split()


def _entries(table: Any, name: str) -> Iterator[tuple[str, str, Any]]:
    """Each camera's name, field and value. A camera is a table of its own, or the end of keys such as K_left."""
    for key, value in table.items() if isinstance(table, dict) else ():
        if isinstance(value, dict) and "data" not in value and key.lower() not in _SPELLINGS["image_size"].split():
            yield from _entries(value, key)
        elif key.lower() in _FIELDS:
            yield name, _FIELDS[key.lower()], value
        elif match := _OF_A_CAMERA.fullmatch(key):
            yield match[2], _FIELDS[match[1].lower()], value


def _fields(entry: dict[str, Any]) -> dict[str, Any]:
    lens, is_fisheye = "".join(entry.pop("model", "")), str(entry.pop("fisheye", 0)).strip("[']") != "0"
    if is_fisheye or lens in ("equidistant", "fisheye"):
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
