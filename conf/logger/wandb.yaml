wandb: true
offline: null  # Offline, unless this is false or WANDB_MODE is online. Offline and disabled always win.
project: ${oc.env:WANDB_PROJECT,latentda}
entity: null
group: ${name}
name: null  # The group, the filter and the overrides.
tags: []  # Beside the experiment, the filter and the sweep.
