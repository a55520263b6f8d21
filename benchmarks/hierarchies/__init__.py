"""Nine real models with scale parameters, as people write them: centred, or not."""

NAMES = ("funnel", "schools", "radon", "seeds", "falcons", "irt_2pl", "election", "road_deaths", "horseshoe")
FORMS = ("centred", "noncentred")
