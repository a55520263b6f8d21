"""The experiments of Hirt, Titsias and Dellaportas (2021). Run them with `python -m benchmarks.paper`."""
