# Every 12 hours, at new random cells. Damage and stress are never observed.
defaults:
  - full
  - _self_

every: 24
samples:
  - {variables: [concentration], count: 100, std: 0.03}
  - {variables: [thickness], count: 32, std: 0.1}
  - {variables: [u, v], count: 32, std: 0.02}
