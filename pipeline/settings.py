"""What the sections of a study file and the functions' options have in common, and how mistakes are worded."""

import re
from collections.abc import Iterator, Mapping, Sized
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from neurocohort.pipeline.errors import nearest_hint

T = TypeVar("T")


def _as_list(value: object) -> object:
    return [] if value is None else value if isinstance(value, list) else [value]


def _as_mapping(value: object) -> object:
    return {} if value is None else value


def _check_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", name) or name == "zarr.json":
        raise ValueError("this names files, so it takes up to 64 ASCII letters, digits, `_`, `-` and `.`")
    return name


def _check_text(text: object) -> object:
    if isinstance(text, dict) and list(text.values()) == [None]:
        raise ValueError(f'braces need quotes: "{{{next(iter(text))}}}"')
    if isinstance(text, str) and "\0" in text:
        raise ValueError("this holds a null character")
    return text


Name = Annotated[str, AfterValidator(_check_name)]
Text = Annotated[str, BeforeValidator(_check_text), Field(min_length=1)]
OneOrMore = Annotated[list[T], BeforeValidator(_as_list)]
MayBeEmpty = Annotated[T, BeforeValidator(_as_mapping)]


class Settings(BaseModel):
    model_config = ConfigDict(extra="allow", frozen=True, allow_inf_nan=False, str_strip_whitespace=True)

    @model_validator(mode="wrap")
    @classmethod
    def _no_unknown_keys(cls, data: Any, validate: Any) -> Any:
        """Report unknown keys, each with the nearest known one, beside the section's other mistakes."""
        unknown = [key for key in data if key not in cls.model_fields] if isinstance(data, dict) else []
        errors: list[Any] = [
            {
                "type": "value_error",
                "loc": (key,),
                "input": None,
                "ctx": {"error": f"unknown key. {nearest_hint(key, list(cls.model_fields))}"},
            }
            for key in unknown
        ]
        if not errors:
            return validate(data)
        try:
            validate({key: value for key, value in data.items() if key not in unknown})
        except ValidationError as error:
            errors += error.errors()
        raise ValidationError.from_exception_data(cls.__name__, errors)


def kinds_of(model: type[Settings]) -> list[type[Settings]]:
    return [model, *(kind for child in model.__subclasses__() for kind in kinds_of(child))]


def explain(error: ValidationError, data: Any) -> Iterator[str]:
    """Word each mistake, with the keys that lead to it in ``data``."""
    for item in error.errors():
        keys, node = [], data
        for key in item["loc"]:
            # pydantic also lists which member of a union it tried, which is no key of the file.
            if isinstance(node, dict) and key in node:
                keys.append(str(key))
                node = node[key]
        context, found = item.get("ctx", {}), item["input"]
        if item["type"] == "missing":
            text = f"the key `{item['loc'][-1]}` is missing"
        elif item["type"] == "value_error":
            text = str(context["error"])
        elif item["type"] == "union_tag_not_found":
            text = "the key `kind` is missing"
        elif item["type"] == "union_tag_invalid":
            kinds = re.findall(r"'(\w+)'", context["expected_tags"])
            text = f"unknown kind `{context['tag']}`. {nearest_hint(context['tag'], kinds)}"
        elif item["type"] in ("model_type", "dict_type", "model_attributes_type"):
            text = f"should be `key: value` pairs, not {_shown(found)}"
        else:
            text = f"{item['msg'].removeprefix('Input ')}, not {_shown(found)}"
        where = f"`{'.'.join(keys)}`: " if keys else ""
        yield where + text + ("" if text.endswith((".", "?")) else ".")


def _shown(value: object) -> str:
    text = "empty" if value is None else repr(value)
    return text if len(text) < 80 else text[:77] + "..."


def expecting(forms: str) -> WrapValidator:
    """Give one message for a value that fits no member of a union, in place of one for each."""

    def validate(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"should be {forms}, not {value!r}") from None

    return WrapValidator(validate)


def as_written(value: Any) -> Any:
    """Give Python's values as a study file's reader would: as text, in lists and mappings."""
    if isinstance(value, Mapping | Settings):
        return {str(key): as_written(each) for key, each in dict(value).items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple | set | range):
        return list(map(as_written, value))
    return value if value is None or isinstance(value, Sized) else str(value)
