"""The JSON schema of a study file, for editors: `python -m pfcore.study.schema` prints it."""

import json
from typing import Any

from pfcore.algorithms.registry import options_schema
from pfcore.records.settings import DELIMITER_NAMES
from pfcore.study.settings import StudySettings

# pydantic leaves a bound under its own name when a validator stands between it and the type.
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}


def study_schema() -> dict[str, Any]:
    """Build the schema of the settings, with the short forms that a file may use.

    It cannot check anything that depends on the model or the records.
    """
    schema = _tidied(StudySettings.model_json_schema())
    keys, parts = schema["properties"], schema["$defs"]
    name = parts["ModelSettings"]["properties"]["name"]
    name["examples"] = ["growth", "my_model.py:MyModel"]
    keys["model"] = {
        "description": keys["model"]["description"],
        "anyOf": [name, {"$ref": keys["model"]["$ref"]}],
    }
    keys["name"] = {"description": keys["name"]["description"], "type": ["string", "number"]}
    options = _tidied(options_schema())
    options["properties"]["model"] = keys["model"] | {"description": "A model of this filter's own."}
    keys["filters"]["additionalProperties"] = {"anyOf": [options, {"type": "null"}]}
    keys["sweep"]["anyOf"][0] |= {"minProperties": 1, "maxProperties": 1}
    method = parts["ReferenceSettings"]["properties"]["method"]
    keys["reference"] = {
        "description": keys["reference"]["description"],
        "anyOf": [method, {"$ref": keys["reference"]["$ref"]}],
    }
    parts["RecordSettings"]["properties"]["delimiter"]["anyOf"][0]["enum"] += list(DELIMITER_NAMES)
    # Which of these a sweep supplies is beyond a schema.
    schema |= {"if": {"required": ["sweep"]}, "else": {"required": schema.pop("required")}}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "pfcore study", **schema}


def _tidied(node: Any) -> Any:
    if isinstance(node, dict):
        return {_BOUNDS.get(key, key): _tidied(value) for key, value in node.items() if key != "title"}
    return [_tidied(item) for item in node] if isinstance(node, list) else node


if __name__ == "__main__":
    print(json.dumps(study_schema(), indent=2))
