"""Reads output as a trial does, without a process."""

from thalweg.trainables.user.output.printed_results import LastNumber, PrintedMetric
from thalweg.trainables.user.output.terminal import Terminal


def read(output, metric=None, pattern=None):
    """The last reading, and the value of each epoch."""
    reader = PrintedMetric(metric, pattern) if metric or pattern else LastNumber()
    terminal, epochs = Terminal(), []
    for line in terminal.feed(output) + terminal.end_line():
        reader.read(line)
        epochs += reader.new_epochs()
    return reader.score(), [reading.value for reading in epochs + reader.new_epochs(ended=True)]
