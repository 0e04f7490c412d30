"""A fitted interpolator as a formula: NumPy code that never branches on the values of its rows.

`sklrom.export` records such code as a graph. What depends on time alone is tabulated from the
model, so only the weights of the runs and their sum are written here.
"""
