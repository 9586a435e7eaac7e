"""The header of a C export, which is all that its user reads."""

import json
import re
from collections.abc import Sequence

from keras_drgp.exports.steps import Step

_HEADER = """\
/* {name}: a model of keras-drgp, one time step at a time. {about} */
#ifndef {upper}_H
#define {upper}_H

#define {upper}_INPUTS {inputs}
#define {upper}_OUTPUTS {outputs}
#define {upper}_STATE_SIZE {size}
{macros}
/* It takes {size_in_bytes:,} bytes of RAM, so make it static and keep it off the stack. The code has no other variables
   that last, so each plant can have its own. */
typedef struct {{
    double state[{upper}_STATE_SIZE]; /* the same vector as `Simulation.state` */
{fields}    double work[{work}];
}} {name}_model;

#ifdef __cplusplus
extern "C" {{
#endif

/* Start where the model does by default, which for a DRGP is the end of its training. */
void {name}_init({name}_model *model);
{cold}
/* Predict this sample's outputs from the inputs u, in your units, and then correct the state by the measured y.
   y may be NULL, and NaN in it is not measured. Returns 0, or the sum of: 1, the state was not this model's, and was
   reset; 2, an input was not finite, and the last one was held; 4, y held infinity, and was not used; 8, the
   arithmetic failed, the results are NaN, and the state was reset.{usage} */
int {name}_step({name}_model *model, const double *u, const double *y);

/* Run a built-in test vector, and leave the model as init does. Returns the largest difference from Python's results,
   in predicted deviations. A sound port gives less than 0.001. */
double {name}_self_test({name}_model *model);

#ifdef __cplusplus
}}
#endif
#endif
"""
_COLD = """
/* Start from an unknown state, which measurements then have to set. Earlier inputs count as their means in training,
   where Python's `history=` holds the first, so the two differ a little until the state is found. */
void {name}_init_cold({name}_model *model);
"""
_INTERVAL = """
/* The 95% interval is mean +- HALF_WIDTH * sqrt(variance). Take FILTER if most steps are measured. */
#define {upper}_HALF_WIDTH_SIMULATE {simulate!r}
#define {upper}_HALF_WIDTH_FILTER {filter!r}
"""
_FIELDS = {
    "mean": "mean[{upper}_OUTPUTS]; /* the prediction of this step's outputs, made before its y was used */",
    "variance": "variance[{upper}_OUTPUTS]; /* of that prediction's error, measurement noise included */",
    "low": "low[{upper}_OUTPUTS]; /* the low end of its 95% interval, which stays within the limits */",
    "high": "high[{upper}_OUTPUTS]; /* the high end */",
    "novelty": "novelty; /* an alarm above 1: training had no such inputs or outputs, and the variance is widened */",
    "drift": "drift[{upper}_OUTPUTS]; /* an alarm above 1: the last 20 or so errors are unlike those of training */",
}
_JOINED = '\n   u holds the inputs of "input_sizes" above, one after another.'
_USAGE = {
    "series": _JOINED,
    "last": f"{_JOINED} Call init before each sequence: the results after its last step are the model's.",
    "window": f"{_JOINED} Each is a whole window, step after step. One call gives its results, and keeps no state.",
}


def _places(prefix: str, names: Sequence[str]) -> list[str]:
    """Return a macro for each column's place. If the names do not all give distinct words, each ends in its number."""
    words = [re.sub(r"[^A-Z0-9]+", "_", name.upper()).strip("_")[:40] for name in names]
    if len(set(words)) < len(words) or not all(words):
        words = [f"{word}_{place + 1}".lstrip("_") for place, word in enumerate(words)]
    return [f"#define {prefix}_{word} {place}\n" for place, word in enumerate(words)]


def _macros(upper: str, step: Step, results: Sequence[str]) -> str:
    lines, about = [], step.metadata
    if about.get("sample_time"):
        unit = "in seconds if the log's clock had a unit"
        lines.append(f"#define {upper}_SAMPLE_TIME {float(about['sample_time'])!r} /* between steps, {unit} */\n")
    places = _places(f"{upper}_INPUT", about.get("inputs") or ()) + _places(
        f"{upper}_OUTPUT", about.get("outputs") or ()
    )
    if places:
        lines += ["\n/* The columns' places in u, and in y and the results. */\n", *places]
    if "variance" in results and "half_width_95" in about:
        lines.append(_INTERVAL.format(upper=upper, **about["half_width_95"]))
    return "".join(lines)


def text(name: str, step: Step, results: Sequence[str], work: int) -> str:
    """Return the header of a step with results of these names, and a work array of this size."""
    upper, fields = name.upper(), [each for each in results if each in _FIELDS]
    doubles = len(step.first_state) + work + sum(1 if each == "novelty" else len(step.y) for each in fields)
    return _HEADER.format(
        name=name,
        upper=upper,
        about=json.dumps(step.metadata).replace("/", "\\u002f").replace("??", "?\\u003f"),
        inputs=len(step.u),
        outputs=len(step.y),
        size=len(step.first_state),
        macros=_macros(upper, step, results),
        size_in_bytes=8 * doubles,
        fields="".join(f"    double {_FIELDS[each].format(upper=upper)}\n" for each in fields),
        work=work,
        usage=_USAGE[step.layout.form] if step.layout else "",
        cold="" if step.cold_state is None else _COLD.format(name=name),
    )
