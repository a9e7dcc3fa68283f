defaults:
  - default
  - _self_

checkpoint_seconds: 2
callbacks: []  # Lightning callbacks for the cycling loop, each with a _target_.
