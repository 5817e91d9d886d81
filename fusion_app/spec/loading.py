"""Reading a spec, and saying plainly what is wrong with one."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from fusion_app.errors import UsageError, suggestion
from fusion_app.files import read_json
from fusion_app.registry import DEFAULT_MODEL, MODELS
from fusion_app.spec.common import Spec

MAX_PROBLEMS = 5


def spec_type(model: str) -> type[Spec]:
    found: type[Spec] = MODELS[model].load("spec", MODELS[model].spec)
    return found


def load_spec(path: Path | None, model: str | None = None) -> Spec:
    """The spec in a file, or an empty one. `model` overrides the spec's own."""
    content = read_json(path, UsageError) if path else {}
    return parse_spec(content | ({"model": model} if model else {}), path or "the spec")


def parse_spec(content: Mapping[str, Any], origin: object) -> Spec:
    model = content.get("model", DEFAULT_MODEL)
    if not isinstance(model, str) or model not in MODELS:
        raise UsageError(origin, f'"model" is {_shown(model)}.', suggestion(str(model), MODELS))
    root = spec_type(model)
    try:
        return root.model_validate(dict(content))
    except ValidationError as error:
        problems: dict[str, str] = {}
        # A misspelt key also shows up as a missing one, so it is named first.
        for detail in sorted(error.errors(), key=lambda item: item["type"] != "extra_forbidden"):
            key, section = _locate(root, content, detail["loc"])
            if key not in problems or not detail["type"].endswith("_type"):
                problems[key] = _explain(detail, section)
        lines = [f"{key}: {text}" if key else text for key, text in problems.items()]
        raise UsageError(origin, "\n".join(lines[:MAX_PROBLEMS])) from None


def _shown(value: object) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 60 else text[:57] + "..."


def _sections_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections_in(argument)


def _locate(
    section: type[BaseModel], value: Any, location: tuple[int | str, ...]
) -> tuple[str, type[BaseModel]]:
    """The key's path as a user would write it, and the section that it stands in."""
    path = ""
    for index, step in enumerate(location):
        is_last = index == len(location) - 1
        if isinstance(value, list) and isinstance(step, int):
            path, value = f"{path}[{step}]", value[step]
        elif isinstance(value, Mapping) and (step in value or step in section.model_fields):
            path, value = f"{path}.{step}", value.get(step)
            if not is_last and step in section.model_fields:
                section = next(_sections_in(section.model_fields[str(step)].annotation), section)
        # Any other step names a member of a union, which means nothing to a user.
    return path.lstrip("."), section


def _explain(detail: Mapping[str, Any], section: type[BaseModel]) -> str:
    if detail["type"] == "extra_forbidden":
        key = str(detail["loc"][-1])
        owners = [model for model in MODELS if key in spec_type(model).model_fields]
        if len(detail["loc"]) == 1 and owners:
            return f'this key belongs to {", ".join(owners)}. Remove it, or set "model".'
        keys = [field.alias or name for name, field in section.model_fields.items()]
        return f"unknown key. {suggestion(key, keys)}"
    if detail["type"] == "missing":
        return "this key is required. Add it."
    if detail["type"] == "value_error":
        return str(detail["ctx"]["error"])
    wanted = "Input should be an object" if detail["type"] == "model_type" else detail["msg"]
    return f"{_shown(detail['input'])} will not do. {wanted.replace('Input', 'It')}."
