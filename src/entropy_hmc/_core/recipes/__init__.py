"""What warm-up does, and in which order. The options choose a recipe here, and nothing below asks which it was."""

from entropy_hmc._core.learning import Learning
from entropy_hmc._core.plan import Plan
from entropy_hmc._core.recipes.automatic import automatic_recipe
from entropy_hmc._core.recipes.curved import automatic_flow_recipe, paper_flow_recipe, paper_hierarchy_recipe
from entropy_hmc._core.recipes.paper import paper_recipe
from entropy_hmc._core.recipes.stage import Recipe


def choose_recipe(plan: Plan, learning: Learning) -> Recipe:
    if plan.num_leapfrog_steps is None:
        linear = automatic_recipe(plan, learning)
        return automatic_flow_recipe(plan, linear) if learning.flow else linear
    linear = paper_recipe(plan, learning)
    if learning.flow:
        return paper_flow_recipe(plan, linear)
    return paper_hierarchy_recipe(plan, linear) if learning.hierarchy else linear
