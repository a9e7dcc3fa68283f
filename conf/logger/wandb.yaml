kind: wandb
offline: true
project: latentda
entity: null
group: ${name}
name: null  # The group, the filter and the overrides.
