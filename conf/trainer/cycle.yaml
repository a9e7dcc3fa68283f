defaults:
  - default
  - _self_

progress: true
checkpoint_seconds: 2
callbacks: []  # Lightning callbacks for the cycling loop, each with a _target_.
