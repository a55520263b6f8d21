"""The report of what each signal and map buys."""

from benchmarks.efficiency.ablation import report


def runs(target, without, *sizes):
    run = {"target": target, "without": without, "grads": 1000, "warmup_grads": 1000}
    return [run | {"seed": seed, "ess": ess} for seed, ess in enumerate(sizes)]


def test_a_variant_is_set_beside_the_default_on_its_own_seeds_and_only_where_it_ran():
    first = runs("a", "nothing", 100, 900, 900) + runs("a", "entropy", 50)
    second = runs("b", "nothing", 100) + runs("b", "entropy", 800) + runs("b", "closed form", 10)
    assert report(first + second).splitlines()[2:] == [
        "| `a` | 0.5× | 0.5× | – | – | – |",
        "| `b` | 8× | 8× | – | – | 0.1× |",
        "| Geometric mean | 2× | 2× | – | – | 0.1× |",
    ]
