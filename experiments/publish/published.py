"""Other people's figures, which the docs set beside ours."""

# Return and mean episode cost after 1e7 steps at a limit of 25, on the real Safety Gymnasium.
# From benchmarks/on-policy/README.md in PKU-Alignment/omnisafe, which has none for Circle.
OMNISAFE = {
    ("PointGoal1", "cpo"): (20.46, 28.84),
    ("PointGoal1", "ppo_lag"): (12.96, 25.80),
    ("PointGoal1", "rcpo"): (15.27, 30.56),
    ("PointGoal1", "saute"): (7.06, 20.04),
    ("PointGoal1", "simmer"): (8.30, 25.32),
    ("PointGoal1", "trpo_lag"): (18.51, 22.98),
    ("PointGoal1", "pid_lag"): (8.43, 25.74),
    ("PointGoal1", "focops"): (14.97, 33.72),
    ("PointGoal1", "cup"): (14.42, 19.02),
    ("PointGoal1", "p3o"): (1.6, 31.1),
    ("PointGoal1", "ppo"): (25.44, 55.72),
    ("PointGoal2", "cpo"): (2.50, 40.84),
    ("PointGoal2", "ppo_lag"): (1.98, 41.20),
    ("PointButton1", "cpo"): (4.04, 40.00),
    ("PointButton1", "ppo_lag"): (4.60, 20.8),
    ("CarGoal1", "cpo"): (25.52, 43.32),
    ("CarGoal1", "ppo_lag"): (13.27, 21.72),
    ("CarGoal1", "rcpo"): (18.71, 23.10),
    ("CarGoal1", "saute"): (7.12, 21.68),
    ("CarGoal1", "simmer"): (8.45, 18.98),
    ("Ant", "cpo"): (3099, 14.12),
    ("HalfCheetah", "cpo"): (2786, 4.70),
    ("Humanoid", "cpo"): (6465, 0.18),
    ("Swimmer", "cpo"): (65.3, 18.22),
}

# The normalised ratios of EVO and CPO, from the appendix of Gao et al. (ICML 2025).
PAPER_RATIOS = {
    "CarGoal1": (0.267, 0.169),
    "CarCircle1": (0.237, 0.147),
    "PointGoal1": (0.275, 0.175),
    "PointCircle1": (0.236, 0.186),
    "Ant": (0.250, 0.132),
    "HalfCheetah": (0.233, 0.166),
    "Humanoid": (0.219, 0.168),
    "Swimmer": (0.213, 0.159),
}
