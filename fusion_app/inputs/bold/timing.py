"""The repetition time: from the spec, else the sidecars, else the header."""

import math
from collections.abc import Mapping
from typing import Any

import nibabel as nib

from fusion_app.errors import BadDataError
from fusion_app.inputs.map_files import MapFile
from fusion_app.spec.bold import MAX_T_R

NIFTI_TIME_BITS = 0x38
SECONDS_BY_NIFTI_CODE = {8: 1.0, 16: 1e-3, 24: 1e-6}
SET_IT = 'Set "t_r" in the "bold" section of the spec, in seconds.'


def _in_header(header: Any) -> tuple[float | None, bool]:
    """The header's time step in seconds, and whether it states its unit."""
    step, has_unit = 0.0, True
    if isinstance(header, nib.cifti2.SeriesAxis):
        step = header.step if header.unit == "SECOND" else 0.0
    elif isinstance(header, nib.freesurfer.mghformat.MGHHeader):
        step = header["tr"] / 1000
    elif isinstance(header, nib.AnalyzeHeader):
        code = int(header["xyzt_units"]) & NIFTI_TIME_BITS if "xyzt_units" in header else 0
        step = header["pixdim"][4] * SECONDS_BY_NIFTI_CODE.get(code, 1.0)
        has_unit = code in SECONDS_BY_NIFTI_CODE
    return (float(f"{step:.6g}") if 0 < step < math.inf else None), has_unit


def seconds_in(sidecar: Mapping[str, Any], key: str, where: object) -> float | None:
    if (value := sidecar.get(key)) is None:
        return None
    try:
        if math.isfinite(seconds := float(value)) and not isinstance(value, bool):
            return seconds
    except (TypeError, ValueError):
        pass
    raise BadDataError(
        where, f"its sidecar's {key} is {value!r}.", "Correct it to a number of seconds."
    )


def repetition_time(
    in_spec: float | None, sidecar: Mapping[str, Any], maps: MapFile, warnings: list[str]
) -> float | None:
    """The repetition time in seconds, if anything gives it. Disagreement adds a warning."""
    in_header, has_unit = _in_header(maps.header)
    stated = {
        "the spec": in_spec,
        "the sidecar": seconds_in(sidecar, "RepetitionTime", maps.path),
        "the header": in_header,
    }
    given = [(source, value) for source, value in stated.items() if value is not None]
    if not given:
        return None
    source, t_r = given[0]
    if not 0.01 <= t_r <= MAX_T_R:
        cause = f"{source} gives a repetition time of {t_r:g} s, so its unit must be wrong."
        raise BadDataError(maps.path, cause, SET_IT)
    others = [f"{s} says {v:g} s" for s, v in given if not math.isclose(v, t_r, rel_tol=1e-3)]
    if others:
        warnings.append(
            f"the repetition time is taken as {t_r:g} s from {source}, but {' and '.join(others)}."
        )
    if source == "the header" and not has_unit:
        warnings.append(
            f"the repetition time is taken as {t_r:g} s from a header that gives no unit, and "
            'may be a placeholder. If it is wrong, set "t_r".'
        )
    return t_r
