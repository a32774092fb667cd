"""Trainings in many styles, each with the result that it gives when nothing breaks it off."""

import dataclasses
import itertools
import json

import thalweg as tw

LENGTH = 7
_clock = itertools.count()


@dataclasses.dataclass
class Style:
    is_explicit: bool = False
    saves: str = "each"  # or "fifth", "best", or "late", which is after each report
    loads: str = "all"  # or "nothing", or "weights", with the loop from its start
    has_plot: bool = False  # a file that changes at each epoch, whatever the state does
    step_reports: int = 0
    closing_reports: int = 0
    names_epoch: bool = False
    is_repeatable: bool = True  # whether a repeated epoch gives the very same report
    length: str = "fixed"  # or "tuned", or "endless"
    tells_length: bool = True

    @property
    def max_epochs(self):
        return None if not self.tells_length else "epochs" if self.length == "tuned" else LENGTH


def step(weight, params, epoch):
    """It depends on the epoch and on all before it, so a skipped or a repeated one shows. It does not only fall."""
    return round(0.6 * weight + params["x"] + (epoch % 3) / epoch, 9)


def epochs_of(style, params):
    return params["epochs"] if style.length == "tuned" else LENGTH


def unbroken(style, params):
    """The score, the curve, and the files that count."""
    curve = list(
        itertools.accumulate(range(1, epochs_of(style, params) + 1), lambda w, e: step(w, params, e), initial=9)
    )
    curve = curve[1:]
    if style.length == "endless":
        return curve[-1], curve, {"plot": str(LENGTH)} if style.has_plot else {}
    closing = [min(curve)] * style.closing_reports * (not style.tells_length)  # without max_epochs they are epochs
    return curve[-1], curve + closing, {"model": str(curve[-1])}


def train(style, params, may_die):
    folder, loss = tw.checkpoint_dir(), 0.0  # which an empty loop would return
    file, state = folder / "state.json", {"epoch": 0, "weight": 9, "best": 1e9}
    if style.loads != "nothing" and file.exists():
        found = json.loads(file.read_text())
        state = found if style.loads == "all" else state | {"weight": found["weight"]}
        assert found["path"] == str(file)
    if style.is_explicit and style.loads == "all":
        state["epoch"] = tw.epochs_done()

    def write():
        file.write_text("{")
        may_die()
        file.write_text(json.dumps(state | {"path": str(file)}))

    tw.report(parameters=1000)
    while style.length == "endless" or state["epoch"] < epochs_of(style, params):
        epoch = state["epoch"] = state["epoch"] + 1
        for k in range(style.step_reports):
            tw.report(train_loss=epoch + k / 10)
        loss = state["weight"] = step(state["weight"], params, epoch)
        is_due = {"each": True, "fifth": epoch % 5 == 0, "best": loss < state["best"], "late": False}[style.saves]
        state["best"] = min(state["best"], loss)
        if is_due and style.is_explicit:
            with tw.saving():
                write()
        elif is_due:
            write()
        if style.has_plot:
            (folder / "plot").write_text(str(epoch))
        may_die()
        others = {"epoch": epoch} if style.names_epoch else {}
        try:
            tw.report(loss=loss, **others, **{} if style.is_repeatable else {"clock": next(_clock)})
        finally:
            may_die()
        if style.saves == "late":
            write()
    for _ in range(style.closing_reports):
        tw.report(loss=state["best"])
        may_die()
    (folder / "model").write_text(str(loss))
    return loss
