name: exact
_target_: latentda.ExactFilter
model: ${model}
cells: 8000
