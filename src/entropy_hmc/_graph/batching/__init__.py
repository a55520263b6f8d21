"""Running a graph that was traced for one point on all chains at once, with the chains along the last axis.

`tf.vectorized_map` needs the model's Python for every use, is slow to trace, and turns the gradient of a gather by
group into a scatter of single numbers. Here the model runs once, its constants are worked out once, and a gather or a
scatter moves whole rows.
"""
