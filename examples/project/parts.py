import thalweg as tw


class Distance:
    def __init__(self, goal):
        self.goal = goal

    def __call__(self, params):
        return abs(params["x"] - self.goal)


class Nudge(tw.Searcher):
    def _propose(self):
        centre = self.history.x[self.leader.row] if self.leader else 0.5
        return centre + 0.1 * self.rng.standard_normal(self.space.dim)
