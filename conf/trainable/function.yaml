_target_: thalweg.trainables.puzzles.TestFunction
function: sphere
sleep: 0.0
