"""The charts, as Plotly's plain data. A dot's `customdata`, or a line's `meta`, is the number of its trial."""
