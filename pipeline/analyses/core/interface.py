"""Making the public function of a kind of analysis: Dataset and keywords in, Dataset out."""

from collections.abc import Callable, Mapping
from functools import wraps
from inspect import Parameter, Signature, cleandoc
from numbers import Integral
from typing import TYPE_CHECKING, Any, get_args

from pydantic import ValidationError

from neurocohort.pipeline.analyses.options.base import Options
from neurocohort.pipeline.datasets import check_is_dataset
from neurocohort.pipeline.errors import CohortError, DataError
from neurocohort.pipeline.settings import as_written, explain

if TYPE_CHECKING:
    import xarray as xr

# Each variable's dimensions and meaning. `features` stands for measure, x, y, z with images, and feature with tables.
# Likewise `regions`, for measure, region or for feature.
Variables = Mapping[str, tuple[str, str]]
Function = Callable[..., "xr.Dataset"]

_OF_ALL = {"group": ("subject", "`patient` or `control`; `neither` if the analysis takes others too")}
_OF_IMAGES = {
    "mask": ("x, y, z", "The voxels that analyses use"),
    "background": ("x, y, z", "Mean of the first measure, to draw maps on"),
}


def analysis(model: type[Options], variables: Variables) -> Callable[[Function], Function]:
    """Decorate ``body(sample, options)``, whose result holds some of these ``variables``."""
    required = [name for name, field in model.model_fields.items() if field.is_required() and name != "kind"]
    kind = {"kind": get_args(model.model_fields["kind"].annotation)[0]}
    defaults = model.model_validate(kind | dict.fromkeys(required, "any"))
    variables = {**variables, **_OF_ALL, **({} if defaults.is_native else _OF_IMAGES)}

    def decorate(body: Function) -> Function:
        @wraps(body, assigned=("__module__", "__name__", "__qualname__"))
        def function(cohort: "xr.Dataset", *, seed: int = 0, _backend: Any = None, **given: Any) -> "xr.Dataset":
            from neurocohort.pipeline.analyses.core.backend import Backend
            from neurocohort.pipeline.analyses.core.sample import Sample

            check_is_dataset(cohort)
            if not (isinstance(seed, Integral) and 0 <= int(seed) < 2**63):
                raise CohortError(f"`seed` should be a whole number from 0, not {seed!r}.")
            backend, data = _backend or Backend(), kind | as_written(given)
            try:
                options = model.model_validate(data)
            except ValidationError as error:
                raise CohortError(*explain(error, data)) from None
            try:
                with backend.running():
                    sample = Sample(cohort, options, int(seed), backend)
                    result = backend.finish(described(body(sample, sample.options), variables))
            except DataError as error:
                raise error if isinstance(error, CohortError) else CohortError(f"it {error}") from None
            settings = sample.options.model_dump(mode="json")
            return result.assign_attrs(kind=defaults.kind, settings=settings, seed=sample.seed)

        keywords = (
            dict.fromkeys(required, Parameter.empty) | defaults.model_dump(exclude={"kind", *required}) | {"seed": 0}
        )
        parameters = [Parameter(name, Parameter.KEYWORD_ONLY, default=value) for name, value in keywords.items()]
        signature = Signature([Parameter("cohort", Parameter.POSITIONAL_OR_KEYWORD), *parameters])
        helps = [f"- `{name}`: {field.description}" for name, field in model.model_fields.items() if name != "kind"]
        function.__doc__ = "\n".join([cleandoc(body.__doc__ or ""), "", *helps, "- `seed`: Decides every random draw"])
        vars(function).update(__signature__=signature, variables=variables)
        return function

    return decorate


def described(result: "xr.Dataset", variables: Variables) -> "xr.Dataset":
    """Hold a result to its declared variables, and label each with its meaning."""
    result = result.copy()
    for name, found in result.variables.items():
        if str(name) in variables:
            dims, meaning = variables[str(name)]
            forms = ("measure, x, y, z", "measure, region"), ("feature", "feature")
            allowed = [dims.replace("features", one).replace("regions", other) for one, other in forms]
            if ", ".join(map(str, found.dims)) not in allowed:
                raise ValueError(f"`{name}` has dimensions {found.dims}, but is declared with ({dims}).")
            found.attrs = {"long_name": meaning}
        elif name in result.data_vars:
            raise ValueError(f"`{name}` is not among the analysis's declared variables.")
    return result
