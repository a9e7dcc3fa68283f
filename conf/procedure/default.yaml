# The departures from the paper; docs/method.md gives the effect of each.
candidates: 24
cap_variance: true
paired: true
innovation_start: identity
standardise_innovations: true
