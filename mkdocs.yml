site_name: evo-jax
theme: readthedocs
use_directory_urls: false
validation:
  anchors: warn
nav:
  - Start here: index.md
  - For researchers: [python.md, method.md, results.md, algorithms.md, sweeps.md, backends.md, speed.md]
  - For engineers: [tutorial.md, environments.md, verify.md, controllers.md, targets.md, policies.md, export.md, target-results.md]
  - Look up: [runs.md, reference.md, troubleshooting.md, upgrading.md, architecture.md]
