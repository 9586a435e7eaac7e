"""A model's step as one C99 file and its header: loops over constant tables and one work array, and no allocation."""

import re
import textwrap
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import tensorflow as tf

from keras_drgp.common import atomic
from keras_drgp.exports import c_header, program
from keras_drgp.exports.program import Operation, View
from keras_drgp.exports.steps import Step

_EXPRESSIONS = {
    **{name: f"{{}} {sign} {{}}" for name, sign in zip(("Add", "Sub", "Mul", "Div"), "+-*/", strict=True)},
    **{name: f"({{}} {sign} {{}})" for name, sign in (("Less", "<"), ("Greater", ">"), ("Equal", "=="))},
    **{name.title(): f"{name}({{}})" for name in ("exp", "log", "cos", "sin", "sqrt", "tanh")},
    **{"Neg": "-{}", "Abs": "fabs({})", "Pow": "pow({}, {})", "Where": "{} != 0 ? {} : {}"},
    **{"Max": "larger({}, {})", "Min": "-larger(-{}, -{})"},
}
_LARGER = "static double larger(double a, double b) { return a > b || a != a ? a : b; }"  # NaN stays, as in TensorFlow
_PREAMBLE = """\
#include "{stem}.h"

#include <float.h>
#include <math.h>
#include <string.h>

#if defined(__FAST_MATH__) || defined(_M_FP_FAST) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#ifndef {upper}_ALLOW_FAST_MATH
#error "NaN marks a missing measurement, and fast math drops it. Turn that off, or define {upper}_ALLOW_FAST_MATH."
#endif
#endif
#if DBL_MANT_DIG < 53 && !defined({upper}_ALLOW_SHORT_DOUBLE)
#error "This model needs a double of 64 bits. Compile with one, or define {upper}_ALLOW_SHORT_DOUBLE."
#endif
"""
_SELF_TEST = """\
double {name}_self_test({name}_model *model) {{
double worst=0;
{name}_init(model);
for(long t=0;t<{steps};t++){{
const double *row={table}+t*{width};
if({name}_step(model,row,t<{measured}?row+{inputs}:NULL))return HUGE_VAL;
for(long i=0;i<{outputs};i++){{
const double *wanted=row+{inputs}+{outputs}+i;
double error=({error})/wanted[2*{outputs}];
if(!(error<=worst))worst=error<HUGE_VAL?error:HUGE_VAL;
}}}}
{name}_init(model);
return worst;
}}
"""
_TEST_STEPS, _TEST_MEASURED = 8, 4


def _wrapped(numbers: Iterable[str]) -> str:
    """Wrap numbers in lines that every C99 compiler must take."""
    return "\n".join(textwrap.wrap(", ".join(numbers), 4000)).replace(", ", ",")


def _numbers(values: np.ndarray) -> str:
    """Format numbers with seven digits where those do, and else with all."""
    form = "{:.7g}" if program.is_coarse(values) else "{!r}"

    def shown(x: float) -> str:
        if not np.isfinite(x):
            return {np.inf: "INFINITY", -np.inf: "-INFINITY"}.get(x, "NAN")
        if x == np.finfo(float).max:
            return "DBL_MAX"
        return re.sub(r"(?<!\d)0\.(?=\d)", ".", form.format(x).removesuffix(".0"))

    return _wrapped(map(shown, values.ravel().tolist()))


class _Writer:
    """This writes a program as C.

    Each buffer has a place in the work array `w`, which it gives up after its last use.
    """

    def __init__(self, steps: program.Program) -> None:
        self.steps, self.lines, self.tables = steps, [], {}  # type: ignore[var-annotated]
        self.live: dict[int, tuple[int, int]] = {}
        self.size, self._spare = 1, -1
        for buffer, size in enumerate(steps.arguments.values(), 1):
            self._allot(buffer, size)
        self.arguments = dict(zip(steps.arguments, self.live.values(), strict=True))

    def _allot(self, buffer: int, size: int) -> int:
        first = 0
        for start, stop in sorted(self.live.values()):
            if start - first >= size:
                break
            first = stop
        self.live[buffer], self.size = (first, first + size), max(self.size, first + size)
        return first

    def table(self, values: np.ndarray, kind: str = "double") -> str:
        text = _numbers(values) if kind == "double" else _wrapped(map(str, values.ravel().tolist()))
        return str(self.tables.setdefault((kind, text), f"t{len(self.tables)}"))

    def _index(self, places: np.ndarray, counters: list[str]) -> str:
        """Return an expression for an array of places: linear in the counters if it can be, and else from tables."""
        origin, terms = int(places.flat[0]), []
        rest = places - origin
        for axis, counter in enumerate(counters):  # take out each axis along which the places only add up
            along = rest[(*[slice(1)] * axis, slice(None), *[slice(1)] * (rest.ndim - axis - 1))]
            if np.array_equal(rest, rest.take([0], axis) + along) and rest.shape[axis] > 1:
                rest, own = rest.take([0], axis), along.ravel()
                if not np.array_equal(own, own[1] * np.arange(len(own))):
                    terms.append(f"{self.table(own, 'long')}[{counter}]")
                elif own[1]:
                    terms.append(f"{own[1]}*{counter}".removeprefix("1*"))
        if rest.size > 1:
            strides = np.cumprod([1, *rest.shape[:0:-1]])[::-1]
            flat = "+".join(f"{s}*{c}" for s, c, n in zip(strides, counters, rest.shape, strict=True) if n > 1)
            terms.append(f"{self.table(rest, 'long')}[{flat}]")
        return "+".join([str(origin), *terms] if origin or not terms else terms)

    def entry(self, view: View, counters: list[str]) -> str:
        """Return an expression for a view's entry at the counters, one for each of its axes."""
        if not view.shape:
            return self.entry(view.arranged(np.atleast_1d), ["0"])
        if (values := self.steps.constant(view)) is not None:
            for axis in range(values.ndim):
                first = values.take([0], axis)
                values = first if np.array_equal(values, first + np.zeros_like(values), equal_nan=True) else values
            if values.size == 1:
                return f"((double){_numbers(values)})"
            return f"{self.table(values)}[{self._index(np.arange(values.size).reshape(values.shape), counters)}]"
        places, fixed = view.places.copy(), view.buffers == program.CONSTANT
        if fixed.any():  # those are first copied beside the other buffers
            values, places[fixed] = np.unique(self.steps.constants[view.places[fixed]], return_inverse=True)
            self._spare -= 1
            copy = self._allot(self._spare, len(values))
            self.lines.append(f"memcpy(w+{copy},{self.table(values)},{len(values)}*sizeof(double));")
            places[fixed] += copy
        for buffer in np.unique(view.buffers[~fixed]).tolist():
            places[view.buffers == buffer] += self.live[buffer][0]
        return f"w[{self._index(places, counters)}]"

    def loops(self, shape: tuple[int, ...], counters: list[str], statement: str) -> None:
        heads = (f"for(long {c}=0;{c}<{n};{c}++)" for c, n in zip(counters, shape, strict=True) if n > 1)
        self.lines.append("".join(heads) + statement)

    def _fill(self, each: Operation) -> None:
        counters = [f"i{axis}" if size > 1 else "0" for axis, size in enumerate(each.shape)]
        self._allot(each.buffer, int(np.prod(each.shape)))
        result, batch = program.whole(each.buffer, each.shape), counters[:-2]

        def at(view: View, *last: str) -> str:
            shape = each.shape[: len(batch)] + view.shape[-2:]
            return self.entry(view.arranged(lambda x: np.broadcast_to(x, shape)), [*batch, *last])

        target = self.entry(result, counters)
        if each.kind == "elementwise":
            entries = (
                self.entry(x.arranged(lambda a: np.broadcast_to(a, each.shape)), counters) for x in each.operands
            )
            return self.loops(each.shape, counters, f"{target}={_EXPRESSIONS[each.name].format(*entries)};")
        if each.kind == "reduce":
            (x,) = each.operands
            step = _EXPRESSIONS["Add" if each.name == "Sum" else each.name].format("s", self.entry(x, [*counters, "k"]))
            first = self.entry(x.arranged(lambda a: a[..., 0]), counters)
            return self.loops(
                each.shape, counters, f"{{double s={first};for(long k=1;k<{x.shape[-1]};k++)s={step};{target}=s;}}"
            )
        row, column = counters[-2:]
        if each.kind == "product":
            a, b = each.operands
            body = f"double s=0;for(long k=0;k<{a.shape[-1]};k++)s+={at(a, row, 'k')}*{at(b, 'k', column)};{target}=s;"
        elif each.kind == "solve":
            a, b = each.operands
            body = f"double s={at(b, row, column)};"
            body += f"for(long k=0;k<{row};k++)s-={at(a, row, 'k')}*{at(result, 'k', column)};"
            body += f"{target}=s/{at(a, row, row)};"
        else:
            body = f"double s={at(each.operands[0], row, column)};for(long k=0;k<{column}&&k<{row};k++)"
            body += f"s-={at(result, row, 'k')}*{at(result, column, 'k')};"
            body += f"{target}={column}-{row}>0?0:{column}-{row}<0?s/{at(result, column, column)}:sqrt(s);"
        return self.loops(each.shape, counters, f"{{{body}}}")

    def write(self) -> None:
        """Write all operations, and then the copying out of the results."""
        views = [*(each.operands for each in self.steps.operations), tuple(self.steps.results.values())]
        last_use = {
            buffer: step for step, some in enumerate(views) for x in some for buffer in np.unique(x.buffers).tolist()
        }
        for step, each in enumerate(self.steps.operations):
            self._fill(each)
            self.live = {buffer: span for buffer, span in self.live.items() if last_use.get(buffer, -1) > step}
        for name, view in self.steps.results.items():
            flat = view.arranged(np.ravel)
            target = "status" if name == "status" else "model->novelty" if name == "novelty" else f"model->{name}[i]"
            self.lines.append(f"for(long i=0;i<{flat.places.size};i++){target}={self.entry(flat, ['i'])};")


def _test_vector(step: Step) -> np.ndarray:
    """Return TensorFlow's own results.

    Each row has a step's u and y, its means and deviations, and the errors' unit.
    """
    state, rows = tf.constant(step.first_state[None]), []
    function = tf.function(step.function, autograph=False)
    for time in range(_TEST_STEPS):
        u = step.u + step.input_scale * np.sin(time + np.arange(len(step.u))) / 2
        given = step.y if time < _TEST_MEASURED else np.nan * step.y
        results = function(tf.constant(u[None, None]), tf.constant(given[None, None]), state)
        state, mean = results["state"], np.ravel(results["mean"])
        deviation = np.sqrt(np.ravel(results.get("variance", 0 * mean)))
        rows.append(np.r_[u, step.y, mean, deviation, np.where(deviation > 0, deviation, 1 + np.abs(mean))])
    return np.array(rows)


def _self_test(name: str, step: Step, code: _Writer, has_variance: bool) -> str:
    vector, outputs, error = _test_vector(step), len(step.y), "fabs(model->mean[i]-wanted[0])"
    if has_variance:
        error += f"+fabs(sqrt(model->variance[i])-wanted[{outputs}])"
    sizes = {"steps": _TEST_STEPS, "measured": _TEST_MEASURED, "width": vector.shape[1], "inputs": len(step.u)}
    return _SELF_TEST.format(name=name, table=code.table(vector), outputs=outputs, error=error, **sizes)


def write(step: Step, path: Path) -> None:
    """Write a step as a C file and a header, whose functions are named after the file."""
    name = re.sub(r"\W|^(?=\d)", "_", path.stem, flags=re.ASCII)
    if not re.fullmatch(r"[\w .+-]+", path.stem, re.ASCII):
        raise ValueError(f"C cannot include a header called '{path.stem}.h'. Use letters, digits and underscores.")
    steps = step.translated()
    code, upper = _Writer(steps), name.upper()
    code.write()
    starts = {"init": step.first_state} | ({} if step.cold_state is None else {"init_cold": step.cold_state})
    functions = [
        f"void {name}_{kind}({name}_model *model) {{ memcpy(model->state, {code.table(x)}, sizeof model->state); }}"
        for kind, x in starts.items()
    ]
    functions.append(_self_test(name, step, code, "variance" in steps.results))
    (u, _), (y, _), (state, _) = code.arguments.values()
    body = "\n".join(code.lines)

    def declared(kind: str, text: str, table: str) -> str:
        kind = "short" if kind == "long" and max(abs(int(x)) for x in text.split(",")) < 2**15 else kind
        return f"static const {kind} {table}[]={{{text}}};"

    source = [
        _PREAMBLE.format(stem=path.stem, upper=upper),
        *(
            declared(key[0], key[1], table)
            for key, table in code.tables.items()
            if re.search(rf"\b{table}\b", body + "".join(functions))
        ),
        *([_LARGER] if "larger(" in body else []),
        *functions,
        f"int {name}_step({name}_model *model, const double *u, const double *y) {{",
        "double *const w=model->work;\ndouble status=0;",
        f"memcpy(w+{u},u,{len(step.u)}*sizeof(double));" if len(step.u) else "(void)u;",
        f"for(long i=0;i<{len(step.y)};i++)w[{y}+i]=y?y[i]:NAN;",
        f"memcpy(w+{state},model->state,sizeof model->state);",
        body,
        "return (int)status;\n}\n",
    ]
    header = c_header.text(name, step, list(steps.results), code.size)
    with atomic.writing(path) as scratch, atomic.writing(path.with_suffix(".h")) as beside:
        scratch.write_text("\n".join(source))
        beside.write_text(header)
