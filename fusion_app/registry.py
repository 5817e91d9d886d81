"""The models, by the name that users type. Each part is imported only when it is needed."""

from importlib import import_module
from typing import Any, NamedTuple


class Model(NamedTuple):
    """`module` names the model's files in models/, spec/, workflows/ and simulate/."""

    module: str
    estimator: str
    spec: str

    def load(self, package: str, name: str) -> Any:
        return getattr(import_module(f"fusion_app.{package}.{self.module}"), name)


MODELS = {
    "linked-ica": Model("linked_ica", "LinkedICA", "LinkedIcaSpec"),
    "pica": Model("pica", "ProbabilisticICA", "PicaSpec"),
    "group-ica": Model("group_ica", "GroupICA", "GroupIcaSpec"),
    "avica": Model("avica", "AVICA", "AvicaSpec"),
    "mglm": Model("mglm", "MixtureOfGLMs", "MglmSpec"),
}
DEFAULT_MODEL = "linked-ica"
