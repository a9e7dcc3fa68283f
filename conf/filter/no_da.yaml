name: no_da
_target_: latentda.NoDA
