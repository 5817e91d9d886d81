import json

import pytest

from fusion_app.errors import UsageError
from fusion_app.registry import MODELS
from fusion_app.spec.loading import load_spec, parse_spec


def grouped(modality=None, **keys):
    modalities = [{"name": "fa", "query": {"suffix": "dwimap"}} | (modality or {})]
    return {"groups": [{"name": "wm", "modalities": modalities} | keys]}


def associations(**keys):
    return {"associations": {"variables": ["age"]} | keys}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_spec_loads_however_it_was_saved(tmp_path, encoding):
    content = grouped(mask="größe.nii") | associations(blocks="site")
    text = json.dumps(content, indent=2, ensure_ascii=False).replace("\n", "\r\n")
    (tmp_path / "spec.json").write_bytes(text.encode(encoding))
    spec = load_spec(tmp_path / "spec.json")
    assert spec.as_json() == {"name": "linkedica", "model": "linked-ica"} | content
    assert spec.associations.columns == ["age", "site"]
    assert spec.categorical_columns == ["site"]


def test_broken_json_is_a_usage_error_with_its_line(tmp_path):
    (tmp_path / "spec.json").write_text('{\n"name": "a"\n"model": "pica"}')
    with pytest.raises(UsageError, match=r"spec\.json, line 3"):
        load_spec(tmp_path / "spec.json")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"grups": []}, 'grups: unknown key. Did you mean "groups"?'),
        (grouped(maks="a"), 'groups[0].maks: unknown key. Did you mean "mask"?'),
        (grouped({"Table": "a"}), 'modalities[0].Table: unknown key. Did you mean "table"?'),
        ({"model": "pica", "bold": {"TR": 2}}, 'bold.TR: unknown key. Did you mean "t_r"?'),
        (associations(covariates=["sex"]), 'Did you mean "confounds"?'),
        ({"n_components": 3}, 'n_components: this key belongs in "options".'),
        (grouped({"mask": "a"}), 'modalities[0].mask: this key belongs in "groups".'),
        ({"model": "pica", "t_r": 2}, 't_r: this key belongs in "bold".'),
        (grouped(missing="drop"), "this key belongs at the top level."),
        ({"bold": {}}, 'Remove it, or set "model".'),
        (grouped(resolution="4"), '"4" will not do. Give a number, without quotes.'),
        (grouped(resolution=-4), "-4 will not do. It should be greater than 0."),
        (grouped(resolution=float("nan")), "NaN will not do. Give a finite number."),
        (grouped(mesh=3), "Give text in double quotes or a list in [ ]."),
        (grouped(mesh=["a", 3]), "mesh[1]: 3 will not do. Give text in double quotes."),
        (grouped(mesh=["a", "b", "c"]), "Give at most 2 items."),
        (grouped(mask=""), "groups[0].mask: it is empty. Fill it in."),
        (grouped(name="white matter"), 'as in "whitematter".'),
        (grouped({"table": "a"}), "Give exactly one of query, pattern, stack, table."),
        ({"missing": "keep"}, 'Use "model", "drop" or "error".'),
        ({"associations": {}}, "associations.variables: this key is required. Add it."),
        ({"associations": ["age"]}, "Give an object in { }."),
        (associations(variables="age"), 'Give a list in [ ], as in ["age"].'),
        (associations(n_permutations=1e4), "Give a whole number, as in 10000."),
        (associations(variables=["a", "a"]), 'lists "a" more than once. Keep one.'),
        (associations(blocks="a", families="a"), 'both "blocks" and "families". Keep one.'),
    ],
)
def test_one_mistake_gets_one_line_with_its_remedy(content, message):
    with pytest.raises(UsageError) as caught:
        parse_spec(content, "spec.json")
    assert str(caught.value).endswith(message)
    assert "\n" not in str(caught.value)


def test_an_unknown_model_is_not_guessed_from_its_spelling():
    with pytest.raises(UsageError, match=", ".join(MODELS)):
        parse_spec({"model": "lica"}, "spec.json")


def test_many_mistakes_are_counted():
    with pytest.raises(UsageError, match=r"And 2 more problems\.$"):
        parse_spec(dict.fromkeys("abcdefg", 1), "spec.json")
