# The procedure as the paper describes it, with no remedy.
candidates: 1
cap_variance: false
paired: false
innovation_start: first
standardise_innovations: false
