"""How a hierarchical map is learnt: from stored draws and gradients, so at no cost in gradients of the target."""
