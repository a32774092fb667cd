"""A repair puts a random point in the place of a lost one. Only a resume has the constraints to check it by."""

import numpy as np

from thalweg.experiments.runs.events import Replace
from thalweg.experiments.study.recorder import Recorder
from thalweg.searchers.space.constraints.region import Region


def replace_lost_points(recorder: Recorder, region: Region) -> None:
    record, space = recorder.record, region.space
    for point in record.points if region.constrained else ():
        if point.status != "pending" or point.results or point.outside:
            continue
        if not region.contains(space.encode(space.restored(point.params))[None])[0]:
            params = space.stored(space.decode(region.sample(1, np.random.default_rng(point.number))[0]))
            recorder.write(Replace(type="replace", t=record.timing.wall, trial=point.number, params=params))
