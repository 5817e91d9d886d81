"""The JSON Schema of specs, for editors and other tools."""

import json
from inspect import signature
from typing import Any, get_type_hints

from pydantic import ConfigDict, create_model
from pydantic.json_schema import models_json_schema

from fusion_app.registry import DEFAULT_MODEL, MODELS
from fusion_app.spec.loading import spec_type


def _options_schema(estimator: type[Any]) -> dict[str, Any]:
    hints = get_type_hints(estimator.__init__)
    fields: dict[str, Any] = {
        name: (hints[name], parameter.default)
        for name, parameter in signature(estimator).parameters.items()
    }
    options = create_model(estimator.__name__, __config__=ConfigDict(extra="forbid"), **fields)
    schema: dict[str, Any] = options.model_json_schema()
    return schema | {"description": f"The arguments of {estimator.__name__}."}


def spec_schema() -> dict[str, Any]:
    _, schema = models_json_schema([(spec_type(model), "validation") for model in MODELS])
    for name, model in MODELS.items():
        own = schema["$defs"][model.spec]
        own["properties"]["options"] = _options_schema(model.load("models", model.estimator))
        if name != DEFAULT_MODEL:
            own["required"] = [*own.get("required", []), "model"]
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "A fusion-app spec",
        "oneOf": [{"$ref": f"#/$defs/{model.spec}"} for model in MODELS.values()],
        **schema,
    }


def schema_text() -> str:
    return json.dumps(spec_schema(), indent=1)
