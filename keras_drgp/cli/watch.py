"""keras-drgp watch"""

import argparse
import dataclasses
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from keras_drgp.cli import paths, reading, report, update
from keras_drgp.cli.bookmark import Bookmark, Position, between, positions
from keras_drgp.cli.console import Result
from keras_drgp.common.clock import JITTER, SECOND, Times
from keras_drgp.common.results import Simulation
from keras_drgp.files import Log, writing

if TYPE_CHECKING:
    from keras_drgp.models.watching import Watch

DRIFT, NOVELTY, LOSES = 3, 4, 5  # exit codes, of which the first that holds is given
_BEATEN = 1.25  # times a baseline's RMSE
_HISTORY = 200  # rows of the log that set a state


def _last_measured(logs: list[Log]) -> Position | None:
    measured = np.concatenate([positions(log)[log.y.notna().any(axis=1)] for log in logs])
    return measured[-1].item() if len(measured) else None


def _name_of(model: Any) -> str:
    return "-".join(f"{each:.0f}" for each in model._simulator().fingerprint)


class _Run:
    """This is one run of the watch over a log's records."""

    def __init__(self, options: argparse.Namespace, model: Any, logs: list[Log], mark: Bookmark, unit: float | None):
        self.options, self.model, self.logs, self.mark, self.unit = options, model, logs, mark, unit
        self.simulator, self.dated = model._simulator(), mark.clock == "dates"
        # The position of the last row that the model has learned from, if that is known.
        self.learned = model._about.timing.end if self.dated else mark.models.get(_name_of(model))
        self.watch = self._resumed()

    def _follows(self, last: Position | None, log: Log) -> bool:
        if last is None:
            return False
        if self.dated and self.simulator.timing.step:
            return bool(self.simulator.timing.follows(int(last), Times.of(log.y.index)))
        apart = positions(log)[0] - last
        if self.logs[0].time is None:
            return bool(apart == 1)
        step = log.step or self.model.metadata.get("step")
        return bool(step and abs(apart * (1 / SECOND if self.dated else self.unit or 1) / step - 1) <= JITTER)

    def _resumed(self) -> "Watch":
        """Return the stored watch. Under a model that a person has changed, it begins again, and without its alarm."""
        from keras_drgp.models.watching import Watch

        mark, simulator, own = self.mark, self.simulator, _name_of(self.model)
        if own in mark.models and mark.watch is not None:
            watch = Watch.from_config(mark.watch, simulator)
            if self.options.clear and watch.alarm is not None:
                mark.alarm_since, mark.findings = None, mark.findings | {"drift": False}
                watch.alarm = None
            return watch
        mark.models, mark.alarm_since, mark.findings = {own: self.learned}, None, {}
        if self.learned is None:  # it may have learned from any of the rows so far
            mark.doubtful = mark.last
        elif mark.last is None or mark.last <= self.learned:
            mark.last = self.learned
            return Watch.starting(simulator, simulator.frame.end_state.numpy()[None])
        watch = Watch.starting(simulator, None)
        for past in between(self.logs, None, mark.last)[-1:] if mark.last is not None else ():
            watch.u, watch.y = (x[-_HISTORY:] for x in simulator.measured(*reading.by_position(past))[:2])
            watch.unsettled = max(watch.unsettled - len(watch.y), 0)
        return watch

    def _baselines(self) -> Result | None:
        """Return each output's RMSE over the horizon, beside those of the baselines."""
        backtest = self.watch.backtest(self.simulator, self.model._about.rival, self.options.horizon)
        if backtest is None:
            return None
        scores = dataclasses.replace(backtest, names=tuple(self.logs[0].y)).scores()[["rmse", "linear", "persistence"]]
        return dict(np.sqrt(np.square(scores).groupby("output", sort=False).mean()).to_dict("index"))

    def score(self) -> int:
        """Watch the new rows up to the last measurement, and return how many they were."""
        from keras_drgp.models.watching import Watch

        mark, end, parts = self.mark, _last_measured(self.logs), []
        new = [] if end is None else between(self.logs, mark.last, end)
        for log in new:
            if not self._follows(mark.last, log):
                self.watch = Watch.starting(self.simulator, None, self.watch.alarm)
            parts.append(self.watch.take(self.simulator, self.simulator.measured(*reading.by_position(log))))
            mark.last, on = positions(log)[-1].item(), np.flatnonzero(parts[-1].alarm)
            if len(on):
                mark.doubtful = positions(log)[on[-1]].item()
                mark.alarm_since = mark.alarm_since or str(log.y.index[on[0]])
        if not new:
            return 0
        filtered = dataclasses.replace(Simulation.join([each.filtered for each in parts]), index=None)
        settled, y = np.concatenate([each.settled for each in parts]), np.concatenate([log.y for log in new])
        print(f"{len(y)} new rows, up to {new[-1].y.index[-1]}. Their one-step predictions:")
        scores = report.print_scores({"DRGP": filtered}, np.where(settled[:, None], y, np.nan), list(new[0].y))
        mark.findings = {
            "scores": {name: each["DRGP"]._asdict() for name, each in scores.items()},
            "drift": any(each.alarm.any() for each in parts),
            "drift_since": mark.alarm_since,
            "novelty": float(np.max(np.asarray(filtered.novelty))),
            "baselines": self._baselines(),
        }
        if self.watch.alarm is None:
            mark.alarm_since = None
        self.watch.shorten(self.simulator)
        return len(y)

    def forecast(self, future: list[Log]) -> pd.DataFrame | None:
        """Forecast the log's rows after its last measurement, and then the `future` ones."""
        parts = [*between(self.logs, self.mark.last), *future]
        if not parts:
            return None
        u = pd.concat([reading.by_position(log)[0] for log in parts])
        if self.dated and Times.of(u.index) and not self._follows(self.mark.last, parts[0]):
            raise ValueError(
                f"the future inputs begin at {u.index[0]}, which is not one step after the last measurement."
            )
        if u.shape[1]:
            record = self.simulator.inputs(u, None)
        else:
            record = self.simulator.inputs(None, len(u))._replace(index=u.index)
        result = dataclasses.replace(self.watch.forecast(self.simulator, record), names=tuple(self.logs[0].y))
        return result.to_frame(self.options.level).assign(novelty=result.novelty)

    def update(self) -> list[Result]:
        """Take in the watched rows that the model lacks, as far as no alarm came after them."""
        bounds = [each for each in (self.learned, self.mark.doubtful) if each is not None]
        after, accounts = max(bounds, default=None), []
        for log in between(self.logs, after, self.mark.last) if self.mark.last is not None else ():
            history, past = None, between(self.logs, None, after) if after is not None else []
            follows = self._follows(self.learned, log)
            if not follows and past and self._follows(after, log) and len(past[-1].y) >= self.simulator.warm_up:
                history = tuple(each.iloc[-_HISTORY:] for each in reading.by_position(past[-1]))
            first = 0 if follows or history else self.simulator.warm_up
            if log.y.iloc[first:].isna().to_numpy().all():
                continue  # too few to set a state, so they wait for more
            state = np.r_[self.model.end_state.numpy(), self.model._simulator().fingerprint] if follows else None
            how = {"forgetting_time": self.options.forgetting_time, "history": history, "state": state}
            accounts.append(update.account(self.model.update(*reading.by_position(log), **how)))
            after = self.learned = positions(log)[-1].item()
        return accounts


def _status(findings: Result, forecast: pd.DataFrame | None) -> int:
    """Warn of each finding, and return the exit code of the gravest."""
    codes = []
    if findings.get("drift"):
        warnings.warn(
            f"From {findings['drift_since']}, the errors are not as they were in training, and no rows are taken in. "
            "Check the sensors. If the plant has changed, run 'keras-drgp update'; if all is well, add --clear once.",
            stacklevel=2,
        )
        codes.append(DRIFT)
    ahead = 0 if forecast is None else forecast["novelty"].max()
    if max(findings.get("novelty") or 0, ahead) > 1:
        codes.append(NOVELTY)
    for name, errors in (findings.get("baselines") or {}).items():
        for rival in ("linear", "persistence"):
            if errors["rmse"] and errors[rival] is not None and errors["rmse"] > _BEATEN * errors[rival]:
                warnings.warn(
                    f"For {name}, forecasts are off by {errors['rmse']:.3g}, but those of the {rival} baseline by only "
                    f"{errors[rival]:.3g}. Update the model, or fit it again.",
                    stacklevel=2,
                )
                codes.append(LOSES)
    return min(codes, default=0)


def run(options: argparse.Namespace) -> Result:
    """Score, forecast and update. The bookmark is written ahead of the model, and holds for both of its versions."""
    path = Path(options.state or Path(options.model).with_suffix(".watch.json"))
    sources = [each for each in (options.file, options.model, options.future) if each]
    paths.check_target("--state", path, [".json"], sources)
    if options.out:
        paths.check_target("--out", options.out, writing.SUFFIXES, sources)
    if options.update:
        paths.check_target("the model", options.model, [".keras"])
    mark, found = Bookmark.read(path), reading.for_model(options, True)
    logs, future = reading.on_their_clocks(found), []
    if options.future:
        later = argparse.Namespace(**vars(options) | {"file": options.future, "output": None})
        future = reading.on_their_clocks(reading.for_model(later, False))
    mark.check_goes_on(logs, path)
    model = paths.load_model(options.model)
    if model._simulator().mixture.monitor is None:
        raise ValueError(f"{options.model} is of an early format, which cannot tell drift. Fit it again to watch it.")

    this = _Run(options, model, logs, mark, found.unit)
    if not (rows := this.score()):
        print("There are no new measurements, so the last findings stand.")
    mark.watch = this.watch.config()
    mark.write(path)
    forecast = this.forecast(future)
    if options.out and forecast is not None:
        writing.write_table(forecast.reset_index(), options.out)
        print(f"Wrote a forecast of {len(forecast)} rows to {options.out}")
    elif options.out:
        warnings.warn(f"There are no future inputs, so {options.out} was not written.", stacklevel=2)
    status = _status(mark.findings, forecast)
    before = {_name_of(model): this.learned}
    updates = this.update() if options.update and status != DRIFT else []
    if updates:
        mark.models = before | {_name_of(model): this.learned}
        mark.write(path)
        paths.keep_previous(options.model)
        model.save(options.model)
    ahead = None if forecast is None else forecast.reset_index().to_dict("records")
    return {"status": status, "new_rows": rows, **mark.findings, "forecast": ahead, "updates": updates}
