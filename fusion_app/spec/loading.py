"""Reading a spec, and saying plainly what is wrong with one."""

import json
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from fusion_app.errors import UsageError, counted, listing, suggestion
from fusion_app.files import read_json
from fusion_app.registry import DEFAULT_MODEL, MODELS
from fusion_app.spec.common import Spec

MAX_PROBLEMS = 5
# Other tools' words, for which the nearest spelling would be the wrong key or none.
SYNONYMS = {
    "covariates": "confounds",
    "nuisance": "confounds",
    "site": "blocks",
    "fwhm": "smoothing_fwhm",
    "repetitiontime": "t_r",
}
COMMON_OPTIONS = ("n_components", "n_clusters", "n_init", "max_iter", "tol", "structure", "noise")
KINDS = {
    "string_type": "text in double quotes",
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a finite number",
    "bool_type": "true or false",
    "list_type": "a list in [ ]",
    "dict_type": "an object in { }",
    "model_type": "an object in { }",
}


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
        raise UsageError(origin, f'"model" is {_shown(model)}.', f"Use one of: {listing(MODELS)}.")
    root = spec_type(model)
    try:
        return root.model_validate(dict(content))
    except ValidationError as error:
        lines = _problems(root, content, error.errors())
        if len(lines) > MAX_PROBLEMS:
            lines[MAX_PROBLEMS:] = [f"And {counted(len(lines) - MAX_PROBLEMS, 'more problem')}."]
        raise UsageError(origin, "\n".join(lines)) from None


def _problems(
    root: type[Spec], content: Mapping[str, Any], details: Sequence[Mapping[str, Any]]
) -> list[str]:
    """A line for each key that is wrong."""
    by_key: dict[str, list[Mapping[str, Any]]] = {}
    sections = {}
    # A misspelt key also shows up as a missing one, so it is named first.
    for detail in sorted(details, key=lambda item: item["type"] != "extra_forbidden"):
        key, section = _locate(root, content, detail["loc"])
        by_key.setdefault(key, []).append(detail)
        sections[key] = section
    lines = []
    for key, own in by_key.items():
        specific = [detail for detail in own if detail["type"] not in KINDS]
        if specific and specific[0]["type"] == "extra_forbidden":
            text = _unknown_key(str(specific[0]["loc"][-1]), sections[key], root)
        elif specific:
            text = _explain(specific[0])
        elif any(other.startswith((f"{key}[", f"{key}.")) for other in by_key):
            continue  # It is of one of the kinds allowed, and the fault lies inside it.
        else:
            text = _wrong_kind(own)
        lines.append(f"{key}: {text}" if key else text)
    return lines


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


def _keys(section: type[BaseModel]) -> list[str]:
    return [field.alias or name for name, field in section.model_fields.items()]


def _places(section: type[BaseModel], key: str, path: str = "") -> Iterator[str]:
    """Each section that takes the key."""
    if key in _keys(section):
        yield f'in "{path}"' if path else "at the top level"
    for name, field in section.model_fields.items():
        for inner in _sections_in(field.annotation):
            yield from _places(inner, key, f"{path}.{name}".lstrip("."))


def _unknown_key(key: str, section: type[BaseModel], root: type[Spec]) -> str:
    keys = _keys(section)
    owners = [model for model in MODELS if key in _keys(spec_type(model))]
    if section is root and owners:
        return f'this key belongs to {", ".join(owners)}. Remove it, or set "model".'
    if key in COMMON_OPTIONS:
        return 'this key belongs in "options".'
    if places := list(_places(root, key)):
        return f"this key belongs {' or '.join(places)}."
    for word in get_close_matches(key.lower(), SYNONYMS, n=1, cutoff=0.85):
        key = SYNONYMS[word] if SYNONYMS[word] in keys else key
    return f"unknown key. {suggestion(key, keys)}"


def _wrong_kind(details: Sequence[Mapping[str, Any]]) -> str:
    value, types = details[0]["input"], [detail["type"] for detail in details]
    remedy = f"Give {' or '.join(dict.fromkeys(KINDS[name] for name in types))}"
    if isinstance(value, str) and types == ["list_type"]:
        remedy += f", as in {_shown([value])}"
    elif isinstance(value, str) and {"int_type", "float_type", "bool_type"} & set(types):
        remedy += ", without quotes"
    elif isinstance(value, float) and value.is_integer() and types == ["int_type"]:
        remedy += f", as in {value:.0f}"
    return f"{_shown(value)} will not do. {remedy}."


def _explain(detail: Mapping[str, Any]) -> str:
    context = detail.get("ctx", {})
    match detail["type"]:
        case "missing":
            return "this key is required. Add it."
        case "value_error":
            return str(context["error"])
        case "too_short" | "string_too_short" if not detail["input"]:
            return "it is empty. Fill it in."
        case "too_short":
            remedy = f"Give at least {counted(context['min_length'], 'item')}"
        case "too_long":
            remedy = f"Give at most {counted(context['max_length'], 'item')}"
        case "literal_error":
            remedy = "Use " + context["expected"].replace("'", '"')
        case "string_pattern_mismatch" if "\0" in detail["input"]:
            remedy = "Remove the null character"
        case _:
            remedy = detail["msg"].replace("Input", "It")
    return f"{_shown(detail['input'])} will not do. {remedy}."
