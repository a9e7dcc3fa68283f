"""A share between 0 and 1 that follows the logistic map. conf/experiment/logistic.yaml uses it."""


def step(state, growth):
    share = state.clip(0, 1)
    return growth * share * (1 - share)


def initial(rng):
    return rng.uniform(0.2, 0.8, size=1)
