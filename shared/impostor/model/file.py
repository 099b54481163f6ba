"""The model file: parameters, totals, classes and published tallies, in a checked container."""

import os

import msgspec
import numpy as np

from impostor.atomic import replacing
from impostor.errors import ImpostorError, InputError, ModelError
from impostor.model import container
from impostor.model.atlas import Atlas
from impostor.model.checks import check_structure
from impostor.model.counts import Counts, Totals
from impostor.model.model import Model
from impostor.model.parameters import Parameters
from impostor.model.survey import Survey
from impostor.model.survey_file import pack_survey, unpack_survey
from impostor.territory.patch import Patch


class _Header(msgspec.Struct):
    parameters: Parameters
    totals: Totals
    # Stored, not recomputed, so that a model means the same under any version of scipy.
    classes: list[int]


def dumps(model: Model) -> bytes:
    check_structure(model)
    if isinstance(model.grid, Patch) and model.parameters.area is None:
        model = Atlas.around(model)
    classes = [region.classes.tolist() for region in model.regions]
    if model.parameters.area:
        return pack_survey(container.MODEL, Survey.of(model), classes)
    header = msgspec.to_builtins(
        _Header(model.parameters.as_stored(), model.counts.totals, *classes)
    )
    del header["parameters"]["area"]  # format 1 has none
    return container.pack(container.MODEL, header, model.tallies)


def loads(data: bytes) -> Model:
    """Raises ModelError for anything but a sound model."""
    one_box = container.format_of(container.MODEL, data) == container.ONE_BOX
    try:
        model = _of_one_box(data) if one_box else _of_regions(data)
    except (InputError, OverflowError) as error:
        raise ModelError(f"the model is damaged: {error}") from None
    check_structure(model)
    return model


def _of_one_box(data: bytes) -> Model:
    header, tallies = container.unpack(container.MODEL, data, _Header)
    if header.parameters.area is not None:
        raise InputError("its regions are missing")
    classes = np.array(header.classes, np.int32)
    return Model(header.parameters, Counts.of(tallies, header.totals), classes)


def _of_regions(data: bytes) -> Model:
    survey, classes = unpack_survey(container.MODEL, data)
    regions = zip(survey.regions, classes, strict=True)
    parts = tuple(Model(*region, np.array(own, np.int32)) for region, own in regions)
    if not parts:
        raise InputError("its regions are missing")
    return Atlas.of(survey.parameters, parts, survey.overall)


def model_version(data: bytes) -> str:
    """A short name for the contents of a model file."""
    return container.checksum(container.MODEL, data)[:6].hex()


def save(model: Model, path: str | os.PathLike[str]) -> None:
    with replacing(path) as stream:
        stream.write(dumps(model))


def load(path: str | os.PathLike[str]) -> Model:
    return load_versioned(path)[0]


def load_versioned(path: str | os.PathLike[str]) -> tuple[Model, str]:
    """The model in a file, and its `model_version`."""
    try:
        with open(path, "rb") as stream:
            # The start tells whether this is a model at all, before a large file is read.
            data = stream.read(1024)
            version = model_version(data)
            data += stream.read(container.MAX_UNPACKED_BYTES)
        return loads(data), version
    except OSError as error:
        raise ModelError(f"cannot read the model {path}: {error.strerror}") from None
    except ImpostorError as error:
        raise ModelError(f"{path}: {error}") from None
