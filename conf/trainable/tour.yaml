_target_: thalweg.trainables.puzzles.Tour
points: null
metric: null
closed: true
