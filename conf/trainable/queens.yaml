_target_: thalweg.trainables.puzzles.Queens
