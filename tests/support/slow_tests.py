"""Parts of the names of the slowest tests and files. `make test-slow` runs these."""

SLOW = (
    "test_limit_options.py",
    "test_aarch64.py",
    "test_against_ipopt.py",
    "test_builds.py",
    "test_constrained_campaigns.py",
    "test_design_scales.py",
    "test_expressions.py",
    "test_limits_against_ipopt.py",
    "test_simulation_scales.py",
    "test_special_points.py",
    "test_sweep.py",
    "test_a_dask_campaign_survives_a_killed_worker",
    "test_a_law_that_wraps_swings_up",
    "test_a_pendulum_swings_up_from_hanging",
    "test_a_polynomial_law_in_sympy_equals_the_law",
    "test_every_case_reaches_the_best_known_cost[quadrotor]",
    "test_integrating_the_equations_gives_the_flow_and_its_derivatives[kinks]",
    "test_sizes_that_fill_no_tile_of_the_sweep",
    "test_the_examples_run",
    "test_the_paper_is_reproduced",
)
