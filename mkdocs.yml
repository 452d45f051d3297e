site_name: evo-jax
theme: readthedocs
use_directory_urls: false
validation:
  anchors: warn
nav:
  - index.md
  - Start: [ideas.md, tutorial.md, glossary.md]
  - Judge: [verify.md, verdicts.md, budgets.md]
  - Train: [environments.md, runs.md, python.md, targets.md, controllers.md, policies.md, limits.md, export.md]
  - Scale: [sweeps.md, cluster.md, gpu.md]
  - Research: [method.md, results.md, target-method.md, target-results.md, backends.md, speed.md]
  - Extend: [algorithms.md, parts.md, architecture.md]
  - Look up: [reference.md, troubleshooting.md, upgrading.md]
